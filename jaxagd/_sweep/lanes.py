"""A chunk of runs side by side, in arrays laid out [variant, column, ...].

A variant is a method at a noise level, and a column is a run. A noiseless column has its noise set
to zero, so that the level without noise needs no program of its own.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxagd._core import tree
from jaxagd._core.node import Node, static
from jaxagd._core.tree import PyTree
from jaxagd._run import divergence
from jaxagd._run.record import Metrics
from jaxagd._run.runner import Runner, RunState
from jaxagd._run.source import Source
from jaxagd.noise import Noise
from jaxagd.noise._random import as_key

RUN_AXIS = "runs"
BY_COLUMN = PartitionSpec(None, RUN_AXIS)


class Columns(NamedTuple):
    key_words: Any
    is_noiseless: Any
    own: dict[int, Any]  # the leaves of the problem that differ between runs, by their places


class Lanes(NamedTuple):
    """What a chunk carries from one compiled call to the next."""

    state: RunState
    limits: divergence.Limits
    restart_steps: Array


class Batch(Node):
    """Runners of one structure. The method's and the noise's numbers have a variant axis."""

    runner: Runner
    zero: Noise | None  # the noise of a noiseless column
    metrics: Metrics
    variants: int = static()
    is_stacked: tuple[bool, ...] = static()  # for each leaf of the method and the noise
    mesh: Mesh | None = static(default=None)  # the devices that share the columns

    @classmethod
    def of(cls, runners: list[Runner], zero: Noise | None, metrics: Metrics) -> "Batch":
        first = runners[0]
        rows = [jax.tree.leaves((runner.method, runner.noise)) for runner in runners]
        leaves, is_stacked = [], []
        for variants in zip(*rows, strict=True):
            # Scalars are stacked even if they happen to agree, so that no value recompiles.
            is_stacked.append(not np.ndim(variants[0]) or not _all_equal(variants))
            leaves.append(_stack(variants) if is_stacked[-1] else variants[0])
        method, noise = jax.tree.unflatten(jax.tree.structure((first.method, first.noise)), leaves)
        runner = dataclasses.replace(first, method=method, noise=noise)
        return cls(runner, zero, metrics, len(runners), tuple(is_stacked))

    def each_lane(self, fn: Callable, columns: Columns, per_lane: Any, per_column: Any) -> Any:
        """fn(runner, key, per_lane, per_column) for every variant and column."""
        leaves, structure = jax.tree.flatten((self.runner.method, self.runner.noise))

        def in_lane(leaves: list, column: Columns, own: Any, of_column: Any) -> Any:
            method, noise = jax.tree.unflatten(structure, leaves)
            if self.zero is not None:
                noise = tree.where(column.is_noiseless, self.zero, noise)
            problem = tree.with_leaves(self.runner.problem, column.own)
            runner = dataclasses.replace(self.runner, problem=problem, method=method, noise=noise)
            return fn(runner, as_key(column.key_words), own, of_column)

        axes = [0 if stacked else None for stacked in self.is_stacked]
        over_columns = jax.vmap(in_lane, (None, 0, 0, 0))
        over_variants = jax.vmap(over_columns, (axes, None, 0, None), axis_size=self.variants)
        return over_variants(leaves, columns, per_lane, per_column)


def _all_equal(arrays: tuple) -> bool:
    first = arrays[0]
    return all(array is first or bool((array == first).all()) for array in arrays)


def _stack(arrays: tuple) -> Any:
    is_key = jnp.issubdtype(jnp.result_type(arrays[0]), jax.dtypes.prng_key)
    return jnp.stack(arrays) if is_key else np.stack(arrays)


def over_devices(fn: Callable, mesh: Mesh | None) -> Callable:
    """Shards fn(shared, columns, lanes). No run needs another, so nothing is communicated."""
    if mesh is None:
        return fn
    specs = (PartitionSpec(), PartitionSpec(RUN_AXIS), BY_COLUMN)
    return jax.shard_map(fn, mesh=mesh, in_specs=specs, out_specs=BY_COLUMN, check_vma=False)


@jax.jit
def start_lane(runner: Runner, key: Array, *_: None) -> Lanes:
    state = runner.init(key)
    limits = divergence.limits(runner, divergence.first_step_size(runner, state, key), key)
    return Lanes(state, limits, runner.method.restart_steps(state.method))


@jax.jit
def begin(batch: Batch, columns: Columns) -> Lanes:
    def on_device(batch: Batch, columns: Columns, _: None) -> Lanes:
        return batch.each_lane(start_lane, columns, None, None)

    return over_devices(on_device, batch.mesh)(batch, columns, None)


@functools.partial(jax.jit, static_argnames=("length", "mesh"))
def draw(source: Source, columns: Columns, done: Array, length: int, mesh: Mesh | None) -> PyTree:
    """The samples of a block of steps, [step, column, ...]. All variants share them."""

    def on_device(shared: tuple, columns: Columns, _: None) -> PyTree:
        source, done = shared

        def of_column(column: Columns, step: Array) -> PyTree:
            own = dataclasses.replace(source, problem=tree.with_leaves(source.problem, column.own))
            return own.draw(as_key(column.key_words), step)

        steps = done + 1 + jnp.arange(length, dtype=jnp.int32)
        return jax.vmap(jax.vmap(of_column, (0, None)), (None, 0))(columns, steps)

    return over_devices(on_device, mesh)((source, done), columns, None)
