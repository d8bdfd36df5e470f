"""The lasso penalty."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxagd._core import checks, tree
from jaxagd._core.tree import PyTree, Scalar
from jaxagd.geometry._base import Geometry


class L1Penalty(Geometry):
    """The dual point u, with threshold t, is kept as (u − t, u + t).

    Both u and t grow like k², while the one of these two that becomes the answer stays small.
    """

    weight: PyTree
    has_penalty: ClassVar[bool] = True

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


def l1_penalty(weight: PyTree) -> Geometry:
    """Adds weight·‖x‖₁ to the objective.

    The weight is a number, or an array or pytree like x; a weight of 0 leaves an entry free.

    >>> problem = ja.problems.least_squares(jnp.eye(2), [3, 0.1], geometry=l1_penalty(0.5))
    >>> ja.solve(problem).x.round(4).tolist()
    [2.0, 0.0]
    """
    return L1Penalty(checks.non_negative_entries("weight", checks.arrays("weight", weight)))
