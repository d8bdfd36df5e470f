"""The compiled part of a sweep: a chunk of runs at several noise levels, for a span of steps.

Arrays are laid out [level, run, ...]. The runner's noise model has a leading level axis.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxagd._core import tree
from jaxagd._drivers.runner import Runner, RunState
from jaxagd.noise._random import as_key

RUN_AXIS = "runs"


class Layout(NamedTuple):
    """What shapes the compiled program, beside the shapes of its arguments."""

    levels: int
    block: int  # the steps whose noise is drawn at once
    mesh: Mesh | None  # the devices that share the runs


class Lanes(NamedTuple):
    """What a chunk carries from one span of steps to the next."""

    state: RunState
    ceiling: Array
    restart_steps: Array


class Span(NamedTuple):
    done: Any  # steps already taken
    last: Any
    record: Any  # the steps to record, ascending, padded with steps past `last`


def _each_lane(fn: Callable, runner: Runner, levels: int, per_lane: Any, per_run: Any) -> Any:
    """fn(runner, per_lane, per_run) for every level and run."""

    def at_level(noise: Any, lanes: Any) -> Any:
        bound = dataclasses.replace(runner, noise=noise)
        return jax.vmap(functools.partial(fn, bound))(lanes, per_run)

    return jax.vmap(at_level, axis_size=levels)(runner.noise, per_lane)


def _over_devices(fn: Callable, mesh: Mesh | None) -> Callable:
    """Shards fn(shared, runs, lanes) by run. No run needs another, so nothing is communicated."""
    if mesh is None:
        return fn
    lanes = PartitionSpec(None, RUN_AXIS)
    specs = (PartitionSpec(), PartitionSpec(RUN_AXIS), lanes)
    return jax.shard_map(fn, mesh=mesh, in_specs=specs, out_specs=lanes, check_vma=False)


def _begin(runner: Runner, _: None, key: Array) -> Lanes:
    state = runner.init(key)
    return Lanes(state, runner.ceiling(state, key), runner.method.restart_steps(state.method))


@functools.partial(jax.jit, static_argnames="layout")
def begin(runner: Runner, key_words: Array, layout: Layout) -> Lanes:
    """`key_words` holds the key of each run."""

    def on_device(runner: Runner, words: Array, _: None) -> Lanes:
        return _each_lane(_begin, runner, layout.levels, None, as_key(words))

    return _over_devices(on_device, layout.mesh)(runner, key_words, None)


@functools.partial(jax.jit, static_argnames="layout")
def advance(
    runner: Runner, key_words: Array, lanes: Lanes, span: Span, layout: Layout
) -> tuple[Lanes, Array]:
    """The lanes after the span, and their objective values [level, run, record]."""

    def on_device(shared: tuple, words: Array, lanes: Lanes) -> tuple[Lanes, Array]:
        runner, span = shared
        state, values = _run_span(runner, as_key(words), lanes.state, span, layout)
        restart_steps = jax.vmap(jax.vmap(runner.method.restart_steps))(state.method)
        return Lanes(state, lanes.ceiling, restart_steps), jnp.moveaxis(values, 0, -1)

    return _over_devices(on_device, layout.mesh)((runner, span), key_words, lanes)


def _run_span(
    runner: Runner, keys: Array, state: RunState, span: Span, layout: Layout
) -> tuple[RunState, Array]:
    first_level = dataclasses.replace(runner, noise=jax.tree.map(lambda a: a[0], runner.noise))
    draw_block = jax.vmap(jax.vmap(first_level.draw, (0, None)), (None, 0))

    def evaluate(state: RunState) -> Array:
        return jax.vmap(jax.vmap(runner.problem.value))(state.method.y)

    def run_block(carry: tuple) -> tuple:
        start = carry[0]
        end = start + jnp.minimum(layout.block, span.last - start)
        samples = draw_block(keys, start + 1 + jnp.arange(layout.block, dtype=jnp.int32))

        def take_step(done: Array, state: RunState) -> RunState:
            def in_lane(runner: Runner, state: RunState, per_run: tuple) -> RunState:
                return runner.step(state, done + 1, *per_run)[0]

            sample = jax.tree.map(lambda block: _row(block, done - start), samples)
            return _each_lane(in_lane, runner, layout.levels, state, (sample, keys))

        def run_to_record(carry: tuple) -> tuple:
            done, slot, state, values = carry
            due = _row(span.record, slot)
            stop = jnp.minimum(due, end)
            state = lax.fori_loop(done, stop, take_step, state)
            row = lax.cond(stop == due, evaluate, lambda _: jnp.zeros_like(values[0]), state)
            values = lax.dynamic_update_index_in_dim(
                values, row, slot, 0, allow_negative_indices=False
            )
            return stop, slot + (stop == due), state, values

        return lax.while_loop(lambda carry: carry[0] < end, run_to_record, carry)

    values = jnp.zeros((len(span.record), layout.levels, len(keys)), tree.dtype(runner.problem.x0))
    carry = (span.done, jnp.int32(0), state, values)
    return lax.while_loop(lambda carry: carry[0] < span.last, run_block, carry)[2:]


def _row(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
