"""The fused engine on a CPU: the programs of a run as native code, called on the chunk's thread."""

import dataclasses
import functools
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxagd._core import tree
from jaxagd._core.tree import PyTree
from jaxagd._fused.cpu import compile, drawbacks, target
from jaxagd._fused.cpu.kernel import Kernel as NativeKernel
from jaxagd._fused.cpu.packing import Packed, Port
from jaxagd._fused.graph import Unsupported
from jaxagd._fused.interrupt import Interrupt
from jaxagd._fused.program import Program
from jaxagd._fused.workload import Workload
from jaxagd._run import divergence
from jaxagd._sweep import fused, xla_loop
from jaxagd._sweep.loops import Batch, Call, Progress, Runs


@functools.lru_cache(128)
def _design(program: Program, axes: tuple[int, ...], workload: Workload) -> compile.Design:
    return compile.design(program, axes, workload, target.host())


@functools.lru_cache(128)
def _kernel(program: Program, axes: tuple[int, ...], workload: Workload) -> NativeKernel:
    return compile.build(_design(program, axes, workload), _cache_directory())


def _cache_directory() -> Path | None:
    """That of JAX's own compiled programs, unless it is off or is not on this machine."""
    directory = jax.config.values["jax_compilation_cache_dir"]
    is_on = directory and jax.config.values["jax_enable_compilation_cache"]
    return Path(directory) if is_on and "://" not in str(directory) else None


class _Common:
    """The arrays that all the runs of a batch have in common. Its chunks share one copy."""

    def __init__(self, batch: Batch) -> None:
        self.kernel = batch.kernel
        leaves = jax.tree.leaves((batch.kernel, batch.observer))
        self._arrays = [_on_host(leaf)[None, None] for leaf in leaves]
        self._packed: dict[tuple[int, Port], Packed] = {}
        self._lock = threading.Lock()

    def packed(self, native: NativeKernel, index: int, counts: tuple[int, int]) -> Packed:
        if native.params[index].axes:
            return native.packed(index, self._arrays[index], counts)
        with self._lock:
            if (key := (index, native.params[index])) not in self._packed:
                self._packed[key] = native.packed(index, self._arrays[index], counts)
            return self._packed[key]


@dataclasses.dataclass
class _Inputs:
    batch: Batch
    runs: Runs
    common: _Common
    for_advancing: list[Packed] | None = None

    @property
    def counts(self) -> tuple[int, int]:
        return len(self.runs.key_words), self.batch.size

    def packed(self, native: NativeKernel) -> list[Packed]:
        """The leaves of an `Instance`."""
        last = len(jax.tree.leaves((self.batch.kernel, self.batch.observer)))
        own = {index: _on_host(leaf)[None] for index, leaf in self.batch.stacked.items()}
        own |= {index: _on_host(leaf)[:, None] for index, leaf in self.runs.leaves.items()}
        own |= {index: _on_host(leaf) for index, leaf in self.runs.of_pairs.items()}
        own[last] = self.runs.key_words[:, None]
        return [
            native.packed(index, own[index], self.counts)
            if index in own
            else self.common.packed(native, index, self.counts)
            for index in range(last + 1)
        ]


def _on_host(leaf: Any) -> np.ndarray:
    return np.asarray(tree.without_key_type(leaf))


def _output(program: Program, leaves: list[np.ndarray], counts: tuple[int, int]) -> PyTree:
    return fused.output_of(program, [np.broadcast_to(a, counts + a.shape[2:]) for a in leaves])


class CpuLoop:
    """Chunks may have any size."""

    def __init__(self, programs: fused.Programs, workload: Workload) -> None:
        self._programs, self.rows = programs, programs.rows
        self._workload, self._once = workload, workload._replace(turns=())
        self.design = _design(programs.advance, programs.all_axes, workload)
        self._common: _Common | None = None

    def drawback(self) -> str | None:
        return drawbacks.drawback(self.design.schedule, self._workload)

    def compile(self) -> None:
        programs = self._programs
        self._advancing = _kernel(programs.advance, programs.all_axes, self._workload)
        self._beginning = _kernel(programs.begin, programs.axes, self._once)

    def inputs(self, batch: Batch, runs: Runs) -> _Inputs:
        if self._common is None or self._common.kernel is not batch.kernel:
            self._common = _Common(batch)
        return _Inputs(batch, runs, self._common)

    def begin(self, inputs: _Inputs, stop: Interrupt) -> Progress:
        leaves = self._beginning(inputs.packed(self._beginning), inputs.counts, stop)
        return _output(self._programs.begin, leaves, inputs.counts)

    def advance(self, inputs: _Inputs, progress: Any, call: Call, stop: Interrupt) -> tuple:
        if inputs.for_advancing is None:
            inputs.for_advancing = inputs.packed(self._advancing)
        arguments = [
            *inputs.for_advancing,
            *jax.tree.leaves(progress.state),
            *(array[None, None] for array in call),
        ]
        leaves = self._advancing(arguments, inputs.counts, stop)
        state, restart_steps, rows = _output(self._programs.advance, leaves, inputs.counts)
        return Progress(state, progress.limits, restart_steps), rows

    def limits(self, inputs: _Inputs, progress: Progress, stop: Interrupt) -> divergence.Limits:
        try:
            program = self._programs.limits()
            native = _kernel(program, self._programs.axes, self._once)
        except Unsupported:
            return xla_loop.begin(inputs.batch, inputs.runs, True).limits
        thread = ThreadPoolExecutor(1)  # This one must stay free to hear Ctrl-C.
        leaves = thread.submit(native.__call__, inputs.packed(native), inputs.counts, stop)
        thread.shutdown(wait=False)
        return _output(program, leaves.result(), inputs.counts)
