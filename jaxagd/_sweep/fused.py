"""The fused engine's programs. Each is for one run, and a target compiles it for a grid of them."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxagd._core import tree
from jaxagd._core.devices import cached_by_signature
from jaxagd._core.tree import PyTree
from jaxagd._fused.graph import Unsupported
from jaxagd._fused.program import Program
from jaxagd._run import divergence
from jaxagd._run.kernel import Kernel, RunState
from jaxagd._run.record import Observer, row
from jaxagd._run.stop import RUNNING
from jaxagd._sweep.bound import Bound
from jaxagd._sweep.loops import Call, Progress
from jaxagd._sweep.plan import Demand
from jaxagd.noise._random import as_key

_RECORD_BYTES = 2**14  # that one run keeps in one call
_STEPS_BETWEEN_LOOKS = 256  # at whether the runs that are computed together have all stopped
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

    def steps(done: Array, last: Array, state: RunState) -> RunState:
        return lax.fori_loop(done, last, step, state)

    def steps_until_stopped(done: Array, last: Array, state: RunState) -> RunState:
        """A test at each step would give each lane its own counter, and so draws of its own."""

        def some_steps(carry: tuple) -> tuple:
            done, state = carry
            end = done + lax.min(last - done, np.int32(_STEPS_BETWEEN_LOOKS))
            has_stopped = state.stopped_at != RUNNING
            return end, lax.cond(has_stopped, lambda: state, lambda: steps(done, end, state))

        return lax.while_loop(lambda carry: carry[0] < last, some_steps, (done, state))[1]

    def read(state: RunState) -> tuple:
        return observer.read(kernel, observer.view(kernel, state)), state.cost

    def run_to_record(carry: tuple) -> tuple:
        done, slot, state, rows = carry
        due = row(call.record, slot)
        stop = lax.min(due, call.last)
        state = (steps if kernel.stop is None else steps_until_stopped)(done, stop, state)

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


@cached_by_signature
def _program_or_refusal(arguments: tuple, function: Any) -> Program | str:
    try:
        return Program(function, *arguments)
    except Unsupported as refusal:
        return str(refusal)


def _program(function: Any, *arguments: PyTree) -> Program:
    if isinstance(found := _program_or_refusal(arguments, function), str):
        raise Unsupported(found)
    return found


class Programs:
    """Those of one group. It raises `Unsupported` if the compiler cannot take them."""

    def __init__(self, bound: Bound, demand: Demand, slots: int) -> None:
        self._instance = Instance(bound.kernel, bound.observer, np.zeros(2, np.uint32))
        varying = dict.fromkeys(demand.of_experiments, BY_EXPERIMENT)
        varying |= dict.fromkeys(demand.of_runs, BY_RUN)
        varying |= dict.fromkeys(demand.of_pairs, BY_RUN | BY_EXPERIMENT)
        count = len(jax.tree.leaves((bound.kernel, bound.observer)))
        self.axes = (*(varying.get(index, 0) for index in range(count)), BY_RUN)  # of an `Instance`
        self.begin = _program(_begin, self._instance)
        state = self.begin.output.state
        call = Call(np.int32(0), np.int32(0), np.zeros(slots, np.int32))
        self.advance = _program(_advance, self._instance, state, call)
        self.state_leaves, self.state_bytes = len(jax.tree.leaves(state)), tree.bytes_of(state)
        self.all_axes = (*self.axes, *self._axes_of_state(), 0, 0, 0)  # of what `advance` takes
        rows = self.advance.output[2]
        self.rows = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), rows)

    def _axes_of_state(self) -> list[int]:
        """A part that experiments have in common, such as the noise's memory, is computed once."""
        axes, before = self.begin.axes_of_results(self.axes)[: self.state_leaves], None
        while axes != before:
            after = self.advance.axes_of_results((*self.axes, *axes, 0, 0, 0))
            axes, before = list(map(operator.or_, axes, after)), axes
        return axes

    def limits(self) -> Program:
        """They may use an exact gradient, which the steps did without, and so be `Unsupported`."""
        return _program(_limits, self._instance)


def output_of(program: Program, leaves: Any) -> PyTree:
    return jax.tree.unflatten(jax.tree.structure(program.output), leaves)


def row_bytes(observer: Observer) -> int:
    """At most, for one run at one record."""
    return 8 * (1 + sum(map(math.prod, observer.shapes().values())))


# These counts are rounded, so that similar studies share a kernel.


def slots_for(records: float, observer: Observer) -> int:
    """For the records of one call."""
    return min(_power_of(2, records, math.ceil), max(_RECORD_BYTES // row_bytes(observer), 1))


def expected_turns(demand: Demand, may_stop: bool) -> tuple[int, ...]:
    """Of the loops of `advance`: over the records, and then over the steps between two of them."""
    longest = max(demand.records, key=lambda steps: steps[-1])
    records = _power_of(4, len(longest), round)
    between = _power_of(4, longest[-1] / len(longest), round)
    if not may_stop:
        return records, between
    return records, max(between // _STEPS_BETWEEN_LOOKS, 1), min(between, _STEPS_BETWEEN_LOOKS)


def _power_of(base: int, number: float, rounded: Callable[[float], int]) -> int:
    return base ** rounded(math.log(max(number, 1), base))
