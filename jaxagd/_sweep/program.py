"""A job's compiled programs, made once for each shape of their arguments."""

from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding

from jaxagd._core import compiler
from jaxagd._core.cache import cached_by_shape
from jaxagd._core.tree import PyTree
from jaxagd._run.source import Source
from jaxagd._sweep import accelerator, cpu, lanes
from jaxagd._sweep.lanes import Batch, Columns, Lanes
from jaxagd._sweep.plan import Plan


class _Part:
    """A function, traced at once and compiled when asked."""

    def __init__(self, traced: Any, cpu_options: dict) -> None:
        self._traced, self._cpu_options = traced, cpu_options
        self._compiled: Future | None = None
        self.out_info = traced.out_info

    def compile(self) -> None:
        """Compiling does not hold Python's lock, so it goes on in the background."""
        if self._compiled is None:
            options = self._cpu_options if jax.default_backend() == "cpu" else None
            thread = ThreadPoolExecutor(1)
            self._compiled = thread.submit(self._traced.lower().compile, options)
            thread.shutdown(wait=False)

    @property
    def compiled(self) -> Any:
        assert self._compiled is not None
        return self._compiled.result()

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)


@cached_by_shape
def _part(arguments: tuple, function: Any, cpu_options: tuple, *static: Any) -> _Part:
    return _Part(function.trace(*arguments, *static), dict(cpu_options))


class Program:
    """`begin` starts the lanes of a chunk, and `advance` takes them through one span of steps."""

    def __init__(self, batch: Batch, source: Source, plan: Plan, columns: Columns) -> None:
        self._batch, self._source, self._plan = batch, source, plan
        self._begin = self._draw = None
        hot = tuple(
            (compiler.HOT_LOOP | (compiler.ONE_CORE if plan.fills_the_cores else {})).items()
        )
        zero, record = np.int32(0), np.zeros(plan.slots, np.int32)
        samples, state = (None,) * source.phases, None
        if plan.blocks is None and source.noise is not None and source.noise.is_random:
            self._draw = _part((source, columns, zero), lanes.draw, hot, plan.span, batch.mesh)
            self._draw.compile()
            samples = self._by_column(self._draw.out_info)
        if not plan.is_one_call:
            self._begin = _part((batch, columns), lanes.begin, tuple(compiler.QUICK.items()))
            state = self._by_column(self._begin.out_info)
        if plan.blocks is None:
            span = cpu.Span(zero, zero, record)
            self._advance = _part((batch, columns, state, samples, span), cpu.advance, hot)
        else:
            arguments = (batch, columns, state, zero, record)
            self._advance = _part(arguments, accelerator.advance, hot, plan.blocks)
        self._advance.compile()
        if self._begin:
            self._begin.compile()

    def _by_column(self, shapes: PyTree) -> PyTree:
        mesh = self._batch.mesh
        sharding = NamedSharding(mesh, lanes.BY_COLUMN) if mesh else None
        return jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), shapes
        )

    def working_bytes(self) -> int:
        """What a call needs on each device, beyond its arguments. 0 if the backend does not say."""
        needs = self._advance.compiled.memory_analysis()
        return needs.temp_size_in_bytes + needs.output_size_in_bytes if needs else 0

    def begin(self, columns: Columns) -> Lanes | None:
        return self._begin(self._batch, columns) if self._begin else None

    def advance(self, columns: Columns, state: Lanes | None, span: cpu.Span) -> tuple[Lanes, Any]:
        if self._plan.blocks is not None:
            return self._advance(self._batch, columns, state, span.done, span.record)
        samples = (None,) * self._source.phases
        if self._draw:
            samples = self._draw(self._source, columns, span.done)
        return self._advance(self._batch, columns, state, samples, span)
