"""A sweep's loop on a CPU, where a loop of unknown length costs nothing.

One call takes a block of steps. Their noise comes from a program of its own, which compiles beside
this one and serves every method.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxagd._core import tree
from jaxagd._core.tree import PyTree
from jaxagd._run.record import Reading, read, row
from jaxagd._run.runner import Runner, RunState
from jaxagd._run.scan import take_step
from jaxagd._sweep.lanes import Batch, Columns, Lanes, over_devices


class Span(NamedTuple):
    done: Any  # steps already taken
    last: Any
    record: Any  # the steps to record, ascending, padded with steps past `last`


@functools.partial(jax.jit, donate_argnames="lanes")
def advance(
    batch: Batch, columns: Columns, lanes: Lanes, samples: PyTree, span: Span
) -> tuple[Lanes, PyTree]:
    """The lanes after the span, with their readings and extra work [variant, column, record]."""

    def on_device(shared: tuple, columns: Columns, own: tuple) -> tuple[Lanes, PyTree]:
        (batch, span), (lanes, samples) = shared, own
        state, rows = _run_span(batch, columns, lanes.state, samples, span)
        restart_steps = batch.each_lane(_restart_steps, columns, state, None)
        return Lanes(state, lanes.limits, restart_steps), rows

    return over_devices(on_device, batch.mesh)((batch, span), columns, (lanes, samples))


def _restart_steps(runner: Runner, _: Array, state: RunState, __: None) -> Array:
    return runner.method.restart_steps(state.method)


def _run_span(
    batch: Batch, columns: Columns, state: RunState, samples: PyTree, span: Span
) -> tuple[RunState, PyTree]:
    def step_all(done: Array, state: RunState) -> RunState:
        def in_lane(runner: Runner, key: Array, state: RunState, sample: tuple) -> RunState:
            return take_step(runner, state, done + 1, sample, key)

        return batch.each_lane(in_lane, columns, state, row(samples, done - span.done))

    def read_all(state: RunState) -> tuple:
        def in_lane(runner: Runner, _: Array, y: PyTree, __: None) -> Reading:
            return _read(runner.problem, batch.metrics, y)

        readings = batch.each_lane(in_lane, columns, state.method.y, None)
        return readings, batch.runner.extra_work(state)

    def write(rows: Array, new: Array, slot: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, new, slot, 2, allow_negative_indices=False)

    def run_to_record(carry: tuple) -> tuple:
        done, slot, state, rows = carry
        due = row(span.record, slot)
        stop = jnp.minimum(due, span.last)
        state = lax.fori_loop(done, stop, step_all, state)
        new = lax.cond(stop == due, read_all, lambda _: blank, state)
        return stop, slot + 1, state, jax.tree.map(lambda a, b: write(a, b, slot), rows, new)

    values = jnp.zeros_like(state.extra_calls, tree.dtype(batch.runner.problem.x0))
    blank = (Reading(values, dict.fromkeys(batch.metrics, values)), batch.runner.extra_work(state))
    rows = jax.tree.map(lambda a: jnp.zeros((*a.shape, len(span.record)), a.dtype), blank)
    carry = (span.done, jnp.int32(0), state, rows)
    return lax.while_loop(lambda carry: carry[0] < span.last, run_to_record, carry)[2:]


_read = jax.jit(read)
