"""What methods and drivers ask of a geometry."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxagd._core import checks, tree
from jaxagd._core.node import Node
from jaxagd._core.tree import PyTree, Scalar


class Geometry(Node):
    """The term h in `minimise f + h`: a feasible set or a penalty, with a mirror map.

    Methods work on a *dual point*, which stands for ∇ψ(x₀) − Σ aᵢgᵢ. A geometry chooses how to
    store it, so that it can avoid cancellation. A Euclidean set needs only `prox`.
    """

    norm: ClassVar[str] = "l2"
    has_penalty: ClassVar[bool] = False

    def prox(self, x: PyTree, scale: Scalar) -> PyTree:
        """argmin over u of scale·h(u) + ‖u − x‖²/2. For a set, that is the projection."""
        raise NotImplementedError

    def penalty(self, x: PyTree) -> Array:
        """h(x) at a feasible x."""
        return jnp.zeros((), tree.dtype(x))

    def start(self, x: PyTree) -> PyTree:
        """A point near x from which a method can begin. Raises if x has the wrong shape."""
        return self.prox(x, 0.0)

    def to_dual(self, x: PyTree) -> PyTree:
        """The dual point of a feasible x."""
        return x

    def advance(self, dual: PyTree, gradient: PyTree, step: Scalar) -> PyTree:
        """The dual point after subtracting step·gradient."""
        return tree.add_scaled(dual, -step, gradient)

    def to_primal(self, dual: PyTree) -> PyTree:
        """∇ψ*(dual), a feasible point. Called more often than `advance`, so keep it cheap."""
        return self.prox(dual, 0.0)

    def descend(self, x: PyTree, gradient: PyTree, step: Scalar) -> PyTree:
        """One proximal or mirror step from a feasible x."""
        return self.to_primal(self.advance(self.to_dual(x), gradient, step))

    def squared_norm(self, x: PyTree) -> Array:
        """‖x‖² in the norm in which smoothness is measured."""
        return tree.squared_norm(x)

    def squared_dual_norm(self, gradient: PyTree) -> Array:
        """‖gradient‖² in the dual norm, in which noise is measured."""
        return tree.squared_norm(gradient)

    def support(self, direction: PyTree) -> Array | None:
        """max of ⟨direction, u⟩ over the set, or None if it is not known to be bounded."""
        return None

    def max_divergence(self, x0: PyTree) -> Scalar:
        """A bound on the Bregman divergence from x0 over the set: diameter²/2 if Euclidean."""
        return jnp.inf


class ConvexSet(Geometry):
    def project(self, x: PyTree) -> PyTree:
        """The point of the set that is nearest to x in the Euclidean norm."""
        return _project(self, checks.floats("x", x))


@jax.jit
def _project(geometry: Geometry, x: PyTree) -> PyTree:
    return tree.cast_numbers(geometry, tree.dtype(x)).prox(x, 0.0)


class Euclidean(ConvexSet):
    def prox(self, x: PyTree, scale: Scalar) -> PyTree:
        return x


def euclidean() -> ConvexSet:
    """No constraint and no penalty: what `geometry=None` means."""
    return Euclidean()


def or_euclidean(geometry: Geometry | None) -> Geometry:
    if geometry is None:
        return Euclidean()
    return checks.instance("geometry", geometry, Geometry, "jaxagd.geometry.simplex()")
