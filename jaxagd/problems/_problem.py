"""The description of a problem."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxagd._core import checks, tree
from jaxagd._core.node import Node, static
from jaxagd._core.tree import PyTree, Scalar
from jaxagd.geometry._base import Geometry, or_euclidean


class Shortcut(Node):
    """A cheaper way to evaluate the objective on all of its data."""

    def value(self, x: PyTree) -> Array:
        raise NotImplementedError

    def gradient(self, x: PyTree) -> PyTree:
        raise NotImplementedError


class Insight(Node):
    """What a built-in problem knows beyond a user's."""

    shortcut: Shortcut | None = None
    find_optimal_value: Callable[["Problem"], float] | None = static(default=None)
    is_non_negative: bool = static(default=False)


@jax.tree_util.register_pytree_node_class
class Problem:
    """Minimise `fun(x, *args)`, plus the geometry's penalty, over the geometry's set.

    Args:
        fun: A smooth convex function that returns a scalar. Pass data through `args`: what `fun`
            closes over is compiled in.
        x0: The start, any pytree. It sets the dtype, and is projected if it is infeasible.
        args: A tuple of arrays or pytrees.
        grad: `grad(x, *args)`, if autodiff should not be used.
        smoothness: L, the Lipschitz constant of the gradient. None estimates it during the run.
        strong_convexity: μ, or any lower bound on it. Certificates rely on it.
        geometry: From `jaxagd.geometry`. None is unconstrained.
        optimal_value: f*, from which a sweep measures its gaps.

    >>> problem = Problem(lambda x, c: jnp.sum((x - c) ** 2), jnp.zeros(2), args=([1.0, 2.0],))
    >>> ja.solve(problem).x.round(4).tolist()
    [1.0, 2.0]
    """

    _TRACED = ("x0", "args", "smoothness", "strong_convexity", "geometry", "_given", "_insight")

    def __init__(
        self,
        fun: Callable[..., Scalar],
        x0: PyTree,
        *,
        args: tuple = (),
        grad: Callable[..., PyTree] | None = None,
        smoothness: Scalar | None = None,
        strong_convexity: Scalar = 0.0,
        geometry: Geometry | None = None,
        optimal_value: Scalar | None = None,
    ) -> None:
        self.fun = checks.function("fun", fun)
        self.grad = None if grad is None else checks.function("grad", grad)
        self.args = _checked_args(args)
        self.smoothness, self.strong_convexity = _checked_constants(smoothness, strong_convexity)
        self.geometry = or_euclidean(geometry)
        self.x0 = _checked_start(x0, self.geometry)
        self._given = optimal_value
        if optimal_value is not None:
            self._given = checks.finite("optimal_value", optimal_value)
        self._insight = Insight()
        _check_outputs.eval_shape(self._for_drivers())

    @property
    def optimal_value(self) -> Any:
        """f*, or None if it is neither given nor known to a built-in problem."""
        find = self._insight.find_optimal_value
        # A user's mirror map does not tell what its feasible set is.
        if find is None or self.geometry.norm == "custom":
            return self._given
        if "_found" not in vars(self):
            self._found = find(self)
        return self._found

    def value(self, x: PyTree) -> Array:
        """The objective at a feasible x, with any penalty."""
        loss = self._loss(x)
        return (
            loss + tree.like(self.geometry.penalty(x), loss) if self.geometry.has_penalty else loss
        )

    def gradient(self, x: PyTree, args: tuple | None = None) -> PyTree:
        """The exact gradient of `fun`, on the problem's own `args` unless others are given."""
        if args is None and self._insight.shortcut is not None:
            return self._insight.shortcut.gradient(x)
        gradient = self.grad or jax.grad(self.fun)
        return checks.matches("grad", gradient(x, *(self.args if args is None else args)), x)

    def _loss(self, x: PyTree) -> Array:
        shortcut = self._insight.shortcut
        value = self.fun(x, *self.args) if shortcut is None else shortcut.value(x)
        if not jax.tree_util.all_leaves([value]) or jnp.shape(value):
            raise ValueError(
                f"fun must return a scalar, got shape {checks.shapes(value)}. Sum or average it."
            )
        return jnp.asarray(value).astype(tree.dtype(x))

    def _for_drivers(self) -> "Problem":
        """A copy whose constants are arrays of the dtype of x0, so that no value recompiles."""
        cast, kind = copy.copy(self), tree.dtype(self.x0)
        constants = (self.smoothness, self.strong_convexity, self.geometry)
        cast.smoothness, cast.strong_convexity, cast.geometry = tree.cast_numbers(constants, kind)
        cast._given = None
        return cast

    def tree_flatten(self) -> tuple[list, tuple]:
        return [getattr(self, name) for name in self._TRACED], (self.fun, self.grad)

    @classmethod
    def tree_unflatten(cls, functions: tuple, children: list) -> "Problem":
        problem = object.__new__(cls)
        problem.fun, problem.grad = functions
        vars(problem).update(zip(cls._TRACED, children, strict=True))
        return problem

    def __repr__(self) -> str:
        name = getattr(self.fun, "__name__", self.fun)
        return (
            f"Problem({name}, x0 of shape {checks.shapes(self.x0)}, smoothness={self.smoothness}, "
            f"strong_convexity={self.strong_convexity}, geometry={self.geometry})"
        )


def _checked_args(args: Any) -> tuple:
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple. For a single argument, write args=(value,).")
    return tuple(
        checks.no_nan(f"args[{i}]", checks.arrays(f"args[{i}]", arg)) for i, arg in enumerate(args)
    )


def _checked_constants(smoothness: Any, strong_convexity: Any) -> tuple[Any, Any]:
    strong_convexity = checks.non_negative("strong_convexity", strong_convexity)
    if smoothness is None:
        return None, strong_convexity
    smoothness = checks.positive("smoothness", smoothness)
    if not checks.is_traced((smoothness, strong_convexity)) and strong_convexity > smoothness:
        raise ValueError(
            f"strong_convexity ({strong_convexity}) cannot exceed smoothness ({smoothness})."
        )
    return smoothness, strong_convexity


def _checked_start(x0: PyTree, geometry: Geometry) -> PyTree:
    x0 = checks.all_finite("x0", checks.floats("x0", x0))
    if not tree.size(x0):
        raise ValueError("x0 is empty; it needs at least one number.")
    start = _start(tree.cast_numbers(geometry, tree.dtype(x0)), x0)
    return checks.all_finite("x0, once mapped into the geometry,", start)


@jax.jit
def _start(geometry: Geometry, x0: PyTree) -> PyTree:
    return geometry.start(x0)


@jax.jit
def _check_outputs(problem: Problem) -> None:
    problem.value(problem.x0)
    if problem.grad is not None:
        problem.gradient(problem.x0)
