"""Tracing and compiling a sweep's program, once for each shape of its arguments."""

import threading
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxagd._core.cache import cached_by_shape
from jaxagd._drivers import batch
from jaxagd._drivers.runner import Runner

# Options for the CPU compiler.
_RUN_ONCE: dict = {"xla_backend_optimization_level": 0}
_HOT_LOOP: dict = {
    "xla_cpu_prefer_vector_width": 512,  # A CPU without such vectors ignores this.
    "xla_cpu_copy_insertion_use_region_analysis": True,  # Saves copying the state at each step.
}


class Program:
    """Tracing holds Python's lock and compiling does not, so the first worker compiles."""

    def __init__(self, *lowered: jax.stages.Lowered) -> None:
        self._lowered, self._lock = lowered, threading.Lock()
        self._compiled: list[Callable] = []

    def compiled(self) -> list[Callable]:
        """`batch.begin` and `batch.advance`."""
        on_cpu = jax.default_backend() == "cpu"
        with self._lock:
            self._compiled = self._compiled or [
                part.compile(options if on_cpu else None)
                for part, options in zip(self._lowered, (_RUN_ONCE, _HOT_LOOP), strict=True)
            ]
        return self._compiled


@cached_by_shape
def program_for(runner: Runner, runs: int, records: int, layout: batch.Layout) -> Program:
    key_words = np.zeros((runs, 2), np.uint32)
    begin = batch.begin.lower(runner, key_words, layout=layout)
    by_run = (
        NamedSharding(layout.mesh, PartitionSpec(None, batch.RUN_AXIS)) if layout.mesh else None
    )
    lanes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=by_run), begin.out_info
    )
    span = batch.Span(np.int32(0), np.int32(0), np.zeros(records, np.int32))
    return Program(begin, batch.advance.lower(runner, key_words, lanes, span, layout=layout))
