"""Geometries built from users' functions."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import checks, tree
from jaxagd._core.tracing.snapshot import HoldsFunctions, Snapshot
from jaxagd._core.tree import PyTree, Scalar
from jaxagd.geometry._base import ConvexSet, Geometry

PointMap = Callable[[PyTree], PyTree]


class Projection(HoldsFunctions, ConvexSet):
    fn: Snapshot
    caches_image_of_dual: ClassVar[bool] = True

    def with_functions_traced_at(self, x: PyTree) -> Geometry:
        return self.traced_on(fn=(x,))

    def project(self, x: PyTree) -> PyTree:
        return self.prox(checks.floats("x", x), 0.0)

    def prox(self, x: PyTree, scale: Scalar) -> PyTree:
        return checks.matches("The projection fn", self.fn(x), x)


class Proximal(HoldsFunctions, Geometry):
    fn: Snapshot
    value: Snapshot

    def with_functions_traced_at(self, x: PyTree) -> Geometry:
        return self.traced_on(fn=(x, np.ones((), tree.dtype(x))), value=(x,))

    def prox(self, x: PyTree, scale: Scalar) -> PyTree:
        return checks.matches("prox", self.fn(x, jnp.asarray(scale, tree.dtype(x))), x)

    def penalty(self, x: PyTree) -> Array:
        value = jnp.asarray(self.value(x), tree.dtype(x))
        if value.shape:
            raise ValueError(f"value must return a scalar, got shape {value.shape}.")
        return value


class MirrorMap(HoldsFunctions, Geometry):
    forward: Snapshot
    backward: Snapshot
    length: Snapshot | None
    dual_length: Snapshot | None
    norm: ClassVar[str] = "custom"

    def with_functions_traced_at(self, x: PyTree) -> Geometry:
        names = ("forward", "backward", "length", "dual_length")
        return self.traced_on(**dict.fromkeys(names, (x,)))

    def start(self, x: PyTree) -> PyTree:
        return self.to_primal(self.to_dual(x))

    def to_dual(self, x: PyTree) -> PyTree:
        if not jax.tree.leaves(x):  # optax probes a state's layout with an empty tree.
            return x
        return checks.matches("to_dual", self.forward(x), x)

    def to_primal(self, dual: PyTree) -> PyTree:
        return checks.matches("to_primal", self.backward(dual), dual)

    def squared_norm(self, x: PyTree) -> Array:
        return self.length(x) ** 2 if self.length else tree.squared_norm(x)

    def squared_dual_norm(self, gradient: PyTree) -> Array:
        return self.dual_length(gradient) ** 2 if self.dual_length else tree.squared_norm(gradient)


def from_projection(fn: PointMap) -> ConvexSet:
    """The convex set onto which `fn(x)` is the Euclidean projection.

    >>> non_negative = from_projection(lambda x: jnp.maximum(x, 0))
    >>> non_negative.project([-1.0, 2.0]).tolist()
    [0.0, 2.0]
    """
    return Projection(_live("fn", fn))


def from_prox(
    prox: Callable[[PyTree, Array], PyTree], value: Callable[[PyTree], Scalar]
) -> Geometry:
    """Adds a convex penalty h to the objective.

    Args:
        prox: `prox(x, scale)` returns argmin over u of scale·h(u) + ‖u − x‖²/2.
        value: `value(x)` returns h(x).

    >>> ridge = from_prox(lambda x, scale: x / (1 + scale), lambda x: jnp.sum(x**2) / 2)
    >>> problem = ja.Problem(lambda x: jnp.sum((x - 3) ** 2) / 2, jnp.zeros(1), geometry=ridge)
    >>> ja.solve(problem).x.round(4).tolist()
    [1.5]
    """
    return Proximal(_live("prox", prox), _live("value", value))


def from_mirror_map(
    to_dual: PointMap,
    to_primal: PointMap,
    *,
    norm: Callable[[PyTree], Array] | None = None,
    dual_norm: Callable[[PyTree], Array] | None = None,
) -> Geometry:
    """The geometry of a function ψ that is 1-strongly convex in `norm` on the feasible set.

    Args:
        to_dual: x ↦ ∇ψ(x).
        to_primal: z ↦ argmax of ⟨z, x⟩ − ψ(x) over the feasible set.
        norm: The norm in which the problem's smoothness is stated. Euclidean by default.
        dual_norm: Its dual, in which noise is measured. Give both norms or neither.

    The binary entropy over 4, which keeps every entry between 0 and 1:

    >>> logit, sigmoid = jax.scipy.special.logit, jax.nn.sigmoid
    >>> unit_cube = from_mirror_map(lambda x: logit(x) / 4, lambda z: sigmoid(4 * z))
    >>> problem = ja.Problem(lambda x: jnp.sum((x - 2) ** 2), jnp.full(2, 0.5), geometry=unit_cube)
    >>> ja.solve(problem).x.round(3).tolist()
    [1.0, 1.0]
    """
    if (norm is None) != (dual_norm is None):
        raise ValueError("Give both norm and dual_norm, or neither.")
    norms = (norm and _live("norm", norm), dual_norm and _live("dual_norm", dual_norm))
    return MirrorMap(_live("to_dual", to_dual), _live("to_primal", to_primal), *norms)


def _live(name: str, function: Callable) -> Snapshot:
    return Snapshot.live(checks.function(name, function))
