"""A step size for exact gradients in a frame, which judges each move when its gradient arrives.

A line search evaluates f at a second point in every step, and under vmap one run's retry costs
every run. Here a step costs one value and one gradient, which share their product with the data.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxagd._core import tree
from jaxagd._run.step_size import STEADY_GROWTH, rounding_of
from jaxagd.geometry._base import Euclidean
from jaxagd.problems._frames import Evaluation, Frame
from jaxagd.problems._losses import Huber
from jaxagd.problems._problem import Problem, insight_into

_FIRST_GROWTH = 2.0
_MOST_CUT = 2.0
_CUTS_ON_REFUSAL = (2.0, 9.0)


class Hindsight(NamedTuple):
    value: Array
    growth: Array
    accepted: Evaluation  # of the last query that was not refused

    @classmethod
    def unit(cls, x: Array) -> "Hindsight":
        """A frame is chosen to have a curvature near 1."""
        one, zeros = jnp.ones((), x.dtype), jnp.zeros_like(x)
        return cls(one, _FIRST_GROWTH * one, Evaluation(x, jnp.inf * one, zeros, zeros))

    def has_risen(self, loss: Array) -> Array:
        """Whether this is above the accepted loss by more than rounding, or is NaN."""
        old = self.accepted.loss
        return jnp.isfinite(old) & ~(loss <= old + rounding_of(old))

    def reviewed(self, problem: Problem, x: Array) -> tuple["Hindsight", Array]:
        """The next step size, and whether the move to x is refused."""
        frame = insight_into(problem).shortcut
        assert isinstance(frame, Frame)
        old, new = self.accepted, frame.evaluate(x)
        move, change = x - old.x, new.gradient - old.gradient
        # This curvature is at most L, and leans to the stiff directions, which go unstable first.
        curvature = tree.ratio(tree.squared_norm(change), jnp.abs(tree.dot(change, move)))
        strain = jnp.where(jnp.isfinite(old.loss), self.value * curvature, 1)
        strain = jnp.where(jnp.isfinite(new.loss) & ~jnp.isnan(strain), strain, jnp.inf)
        # A convex f cannot have risen if it still falls at x, so that rise would be rounding.
        still_falls = jnp.isfinite(strain) & (tree.dot(new.gradient, move) <= 0)
        refused = self.has_risen(new.loss) & ~still_falls
        # At a strain below 1, only momentum can go uphill, and the refusal drops it.
        growth = jnp.where(strain > 1, STEADY_GROWTH, self.growth)
        cut = jnp.where(
            refused & (strain > 1),
            jnp.clip(strain, *_CUTS_ON_REFUSAL),
            jnp.clip(strain, jnp.where(refused, STEADY_GROWTH, 1 / growth), _MOST_CUT),
        )
        value = jnp.minimum(self.value / cut, 1 / jnp.finfo(cut.dtype).eps)
        return Hindsight(value, growth, tree.where(refused, old, new)), refused


def suits(problem: Problem) -> bool:
    """Where the curvature jumps, as at a bound or in Huber's loss, a line search goes further."""
    return isinstance(problem.geometry, Euclidean) and insight_into(problem).loss is not Huber
