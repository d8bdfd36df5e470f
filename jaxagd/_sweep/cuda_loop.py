"""The fused engine on GPUs: each call is one launch on each device, made through XLA."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxagd._core import tree
from jaxagd._fused.cuda import compile
from jaxagd._fused.graph import Unsupported
from jaxagd._fused.interrupt import Interrupt
from jaxagd._fused.program import Program
from jaxagd._fused.workload import Workload
from jaxagd._run import divergence
from jaxagd._sweep import fused, xla_loop
from jaxagd._sweep.fused import BY_EXPERIMENT, BY_RUN
from jaxagd._sweep.loops import Batch, Call, Progress, Runs
from jaxagd._sweep.xla_loop import RUN_AXIS

design = functools.lru_cache(128)(compile.design)


class Gpus(NamedTuple):
    """The runs of a chunk are dealt to them in equal parts."""

    mesh: Mesh
    capability: int

    def sharding(self, axes: int) -> NamedSharding:
        """Of an array that has these axes of the grid."""
        return NamedSharding(self.mesh, PartitionSpec(*[RUN_AXIS] if axes & BY_RUN else []))


class _Launcher(NamedTuple):
    program: xla_loop.Compiled
    empty: dict[int, np.ndarray]  # results without elements, which XLA would spend a launch on

    def __call__(self, *args: Any) -> list:
        return [self.empty.get(index, result) for index, result in enumerate(self.program(*args))]


@functools.lru_cache(128)
def _launcher(
    program: Program, axes: tuple[int, ...], held: tuple[int, ...], workload: Workload, gpus: Gpus
) -> _Launcher:
    """Its arguments have the `held` axes of the grid, and its results have both."""
    runs, experiments = workload.counts
    grids = [(runs if h & BY_RUN else 1, experiments if h & BY_EXPERIMENT else 1) for h in held]
    kernel = compile.build(design(program, axes, workload), grids, gpus.capability)
    kinds = []
    for each, param in zip(held, kernel.params, strict=True):
        lengths = {BY_RUN: runs * gpus.mesh.size, BY_EXPERIMENT: experiments}
        shape = (*(length for axis, length in lengths.items() if each & axis), *param.shape[2:])
        kinds.append(jax.ShapeDtypeStruct(shape, param.dtype, sharding=gpus.sharding(each)))

    def on_one_gpu(*args: Array) -> list[Array | None]:
        results = kernel(*(a.reshape(p.shape) for a, p in zip(args, kernel.params, strict=True)))
        return [result if result.size else None for result in results]

    on_all = jax.shard_map(
        on_one_gpu,
        mesh=gpus.mesh,
        in_specs=tuple(gpus.sharding(each).spec for each in held),
        out_specs=PartitionSpec(RUN_AXIS),
        check_vma=False,
    )
    empty = {
        index: np.zeros((runs * gpus.mesh.size, *result.shape[1:]), result.dtype)
        for index, result in enumerate(kernel.results)
        if not result.size
    }
    return _Launcher(xla_loop.Compiled(jax.jit(on_all).trace(*kinds), {}), empty)


class _Inputs(NamedTuple):
    batch: Batch
    runs: Runs
    leaves: list[Array]  # of an `Instance`, on the devices


class CudaLoop:
    """Every chunk must have the workload's counts on each device."""

    def __init__(self, programs: fused.Programs, workload: Workload, gpus: Gpus) -> None:
        self._programs, self._gpus, self.rows = programs, gpus, programs.rows
        self._workload, self._once = workload, workload._replace(turns=())
        self._common: tuple[Any, dict[int, Array]] = None, {}

    def drawback(self) -> str | None:
        return None

    def compile(self) -> None:
        programs = self._programs
        held = (*programs.axes, *[BY_RUN | BY_EXPERIMENT] * programs.state_leaves, 0, 0, 0)
        self._advancing = _launcher(
            programs.advance, programs.all_axes, held, self._workload, self._gpus
        )
        self._beginning = self._launcher_of_an_instance(programs.begin)

    def _launcher_of_an_instance(self, program: Program) -> _Launcher:
        return _launcher(program, self._programs.axes, self._programs.axes, self._once, self._gpus)

    def inputs(self, batch: Batch, runs: Runs) -> _Inputs:
        every = jax.tree.leaves((batch.kernel, batch.observer))
        own = batch.stacked | runs.leaves | runs.of_pairs | {len(every): runs.key_words}
        # The chunks of a batch come one after another, and share one copy of its data.
        if self._common[0] is not batch.kernel:
            common = {index: leaf for index, leaf in enumerate(every) if index not in own}
            self._common = batch.kernel, self._on_devices(common)
        placed = self._common[1] | self._on_devices(own)
        return _Inputs(batch, runs, [placed[index] for index in range(len(placed))])

    def _on_devices(self, leaves: dict[int, Any]) -> dict[int, Array]:
        arrays, shardings = {}, {}
        for index, leaf in leaves.items():
            array = tree.without_key_type(leaf)
            dtype = self._programs.begin.main.params[index].dtype
            arrays[index] = array if isinstance(array, Array) else np.asarray(array, dtype)
            shardings[index] = self._gpus.sharding(self._programs.axes[index])
        return jax.device_put(arrays, shardings)

    def begin(self, inputs: _Inputs, stop: Interrupt) -> Progress:
        return fused.output_of(self._programs.begin, self._beginning(*inputs.leaves))

    def advance(self, inputs: _Inputs, progress: Any, call: Call, stop: Interrupt) -> tuple:
        leaves = self._advancing(*inputs.leaves, *jax.tree.leaves(progress.state), *call)
        state, restart_steps, rows = fused.output_of(self._programs.advance, leaves)
        return Progress(state, progress.limits, restart_steps), rows

    def limits(self, inputs: _Inputs, progress: Progress, stop: Interrupt) -> divergence.Limits:
        try:
            program = self._programs.limits()
            launcher = self._launcher_of_an_instance(program)
        except Unsupported:
            return xla_loop.begin(inputs.batch, inputs.runs, True).limits
        return fused.output_of(program, launcher(*inputs.leaves))
