"""The description of a problem."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import checks, tree
from jaxagd._core.node import Node, static
from jaxagd._core.snapshot import Snapshot
from jaxagd._core.tree import PyTree, Scalar
from jaxagd.geometry._base import Euclidean, Geometry, or_euclidean
from jaxagd.geometry._custom import fixed_at
from jaxagd.geometry._metric import Metric
from jaxagd.noise._sampled import row_count
from jaxagd.problems._functions import Functions
from jaxagd.problems._sparse import Sparse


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
    loss: Any = static(default=None)  # of a linear model. Each is non-negative.


@jax.tree_util.register_pytree_node_class
class Problem:
    """Minimise `fun(x, *args)`, plus the geometry's penalty, over the geometry's set.

    A problem means its data as they are when it is built, whether they come through `args` or
    `fun` captures them. New arrays of the same shapes do not recompile.

    Args:
        fun: A smooth convex function that returns a scalar.
        x0: The start, any pytree. It sets the dtype, and is projected if it is infeasible.
        args: A tuple of arrays or pytrees.
        grad: `grad(x, *args)`, if autodiff should not be used. It returns the gradient alone.
        smoothness: L, the Lipschitz constant of the gradient. None estimates it during the run.
        strong_convexity: μ, or any lower bound on it. Certificates rely on it.
        geometry: From `jaxagd.geometry`. None is unconstrained.
        optimal_value: f*, from which a sweep measures its gaps.
        has_aux: Whether `fun` returns a pair, whose second part becomes `Solution.aux`.

    >>> problem = Problem(lambda x, c: jnp.sum((x - c) ** 2), jnp.zeros(2), args=([1.0, 2.0],))
    >>> ja.solve(problem).x.round(4).tolist()
    [1.0, 2.0]
    """

    _TRACED = (
        *("x0", "args", "smoothness", "strong_convexity", "geometry"),
        *("_functions", "_given", "_insight"),
    )

    def __init__(
        self,
        fun: Callable[..., Any],
        x0: PyTree,
        *,
        args: tuple = (),
        grad: Callable[..., PyTree] | None = None,
        smoothness: Scalar | None = None,
        strong_convexity: Scalar = 0.0,
        geometry: Geometry | None = None,
        optimal_value: Scalar | None = None,
        has_aux: bool = False,
    ) -> None:
        self.args = _checked_args(args)
        self._set_up(x0, smoothness, strong_convexity, geometry, optimal_value)
        self._insight = Insight()
        self._functions = Functions.of(fun, grad, bool(has_aux), self.x0, self.args)

    def _set_up(
        self, x0: PyTree, smoothness: Any, mu: Any, geometry: Geometry | None, optimum: Any
    ) -> None:
        self.smoothness, self.strong_convexity = _checked_constants(smoothness, mu)
        self.x0, self.geometry = _checked_start(x0, or_euclidean(geometry))
        self._given = None if optimum is None else checks.finite("optimal_value", optimum)
        if self.geometry.has_penalty:
            jax.eval_shape(_penalty, self.geometry, self.x0)

    @functools.cached_property
    def smoothness(self) -> Any:
        """L, or None. A built-in problem may find it only now."""
        return vars(self)["_find_smoothness"]()

    @property
    def fun(self) -> Callable[..., Any]:
        """The objective, as it was given."""
        return self._functions.snapshot.function(0)

    @fun.setter
    def fun(self, fun: Callable[..., Any]) -> None:
        self._functions = Functions.of(fun, self.grad, self._functions.has_aux, self.x0, self.args)

    @property
    def grad(self) -> Callable[..., PyTree] | None:
        """The gradient function, if one was given."""
        return None if self._functions.is_autodiff else self._functions.snapshot.function(1)

    @grad.setter
    def grad(self, grad: Callable[..., PyTree] | None) -> None:
        self._functions = Functions.of(self.fun, grad, self._functions.has_aux, self.x0, self.args)

    @property
    def optimal_value(self) -> Any:
        """f*, or None if it is neither given nor known to a built-in problem."""
        find = self._insight.find_optimal_value
        # A user's mirror map does not tell what its feasible set is.
        if find is None or (
            self.geometry.norm == "custom" and not isinstance(self.geometry, Metric)
        ):
            return self._given
        if "_found" not in vars(self):
            self._found = find(self)
        return self._found

    def value(self, x: PyTree) -> Array:
        """The objective at a feasible x, with any penalty."""
        loss = self.loss(x)
        return (
            loss + tree.like(self.geometry.penalty(x), loss) if self.geometry.has_penalty else loss
        )

    def loss(self, x: PyTree) -> Array:
        """`fun` at x: the objective without the geometry's penalty."""
        shortcut = self._insight.shortcut
        value = self._functions.value(x, self.args)[0] if shortcut is None else shortcut.value(x)
        return jnp.asarray(value).astype(tree.dtype(x))

    def gradient(self, x: PyTree, args: tuple | None = None) -> PyTree:
        """The exact gradient of `fun`, on the problem's own `args` unless others are given."""
        if args is None and self._insight.shortcut is not None:
            return self._insight.shortcut.gradient(x)
        return self._functions.gradient(x, self.args if args is None else args)

    def rows(self, index: Array) -> tuple:
        """`args` with only these rows: those of every array that is as long as the first."""

        def is_array(node: Any) -> bool:
            return isinstance(node, Sparse)

        def take(leaf: Any) -> Any:
            if np.shape(leaf)[:1] != (count,):
                return leaf
            return leaf[index] if is_array(leaf) else jnp.asarray(leaf)[index]

        count = row_count(self)
        taken = jax.tree.map(take, self.args, is_leaf=is_array)
        # A linear model's ridge is not data, however long it is.
        return (*taken[:2], self.args[2], *taken[3:]) if self._insight.loss else taken

    def tree_flatten(self) -> tuple[list, None]:
        return [getattr(self, name) for name in self._TRACED], None

    @classmethod
    def tree_unflatten(cls, _: None, children: list) -> "Problem":
        problem = object.__new__(cls)
        vars(problem).update(zip(cls._TRACED, children, strict=True))
        return problem

    def __copy__(self) -> "Problem":
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        return copied

    def __getstate__(self) -> dict:
        """Snapshots are taken again on unpickling."""
        given = (self.fun, self.grad, self._functions.has_aux)
        return vars(self) | (
            {"_functions": given} if self._insight.find_optimal_value is None else {}
        )

    def __setstate__(self, state: dict) -> None:
        vars(self).update(state)
        self.geometry = fixed_at(self.geometry, self.x0)
        if isinstance(given := state["_functions"], tuple):
            self._functions = Functions.of(*given, x0=self.x0, args=self.args)  # type: ignore[misc]

    def __repr__(self) -> str:
        name = getattr(self.fun, "__name__", self.fun)
        return (
            f"Problem({name}, x0 of shape {checks.shapes(self.x0)}, smoothness={self.smoothness}, "
            f"strong_convexity={self.strong_convexity}, geometry={self.geometry})"
        )


