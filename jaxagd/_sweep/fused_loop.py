"""The fused engine: one run's whole loop, compiled to native code for a grid of them."""

import dataclasses
import functools
import operator
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxagd._core import tree
from jaxagd._core.devices import cached_by_signature
from jaxagd._core.tree import PyTree
from jaxagd._fused.cpu import compile, drawbacks, target
from jaxagd._fused.cpu.kernel import Kernel as NativeKernel
from jaxagd._fused.cpu.packing import Packed, Port
from jaxagd._fused.cpu.schedule import Workload
from jaxagd._fused.graph import Unsupported
from jaxagd._fused.interrupt import Interrupt
from jaxagd._fused.program import Program
from jaxagd._run import divergence
from jaxagd._run.kernel import Kernel, RunState
from jaxagd._run.record import Observer, row
from jaxagd._sweep import xla_loop
from jaxagd._sweep.loops import Batch, Call, Progress, Runs
from jaxagd.noise._random import as_key

BY_RUN, BY_EXPERIMENT = 1, 2  # the axes of the grid, as bits


class Instance(NamedTuple):
    """One run of one experiment."""

    kernel: Kernel
    observer: Observer
    key_words: Any


def _begin(run: Instance) -> Progress:
    state = run.kernel.init(as_key(run.key_words))
    return Progress(state, divergence.without_limits(run.kernel), run.kernel.restart_steps(state))


def _limits(run: Instance) -> divergence.Limits:
    key = as_key(run.key_words)
    return divergence.limits(run.kernel, run.kernel.init(key), key)


def _advance(run: Instance, state: RunState, call: Call) -> tuple:
    """The state after the call, its restarts, and a row for each record."""
    kernel, observer, key = run.kernel, run.observer, as_key(run.key_words)

    def step(done: Array, state: RunState) -> RunState:
        return kernel.step(state, done + 1, kernel.source.draw(key, done + 1), key)[0]

    def read(state: RunState) -> tuple:
        return observer.read(kernel, observer.view(kernel, state)), state.cost

    def run_to_record(carry: tuple) -> tuple:
        done, slot, state, rows = carry
        due = row(call.record, slot)
        stop = lax.min(due, call.last)
        state = lax.fori_loop(done, stop, step, state)

        def with_reading() -> PyTree:
            return jax.tree.map(functools.partial(_written, slot), rows, read(state))

        return stop, slot + 1, state, lax.cond(stop < due, lambda: rows, with_reading)

    slots = len(call.record)
    rows = jax.tree.map(
        lambda a: jnp.zeros((slots, *a.shape), a.dtype), jax.eval_shape(read, state)
    )
    start = (call.done, np.int32(0), state, rows)
    *_, state, rows = lax.while_loop(lambda carry: carry[0] < call.last, run_to_record, start)
    return state, kernel.restart_steps(state), rows


def _written(slot: Array, rows: Array, new: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, new, slot, 0, allow_negative_indices=False)


