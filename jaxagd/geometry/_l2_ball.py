"""The Euclidean ball."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxagd._core import checks, tree
from jaxagd._core.tree import PyTree, Scalar
from jaxagd.geometry import _least_squares
from jaxagd.geometry._base import ConvexSet


class L2Ball(ConvexSet):
    radius: Scalar

    def prox(self, x: PyTree, scale: Scalar) -> PyTree:
        # Measuring in units of the largest entry keeps the squares from overflowing.
        unit = lax.stop_gradient(jnp.maximum(tree.max_norm(x), self.radius))
        squared = tree.squared_norm(tree.scale(1 / unit, x))
        limit = self.radius / unit
        outside = squared > limit**2
        return tree.scale(
            jnp.where(outside, limit / jnp.sqrt(jnp.where(outside, squared, 1)), 1), x
        )

    def support(self, direction: PyTree) -> Array:
        return self.radius * jnp.sqrt(tree.squared_norm(direction))

    def max_divergence(self, x0: PyTree) -> Scalar:
        return 2 * self.radius**2

    def least_squares_minimiser(self, A: np.ndarray, b: np.ndarray) -> np.ndarray:
        return _least_squares.in_ball(A, b, np.asarray(self.radius, float))


def l2_ball(radius: Scalar) -> ConvexSet:
    """The set ‖x‖₂ ≤ radius.

    >>> ja.geometry.l2_ball(5).project([6.0, 8.0]).round(6).tolist()
    [3.0, 4.0]
    """
    return L2Ball(checks.positive("radius", radius))
