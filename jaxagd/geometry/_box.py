"""Bounds on each coordinate."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import checks, tree
from jaxagd._core.tracing import vectorized
from jaxagd._core.tree import PyTree, Scalar
from jaxagd.geometry import _least_squares
from jaxagd.geometry._base import ConvexSet


class Box(ConvexSet):
    lower: PyTree
    upper: PyTree
    is_separable_by_coordinate: ClassVar[bool] = True

    def limits(self, x: PyTree) -> tuple[PyTree, PyTree]:
        checks.spreads("lower", self.lower, x)
        checks.spreads("upper", self.upper, x)
        return tree.spread(self.lower, x), tree.spread(self.upper, x)

    def prox(self, x: PyTree, scale: Scalar) -> PyTree:
        def clip(leaf: Array, lower: Array, upper: Array) -> Array:
            # Traced limits may cross, and then nothing is feasible.
            return jnp.clip(leaf, jnp.where(lower <= upper, lower, jnp.nan), upper)

        return jax.tree.map(clip, x, *self.limits(x))

    def support(self, direction: PyTree) -> Array:
        def term(slope: Array, lower: Array, upper: Array) -> Array:
            # Choosing 0 for a flat coordinate avoids 0·∞.
            return slope * jnp.where(slope > 0, upper, jnp.where(slope < 0, lower, 0))

        return tree.total(term, direction, *self.limits(direction))

    def max_divergence(self, x0: PyTree) -> Array:
        return tree.squared_norm(tree.sub(*self.limits(x0))) / 2

    def free_coordinates_at(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda u, low, high: (low < u) & (u < high), x, *self.limits(x))

    def least_squares_minimiser(self, A: np.ndarray, b: np.ndarray) -> np.ndarray:
        limits = (np.broadcast_to(v, A.shape[1]).astype(float) for v in (self.lower, self.upper))
        return _least_squares.in_box(A, b, *limits)


def box(lower: PyTree, upper: PyTree) -> ConvexSet:
    """The set lower ≤ x ≤ upper.

    Each limit is a number, an array or a pytree like x, and may be infinite.

    >>> ja.geometry.box(0, jnp.inf).project([-1.0, 2.0]).tolist()
    [0.0, 2.0]
    """
    lower, upper = checks.arrays("lower", lower), checks.arrays("upper", upper)
    checks.entries("lower", lower, lambda x: x < np.inf, "a number or -inf")
    checks.entries("upper", upper, lambda x: x > -np.inf, "a number or inf")
    if vectorized.is_known((lower, upper)):
        checks.entries("upper - lower", _widths(lower, upper), lambda x: x >= 0, "at least 0")
    return Box(lower, upper)


def _widths(lower: PyTree, upper: PyTree) -> PyTree:
    def between(low: PyTree, high: PyTree) -> PyTree:
        if tree.is_traced((low, high)):
            return jax.tree.map(lambda leaf: jnp.subtract(leaf, low), high)
        return jax.tree.map(lambda leaf: np.subtract(leaf, low, dtype=float), high)

    try:
        if jax.tree_util.all_leaves([upper]):
            return jax.tree.map(lambda low: between(low, upper), lower)
        return jax.tree.map(between, lower, upper)
    except ValueError:
        raise ValueError(
            f"lower and upper must have matching shapes, got {checks.shapes(lower)} "
            f"and {checks.shapes(upper)}."
        ) from None
