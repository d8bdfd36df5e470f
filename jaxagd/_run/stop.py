"""A user's rule that ends a run before its last step."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import checks, tree
from jaxagd._core.cost import Cost
from jaxagd._core.node import Node, static
from jaxagd._core.tracing.program import Program
from jaxagd._core.tracing.snapshot import Snapshot
from jaxagd._core.tree import PyTree

RUNNING = 0


class Spent(NamedTuple):
    """What a run has cost so far."""

    step: Array
    gradient_calls: Array
    passes: Array


class Stop(Node):
    """A batch steps all its runs together, so one that has stopped is only held still.

    That copies a leaf at every step. So it is done only for the leaves that are recorded, and a
    large table, such as SAGA's, is still updated in place.
    """

    rule: Snapshot
    is_held: tuple[bool, ...] = static()  # for each leaf of the algorithm's own state
    counts_in_floats: bool = static()  # if gradient calls could overflow an integer

    @classmethod
    def of(cls, rule: Callable, state: PyTree, cost: Cost, steps: int, read: Callable) -> "Stop":
        """`state` and `cost` are shapes, and `read(state)` is all that a record takes of it."""
        once: Any = dict.fromkeys(cost.counts, 1)
        fixed = Cost(once, cost.start, cost.per_step).after(steps)
        counts_in_floats = bool(fixed.gradients > checks.MAX_COUNT)
        spent = jax.eval_shape(functools.partial(_spent, counts_in_floats), cost, np.int32(1))
        traced = Snapshot.live(functools.partial(_flag, rule))
        traced = traced.traced(state, spent, lifts_numbers=True)
        is_read = Spent._make(traced.traces[0].program.reads()[-len(spent) :])
        for name, amount in (("gradient_calls", fixed.gradients), ("passes", fixed.passes)):
            if getattr(is_read, name) and np.isnan(amount):
                raise ValueError(
                    f"stop reads cost.{name}, which is unknown here. Use another cost, or state "
                    "the passes of a noise.oracle or noise.stateful with passes=."
                )
        return cls(traced, tuple(Program.of(read, state)[0].reads()), counts_in_floats)

    def applied(self, old: Any, new: Any, step: Array) -> Any:
        """The `RunState` after a step, given the one before and the one that the step made."""
        is_running = old.stopped_at == RUNNING
        stops = self.rule(new.method, _spent(self.counts_in_floats, new.cost, step))
        pairs = zip(jax.tree.leaves(new.method), jax.tree.leaves(old.method), strict=True)
        held = {
            index: jnp.where(is_running, *pair)
            for index, pair in enumerate(pairs)
            if self.is_held[index]
        }
        return new._replace(
            method=tree.with_leaves(new.method, held),
            cost=tree.where(is_running, new.cost, old.cost),
            stopped_at=jnp.where(is_running & stops, step, old.stopped_at),
        )


def _spent(counts_in_floats: bool, cost: Cost, step: Array) -> Spent:
    calls = cost.after(step).gradients if counts_in_floats else cost.gradient_calls(step)
    return Spent(step, calls, cost.exact_passes(step))


def _flag(rule: Callable, state: PyTree, cost: Spent) -> Array:
    try:
        flag = rule(state, cost)
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            "stop is traced, so it cannot use if, and, or or not. Combine its tests with &, | "
            "and ~, as in (cost.step >= 10) & (cost.passes >= 60)."
        ) from error
    if not isinstance(flag, jax.Array | np.bool_ | bool) or jnp.result_type(flag) != np.bool_:
        raise TypeError(f"stop must return a flag, as cost.passes >= 60 is, got {flag!r:.60}.")
    if jnp.shape(flag):
        raise ValueError(f"stop must return one flag, got {jnp.shape(flag)}. Use .all() or .any().")
    return jnp.asarray(flag)
