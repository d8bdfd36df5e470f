"""A step size from the secant of the last two gradients, for a preconditioned linear model.

It judges each move when the next gradient arrives. A line search evaluates f at a second point in
every step, and under vmap one run's retry costs every run. Here a step costs one value and one
gradient, which share their product with the data.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxagd._core import tree
from jaxagd._run.step_size import (
    STEADY_GROWTH,
    Accepted,
    GradientFn,
    StepSizeRule,
    Trial,
    rounding_of,
)
from jaxagd.problems._preconditioners import Evaluation
from jaxagd.problems._problem import Problem

# Set by hand. `benchmarks/constants.py secant` checks them.
_FIRST_GROWTH = 2.0
_LEAST_CUT_ON_REFUSAL, _MOST_CUT = 2.0, 9.0


class SecantState(NamedTuple):
    value: Array
    growth: Array
    accepted: Evaluation  # of the last query that was not refused

    def has_risen(self, loss: Array) -> Array:
        """Whether this is above the accepted loss by more than rounding, or is NaN."""
        old = self.accepted.loss
        return jnp.isfinite(old) & ~(loss <= old + rounding_of(old))

    def reviewed(self, new: Evaluation) -> tuple["SecantState", Array]:
        """The next step size, and whether the move to the new point is refused."""
        old = self.accepted
        move, change = new.x - old.x, new.gradient - old.gradient
        # This curvature is at most L, and leans to the stiff directions, which go unstable first.
        curvature = tree.ratio(tree.squared_norm(change), jnp.abs(tree.dot(change, move)))
        ratio = jnp.where(jnp.isfinite(old.loss), self.value * curvature, 1)
        ratio = jnp.where(jnp.isfinite(new.loss) & ~jnp.isnan(ratio), ratio, jnp.inf)
        # A convex f cannot have risen if it still falls at x, so that rise would be rounding.
        still_falls = jnp.isfinite(ratio) & (tree.dot(new.gradient, move) <= 0)
        refused = self.has_risen(new.loss) & ~still_falls
        # Where step·curvature is below 1, only momentum can go uphill, and the refusal drops it.
        growth = jnp.where(ratio > 1, STEADY_GROWTH, self.growth)
        on_refusal = jnp.where(ratio > 1, _LEAST_CUT_ON_REFUSAL, STEADY_GROWTH)
        cut = jnp.clip(ratio, jnp.where(refused, on_refusal, 1 / growth), _MOST_CUT)
        value = jnp.minimum(self.value / cut, 1 / jnp.finfo(cut.dtype).eps)
        return SecantState(value, growth, tree.where(refused, old, new)), refused


class Secant(StepSizeRule):
    evaluates_queries: ClassVar[bool] = True

    def init(self, problem: Problem, x0: Array, gradient_at: GradientFn) -> tuple[SecantState, int]:
        """The coordinates were chosen to have a curvature near 1."""
        one, zeros = jnp.ones((), x0.dtype), jnp.zeros_like(x0)
        return SecantState(one, _FIRST_GROWTH * one, Evaluation(x0, jnp.inf * one, zeros, zeros)), 0

    def accept(self, state: SecantState, trial: Trial) -> Accepted:
        """If the move to x is refused, the method starts afresh at the query before it."""
        problem: Any = trial.problem
        state, refused = state.reviewed(problem.evaluate(trial.x))
        x, gradient = state.accepted.x, state.accepted.gradient
        return Accepted(state, trial.update(state.value, (x, gradient, refused)), x, gradient)

    def vouched_for(self, state: SecantState, y: Array, value: Array) -> tuple:
        """No gradient has judged the last move yet, so take it back if it went uphill."""
        return tree.where(state.has_risen(value), state.accepted[:2], (y, value))