class Compiled:
    """A program, and its kernel for each kind of grid that it has been asked to run on."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.design = functools.lru_cache(8)(self._design)
        self.kernel = functools.lru_cache(8)(self._kernel)

    def _design(self, axes: tuple[int, ...], workload: Workload) -> compile.Design:
        return compile.design(self.program, axes, workload, target.host())

    def _kernel(self, axes: tuple[int, ...], workload: Workload) -> NativeKernel:
        return compile.build(self.design(axes, workload), _cache_directory())

    def unflattened(self, leaves: list[np.ndarray], counts: tuple[int, int]) -> PyTree:
        whole = (np.broadcast_to(leaf, counts + leaf.shape[2:]) for leaf in leaves)
        return jax.tree.unflatten(jax.tree.structure(self.program.output), whole)


@cached_by_signature
def _compiled_or_refusal(arguments: tuple, function: Any) -> Compiled | str:
    try:
        return Compiled(Program(function, *arguments))
    except Unsupported as refusal:
        return str(refusal)


def _compiled(function: Any, *arguments: PyTree) -> Compiled:
    if isinstance(found := _compiled_or_refusal(arguments, function), str):
        raise Unsupported(found)
    return found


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
        own[last] = self.runs.key_words[:, None]
        return [
            native.packed(index, own[index], self.counts)
            if index in own
            else self.common.packed(native, index, self.counts)
            for index in range(last + 1)
        ]


def _on_host(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if tree.is_key(leaf) else leaf)


class FusedLoop:
    """It raises `Unsupported` if it cannot take the group. Chunks may have any size."""

    def __init__(self, batch: Batch, axes: dict[int, int], workload: Workload, slots: int) -> None:
        """`axes` says along which axes of the grid the leaves at some indices differ."""
        self._instance = Instance(batch.kernel, batch.observer, np.zeros(2, np.uint32))
        count = len(jax.tree.leaves((batch.kernel, batch.observer)))
        self._axes = (*(axes.get(index, 0) for index in range(count)), BY_RUN)
        self._workload, self._once = workload, workload._replace(turns=())
        self._begin = _compiled(_begin, self._instance)
        state = self._begin.program.output.state
        call = Call(np.int32(0), np.int32(0), np.zeros(slots, np.int32))
        self._advance = _compiled(_advance, self._instance, state, call)
        self._all_axes = (*self._axes, *self._axes_of_state(len(jax.tree.leaves(state))), 0, 0, 0)
        self.design = self._advance.design(self._all_axes, workload)
        self._common: _Common | None = None
        self.state_bytes = tree.bytes_of(state)
        rows = self._advance.program.output[2]
        self.rows = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), rows)

    def _axes_of_state(self, count: int) -> list[int]:
        """A part that experiments have in common, such as the noise's memory, is computed once."""
        axes, before = self._begin.program.axes_of_results(self._axes)[:count], None
        while axes != before:
            after = self._advance.program.axes_of_results((*self._axes, *axes, 0, 0, 0))
            axes, before = list(map(operator.or_, axes, after)), axes
        return axes

    def drawback(self) -> str | None:
        """Why XLA is expected to be faster, if it is."""
        return drawbacks.drawback(self.design.schedule, self._workload)

    def compile(self) -> None:
        self._advancing = self._advance.kernel(self._all_axes, self._workload)
        self._beginning = self._begin.kernel(self._axes, self._once)

    def inputs(self, batch: Batch, runs: Runs) -> _Inputs:
        if self._common is None or self._common.kernel is not batch.kernel:
            self._common = _Common(batch)
        return _Inputs(batch, runs, self._common)

    def begin(self, inputs: _Inputs, stop: Interrupt) -> Progress:
        leaves = self._beginning(inputs.packed(self._beginning), inputs.counts, stop)
        return self._begin.unflattened(leaves, inputs.counts)

    def advance(self, inputs: _Inputs, progress: Any, call: Call, stop: Interrupt) -> tuple:
        if inputs.for_advancing is None:
            inputs.for_advancing = inputs.packed(self._advancing)
        arguments = [
            *inputs.for_advancing,
            *jax.tree.leaves(progress.state),
            *(array[None, None] for array in call),
        ]
        leaves = self._advancing(arguments, inputs.counts, stop)
        state, restart_steps, rows = self._advance.unflattened(leaves, inputs.counts)
        return Progress(state, progress.limits, restart_steps), rows

    def limits(self, inputs: _Inputs, progress: Progress, stop: Interrupt) -> divergence.Limits:
        try:
            limits = _compiled(_limits, self._instance)
            native = limits.kernel(self._axes, self._once)
        except Unsupported:  # They may use an exact gradient, which the steps did without.
            return xla_loop.begin(inputs.batch, inputs.runs, True).limits
        thread = ThreadPoolExecutor(1)  # This one must stay free to hear Ctrl-C.
        leaves = thread.submit(native.__call__, inputs.packed(native), inputs.counts, stop)
        thread.shutdown(wait=False)
        return limits.unflattened(leaves.result(), inputs.counts)
