"""The probability simplex with the entropy as its mirror map."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxagd._core import tree
from jaxagd._core.tree import PyTree, Scalar
from jaxagd.geometry._base import ConvexSet
from jaxagd.geometry._simplex import Simplex

# Multiplicative updates never leave a face, so a start on one moves this far towards the centre.
_INWARD_SHARE = 1e-3


class EntropicSimplex(Simplex):
    """The dual point is log x."""

    norm: ClassVar[str] = "l1"

    def start(self, x: PyTree) -> PyTree:
        nearest = self.prox(x, 0.0)
        # Projecting would round the tiny entries of a start that is already feasible.
        feasible = _is_interior(x) & (jnp.abs(tree.l1_norm(x) - 1) < 1e-6)
        x = tree.where(feasible, tree.scale(tree.ratio(1, tree.l1_norm(x)), x), nearest)
        centre = tree.spread(1 / max(tree.size(x), 1), x)
        return tree.where(_is_interior(x), x, tree.mix(x, centre, _INWARD_SHARE))

    def to_dual(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda p: jnp.log(jnp.maximum(p, jnp.finfo(p.dtype).tiny)), x)

    def advance(self, dual: PyTree, gradient: PyTree, step: Scalar) -> PyTree:
        logits = tree.add_scaled(dual, -step, gradient)
        logits = tree.shift(logits, -tree.largest(logits))
        return tree.shift(logits, -jnp.log(tree.total(jnp.exp, logits)))

    def to_primal(self, dual: PyTree) -> PyTree:
        return jax.tree.map(jnp.exp, dual)

    def squared_norm(self, x: PyTree) -> Array:
        return tree.l1_norm(x) ** 2

    def squared_dual_norm(self, gradient: PyTree) -> Array:
        return tree.max_norm(gradient) ** 2

    def max_divergence(self, x0: PyTree) -> Scalar:
        return tree.largest(tree.scale(-1, self.to_dual(x0)))


def _is_interior(x: PyTree) -> Array:
    return tree.largest(tree.scale(-1, x)) < 0


def entropic_simplex() -> ConvexSet:
    """The simplex with ψ(x) = Σ x log x, which gives multiplicative updates.

    Smoothness is measured in the l1 norm (the largest entry of the Hessian) and noise in the max
    norm. The distance from the uniform start is at most log n, which pays in high dimensions.

    >>> problem = ja.problems.cycle(geometry=entropic_simplex())
    >>> problem.smoothness
    2.0
    """
    return EntropicSimplex()