def built_in(
    functions: tuple[Callable, Callable],
    x0: PyTree,
    args: tuple,
    constants: tuple[Any, Any],
    geometry: Geometry,
    insight: Insight,
) -> Problem:
    """A problem from a value and gradient that capture nothing, checked data, and (L, μ)."""
    problem = object.__new__(Problem)
    problem.args, problem._insight = args, insight
    problem._functions = Functions(Snapshot.live(*functions), has_aux=False, is_autodiff=False)
    problem._set_up(x0, *constants, geometry, None)
    return problem


def find_smoothness_later(problem: Problem, find: Callable[[], float]) -> None:
    del problem.smoothness
    vars(problem)["_find_smoothness"] = find


def without_smoothness(problem: Problem) -> Problem:
    changed = copy.copy(problem)
    changed.smoothness = None
    return changed


def restated(problem: Problem, loss: Shortcut, geometry: Geometry, smoothness: Any) -> Problem:
    """The problem in other coordinates."""
    changed = copy.copy(problem)
    changed.geometry, changed.smoothness, changed._insight = geometry, smoothness, Insight(loss)
    return changed


def insight_into(problem: Problem) -> Insight:
    return problem._insight


def auxiliary(problem: Problem, x: PyTree) -> PyTree:
    functions = problem._functions
    return functions.value(x, problem.args)[1] if functions.has_aux else None


def with_array_constants(problem: Problem) -> Problem:
    """A copy whose constants are arrays of the dtype of x0, so that no value recompiles."""
    cast, kind = copy.copy(problem), tree.dtype(problem.x0)
    constants = (problem.smoothness, problem.strong_convexity, problem.geometry)
    cast.smoothness, cast.strong_convexity, cast.geometry = tree.cast_numbers(constants, kind)
    cast._given = None
    return cast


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


def _checked_start(x0: PyTree, geometry: Geometry) -> tuple[PyTree, Geometry]:
    x0 = checks.all_finite("x0", checks.floats("x0", x0))
    if not tree.size(x0):
        raise ValueError("x0 is empty; it needs at least one number.")
    geometry = fixed_at(geometry, x0)
    if isinstance(geometry, Euclidean):
        return x0, geometry
    start = _start(tree.cast_numbers(geometry, tree.dtype(x0)), x0)
    return checks.all_finite("x0, once mapped into the geometry,", start), geometry


@jax.jit
def _start(geometry: Geometry, x0: PyTree) -> PyTree:
    return geometry.start(x0)


def _penalty(geometry: Geometry, x: PyTree) -> Array:
    return geometry.penalty(x)
