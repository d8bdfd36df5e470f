"""The l1 ball."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import checks, tree
from jaxagd._core.tree import PyTree, Scalar
from jaxagd.geometry import _least_squares
from jaxagd.geometry._base import ConvexSet
from jaxagd.geometry._pivot import lower_to_mass, positive_part, with_mass


class ThresholdedDual(NamedTuple):
    """The point sign·(excess + threshold), whose soft-thresholding is sign·max(excess, 0).

    The threshold grows like k². Stored apart, it cannot swallow the digits of the excess.
    """

    sign: PyTree
    excess: PyTree
    threshold: Array

    @classmethod
    def of(cls, x: PyTree) -> "ThresholdedDual":
        sign = jax.tree.map(lambda leaf: jnp.where(leaf < 0, -1, jnp.ones_like(leaf)), x)
        return cls(sign, jax.tree.map(jnp.multiply, sign, x), jnp.zeros((), tree.dtype(x)))

    def moved(self, gradient: PyTree, step: Scalar) -> "ThresholdedDual":
        """The point less step·gradient, at the same threshold."""
        along = jax.tree.map(jnp.multiply, self.sign, gradient)
        excess = tree.add_scaled(self.excess, -step, along)
        mirrored = tree.shift(tree.scale(-1, excess), -2 * self.threshold)
        sign = jax.tree.map(lambda s, e, m: jnp.where(m > e, -s, s), self.sign, excess, mirrored)
        return ThresholdedDual(sign, jax.tree.map(jnp.maximum, excess, mirrored), self.threshold)


class L1Ball(ConvexSet):
    radius: Scalar

    def prox(self, x: PyTree, scale: Scalar) -> PyTree:
        dual = ThresholdedDual.of(x)
        projected = self.to_primal(self._rethreshold(dual, guess=dual.excess))
        return tree.where(tree.l1_norm(x) <= self.radius, x, with_mass(projected, self.radius))

    def to_dual(self, x: PyTree) -> ThresholdedDual:
        return ThresholdedDual.of(x)

    def advance(self, dual: ThresholdedDual, gradient: PyTree, step: Scalar) -> ThresholdedDual:
        return self._rethreshold(dual.moved(gradient, step), guess=dual.excess)

    def to_primal(self, dual: ThresholdedDual) -> PyTree:
        return jax.tree.map(jnp.multiply, dual.sign, positive_part(dual.excess))

    def _rethreshold(self, dual: ThresholdedDual, guess: PyTree) -> ThresholdedDual:
        lowered, rise = lower_to_mass(dual.excess, self.radius, guess)
        threshold = dual.threshold + rise
        excess = tree.where(threshold < 0, tree.shift(dual.excess, dual.threshold), lowered)
        return ThresholdedDual(dual.sign, excess, jnp.maximum(threshold, 0))

    def support(self, direction: PyTree) -> Array:
        return self.radius * tree.max_norm(direction)

    def max_divergence(self, x0: PyTree) -> Scalar:
        return 2 * self.radius**2

    def least_squares_minimiser(self, A: np.ndarray, b: np.ndarray) -> np.ndarray:
        radius = np.asarray(self.radius, float)
        positive, negative = np.split(_least_squares.in_hull(radius * np.hstack([A, -A]), b), 2)
        return radius * (positive - negative)


def l1_ball(radius: Scalar) -> ConvexSet:
    """The set ‖x‖₁ ≤ radius.

    >>> ja.geometry.l1_ball(1).project([3.0, 1.0]).tolist()
    [1.0, 0.0]
    """
    return L1Ball(checks.positive("radius", radius))
