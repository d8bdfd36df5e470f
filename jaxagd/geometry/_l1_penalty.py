"""The lasso penalty."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import checks, tree
from jaxagd._core.tree import PyTree, Scalar
from jaxagd.geometry import _least_squares
from jaxagd.geometry._base import Geometry


class L1Penalty(Geometry):
    """The dual point u, with threshold t, is kept as (u − t, u + t).

    Both u and t grow like k², while the one of these two that becomes the answer stays small.
    """

    weight: PyTree
    is_separable_by_coordinate: ClassVar[bool] = True

    def weights(self, x: PyTree) -> PyTree:
        checks.spreads("weight", self.weight, x)
        return tree.spread(self.weight, x)

    def prox(self, x: PyTree, scale: Scalar) -> PyTree:
        return self.descend(x, tree.zeros_like(x), scale)

    def penalty(self, x: PyTree) -> Array:
        return tree.dot(self.weights(x), jax.tree.map(jnp.abs, x))

    def to_dual(self, x: PyTree) -> tuple[PyTree, PyTree]:
        return x, x

    def advance(self, dual: PyTree, gradient: PyTree, step: Scalar) -> tuple[PyTree, PyTree]:
        weights = self.weights(gradient)
        return (
            tree.add_scaled(dual[0], -step, tree.add_scaled(gradient, 1, weights)),
            tree.add_scaled(dual[1], -step, tree.sub(gradient, weights)),
        )

    def to_primal(self, dual: PyTree) -> PyTree:
        def shrink(low: Array, high: Array) -> Array:
            return jnp.where(low < 0, jnp.where(high >= 0, 0, high), low)

        return jax.tree.map(shrink, *dual)

    def penalty_subgradient_at(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda weight, u: weight * jnp.sign(u), self.weights(x), x)

    def penalty_dual_norm_of(self, gradient: PyTree) -> Array:
        weights = self.weights(gradient)
        return tree.largest(jax.tree.map(lambda g, weight: jnp.abs(g) / weight, gradient, weights))

    def free_coordinates_at(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda u, weight: (u != 0) | (weight == 0), x, self.weights(x))

    def prox_with_coordinate_scales(self, x: PyTree, scales: PyTree) -> PyTree:
        return L1Penalty(jax.tree.map(jnp.multiply, self.weights(x), scales)).prox(x, 1.0)

    def in_scaled_coordinates(self, scale: Array, x0: Array) -> Geometry:
        return L1Penalty(self.weights(x0) * scale)

    def least_squares_minimiser(self, A: np.ndarray, b: np.ndarray) -> np.ndarray:
        return _least_squares.lasso(A, b, np.broadcast_to(self.weight, A.shape[1]))


def l1_penalty(weight: PyTree) -> Geometry:
    """Adds weight·‖x‖₁ to the objective.

    The weight is a number, or an array or pytree like x; a weight of 0 leaves an entry free.

    >>> problem = ja.problems.least_squares(jnp.eye(2), [3, 0.1], geometry=l1_penalty(0.5))
    >>> ja.solve(problem).x.round(4).tolist()
    [2.0, 0.0]
    """
    return L1Penalty(checks.non_negative_entries("weight", checks.arrays("weight", weight)))
