"""The XLA engine: the scan of `simulate`, mapped over a chunk's runs and experiments."""

import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxagd._core import xla_options
from jaxagd._core.devices import cached_by_signature
from jaxagd._core.tree import PyTree
from jaxagd._fused.interrupt import Interrupt
from jaxagd._run import divergence, scan
from jaxagd._run.kernel import Kernel
from jaxagd._run.record import Observer
from jaxagd._sweep.loops import Batch, Call, Progress, Runs
from jaxagd._sweep.plan import Plan
from jaxagd.noise._random import as_key

RUN_AXIS = "runs"
_BY_RUN = PartitionSpec(RUN_AXIS)


def for_each(
    function: Callable, mesh: Mesh | None, batch: Batch, runs: Runs, own: PyTree, shared: PyTree
) -> PyTree:
    """function(kernel, observer, key, own, shared), for every run of every experiment."""

    def on_device(common: tuple, runs: Runs, own: PyTree) -> PyTree:
        batch, shared = common

        def alone(stacked: dict, run: Runs, own: PyTree) -> PyTree:
            parts = batch.parts(stacked | run.leaves | run.of_pairs)
            return function(*parts, as_key(run.key_words), own, shared)

        # In this order, a run's experiments make one matrix product with its batch.
        of_run = jax.vmap(alone, (0, Runs._make((None, None, 0)), 0), axis_size=batch.size)
        return jax.vmap(of_run, (None, 0, 0))(batch.stacked, runs, own)

    if mesh is not None:  # No run needs another, so nothing is communicated.
        in_specs = PartitionSpec(), _BY_RUN, _BY_RUN
        on_device = jax.shard_map(
            on_device, mesh=mesh, in_specs=in_specs, out_specs=_BY_RUN, check_vma=False
        )
    return on_device((batch, shared), runs, own)


def _started(kernel: Kernel, key: Array, finds_limits: Any) -> Progress:
    state = kernel.init(key)
    found = functools.partial(divergence.limits, kernel, state, key)
    none = functools.partial(divergence.without_limits, kernel)
    limits = found() if finds_limits is True else lax.cond(finds_limits, found, none)
    return Progress(state, limits, kernel.restart_steps(state))


@functools.partial(jax.jit, static_argnames="mesh")
def begin(batch: Batch, runs: Runs, finds_limits: Array, mesh: Mesh | None = None) -> Progress:
    def alone(kernel: Kernel, _: Observer, key: Array, __: None, finds_limits: Array) -> Progress:
        return _started(kernel, key, finds_limits)

    return for_each(alone, mesh, batch, runs, None, finds_limits)


@functools.partial(jax.jit, static_argnames=("blocks", "mesh"))
def advance(
    batch: Batch,
    runs: Runs,
    progress: Progress | None,
    call: Call,
    blocks: scan.Blocks,
    mesh: Mesh | None = None,
) -> tuple:
    """Without `progress` it starts the runs too, so that a short study is one call."""

    def alone(
        kernel: Kernel, observer: Observer, key: Array, old: Progress | None, call: Call
    ) -> tuple:
        old = old or _started(kernel, key, True)
        end = scan.run_blocks(kernel, observer, old.state, key, call.done, call.record, blocks)
        new = Progress(end.state, old.limits, kernel.restart_steps(end.state))
        return new, (end.readings, end.cost)

    return for_each(alone, mesh, batch, runs, progress, call)


class Compiled:
    """It is traced at once. Compiling holds no lock, so it goes on in the background."""

    def __init__(self, traced: Any, cpu_options: dict) -> None:
        options = cpu_options if jax.default_backend() == "cpu" else None
        thread = ThreadPoolExecutor(1)
        self.future: Future = thread.submit(traced.lower().compile, options)
        self.out_info = traced.out_info
        thread.shutdown(wait=False)

    def __call__(self, *arguments: Any) -> Any:
        return self.future.result()(*arguments)

    def working_bytes(self) -> int:
        needs = self.future.result().memory_analysis()
        return needs.temp_size_in_bytes + needs.output_size_in_bytes if needs else 0


@cached_by_signature
def compiled(arguments: tuple, function: Any, cpu_options: tuple, *static: Any) -> Compiled:
    return Compiled(function.trace(*arguments, *static), dict(cpu_options))


class XlaLoop:
    """Every chunk must have the shapes of the first."""

    def __init__(self, batch: Batch, runs: Runs, plan: Plan) -> None:
        devices = np.array(jax.local_devices()[: plan.devices])
        self._mesh = Mesh(devices, (RUN_AXIS,)) if plan.devices > 1 else None
        self._shared: tuple[Any, Any] = None, None
        inputs, self._begin, progress = self.inputs(batch, runs), None, None
        if not plan.is_one_call:
            options = tuple(xla_options.QUICK.items())
            self._begin = compiled((*inputs, np.False_), begin, options, self._mesh)
            progress = jax.tree.map(self._by_run, self._begin.out_info)
        self._compile(inputs, progress, plan)

    def _compile(self, inputs: tuple, progress: Progress | None, plan: Plan) -> None:
        call = Call(np.int32(0), np.int32(0), np.zeros(plan.slots, np.int32))
        hot = xla_options.HOT_LOOP | (xla_options.ONE_CORE if plan.fills_the_cores else {})
        arguments = (*inputs, progress, call)
        self._advance = compiled(arguments, advance, tuple(hot.items()), plan.blocks, self._mesh)
        rows = self._advance.out_info[1]
        self.rows = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[3:], a.dtype), rows)

    def _sharding(self, *split: str) -> NamedSharding | None:
        return NamedSharding(self._mesh, PartitionSpec(*split)) if self._mesh else None

    def _by_run(self, array: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=self._sharding(RUN_AXIS))

    def working_bytes(self) -> int:
        """What a call needs on each device, beyond its arguments. 0 if the backend does not say."""
        return self._advance.working_bytes()

    def inputs(self, batch: Batch, runs: Runs) -> tuple[Batch, Runs]:
        # The chunks of a batch come one after another, and share one copy of its data.
        if self._shared[0] is not batch.kernel:
            parts = jax.device_put((batch.kernel, batch.observer), self._sharding())
            self._shared = batch.kernel, parts
        stacked = jax.device_put(batch.stacked, self._sharding())
        runs = jax.device_put(runs, self._sharding(RUN_AXIS))
        return Batch(*self._shared[1], stacked, batch.size), runs  # type: ignore[call-arg]

    def begin(self, inputs: tuple, stop: Interrupt) -> Progress | None:
        return self._begin(*inputs, np.False_) if self._begin else None

    def advance(
        self, inputs: tuple, progress: Progress | None, call: Call, stop: Interrupt
    ) -> tuple:
        return self._advance(*inputs, progress, call)

    def limits(self, inputs: tuple, progress: Progress, stop: Interrupt) -> divergence.Limits:
        return (self._begin(*inputs, np.True_) if self._begin else progress).limits
