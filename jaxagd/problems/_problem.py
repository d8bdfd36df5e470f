"""The description of a problem."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import checks, devices, tree
from jaxagd._core.tracing import jax_internals, vectorized
from jaxagd._core.tracing.snapshot import calls_on_other_shapes
from jaxagd._core.tree import PyTree, Scalar
from jaxagd.geometry._base import Geometry, has_euclidean_prox, is_plain, or_euclidean
from jaxagd.noise._sampled import row_count
from jaxagd.problems._functions import Functions
from jaxagd.problems._models import with_settings_fixed
from jaxagd.problems._sparse import Sparse

_NOT_TRACED = ("_found", "_padded", "_find_smoothness")  # caches


class GradientRounding(NamedTuple):
    """The error of a linear model's computed gradient, whose terms may cancel."""

    lengths: Array  # of the columns
    per_prediction: Any
    constant: Any

    def at(self, x: Array) -> Array:
        """A bound for each entry."""
        lengths = self.lengths.reshape(-1, *[1] * (x.ndim - 1))
        size = jnp.sum(lengths * jnp.abs(x), 0, keepdims=True)
        return lengths * (self.per_prediction * size + self.constant)


@jax.tree_util.register_pytree_node_class
class Problem:
    """Minimise `fun(x, *args)`, plus the geometry's penalty, over the geometry's set.

    A problem means its data as they are when it is built, whether they come through `args` or
    `fun` captures them. New arrays of the same shapes do not recompile.

    Args:
        fun: A smooth convex function that returns a scalar.
        x0: The start: any pytree, such as a Flax NNX module or an Equinox model. All its numbers
            are trained. It sets the dtype, and is projected if it is infeasible.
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

    _TRACED: ClassVar[tuple[str, ...]] = (
        "x0",
        "args",
        "smoothness",
        "strong_convexity",
        "geometry",
        "_functions",
        "_given",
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
        self._replace_functions(fun, self.grad)

    @property
    def grad(self) -> Callable[..., PyTree] | None:
        """The gradient function, if one was given."""
        return None if self._functions.is_autodiff else self._functions.snapshot.function(1)

    @grad.setter
    def grad(self, grad: Callable[..., PyTree] | None) -> None:
        self._replace_functions(self.fun, grad)

    def _replace_functions(self, fun: Any, grad: Any) -> None:
        self._functions = Functions.of(fun, grad, self._functions.has_aux, self.x0, self.args)

    @property
    def optimal_value(self) -> Any:
        """f*, or None if it is neither given nor known to a built-in problem."""
        if "_found" not in vars(self):
            can_find = has_euclidean_prox(self.geometry)
            with jax_internals.outside_transformations():  # It may first be read under jit.
                self._found = self._find_optimal_value() if can_find else None
        return self._given if self._found is None else self._found

    def _inputs(self) -> tuple[PyTree, PyTree]:
        return self.args, self.x0  # The start has been projected.

    def _find_optimal_value(self) -> float | None:
        return None

    def value(self, x: PyTree) -> Array:
        """The objective at a feasible x, with any penalty."""
        loss = self.loss(x)
        return (
            loss + tree.like(self.geometry.penalty(x), loss) if self.geometry.has_penalty else loss
        )

    def loss(self, x: PyTree, args: tuple | None = None) -> Array:
        """`fun` at x, without the penalty, on the problem's own `args` unless others are given."""
        value = self._functions.value(x, self.args if args is None else args)[0]
        return jnp.asarray(value).astype(tree.dtype(x))

    def gradient(self, x: PyTree, args: tuple | None = None) -> PyTree:
        """The exact gradient of `fun`, on the problem's own `args` unless others are given."""
        return self._functions.gradient(x, self.args if args is None else args)

    def rows(self, index: Array) -> tuple:
        """`args` with only these rows: those of every array that is as long as the first."""
        return take_rows(self.args, index, count=row_count(self))

    def largest_row_smoothness(self) -> Scalar | None:
        """The largest L of a single row's loss, which variance reduction uses, or None."""
        return None

    def rounding_of_gradient(self) -> GradientRounding | None:
        """What certificates allow for the rounding in `gradient`. None takes it as exact."""
        return None

    def lower_bound_of_loss(self) -> float | None:
        """A number that `fun` never goes below, which gives a lasso its certificate, or None."""
        return None

    def __new__(cls, *_: Any, **__: Any) -> "Problem":
        """Every subclass is a pytree. Its author may have registered it, so this waits till now."""
        with contextlib.suppress(ValueError):
            jax.tree_util.register_pytree_node_class(cls)
        return super().__new__(cls)

    def tree_flatten(self) -> tuple[list, tuple]:
        """What a subclass adds is traced if it holds real numbers or arrays, and static if not."""
        added = {n: v for n, v in vars(self).items() if n not in (*self._TRACED, *_NOT_TRACED)}
        fixed = tuple((name, value) for name, value in added.items() if not _is_data(value))
        traced = {name: value for name, value in added.items() if _is_data(value)}
        return [traced, *(getattr(self, name) for name in self._TRACED)], fixed

    @classmethod
    def tree_unflatten(cls, fixed: tuple, children: list) -> "Problem":
        problem = object.__new__(cls)
        vars(problem).update(
            zip(cls._TRACED, children[1:], strict=True), **children[0], **dict(fixed)
        )
        return problem

    def __copy__(self) -> "Problem":
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        return copied

    def __getstate__(self) -> dict:
        """Snapshots are taken again on unpickling."""
        return vars(self) | {"_functions": (self.fun, self.grad, self._functions.has_aux)}

    def __setstate__(self, state: dict) -> None:
        if released := state.pop("_insight", None):  # See _released/pickles.py.
            return released.restore(self, state)
        vars(self).update(state)
        self.geometry = self.geometry.with_functions_traced_at(self.x0)
        self._restore_functions(state["_functions"])

    def _restore_functions(self, stored: Any) -> None:
        self._functions = Functions.of(*stored, x0=self.x0, args=self.args)  # type: ignore[misc]

    def __repr__(self) -> str:
        name = getattr(self.fun, "__name__", self.fun)
        return (
            f"Problem({name}, x0 of shape {checks.shapes(self.x0)}, smoothness={self.smoothness}, "
            f"strong_convexity={self.strong_convexity}, geometry={self.geometry})"
        )


@devices.replicates_result
def take_rows(arrays: PyTree, index: Array, *, count: int) -> PyTree:
    """These rows of every array that has `count` of them."""

    def is_sparse(node: Any) -> bool:
        return isinstance(node, Sparse)

    def take(leaf: Any) -> Any:
        if np.shape(leaf)[:1] != (count,):
            return leaf
        return leaf[index] if is_sparse(leaf) else jnp.asarray(leaf)[index]

    return jax.tree.map(take, arrays, is_leaf=is_sparse)


def _is_data(value: Any) -> bool:
    return not any(isinstance(a, int | str) or callable(a) for a in jax.tree.leaves(value))


def without_smoothness(problem: Problem) -> Problem:
    changed = copy.copy(problem)
    changed.smoothness = None
    return changed


def inputs_of(problem: Problem) -> tuple[PyTree, PyTree]:
    """The data as the user gave it, and what was computed from it on this machine."""
    return problem._inputs()


def functions_of(problem: Problem) -> PyTree:
    """The objective, the geometry, and whatever a subclass adds."""
    return problem._functions, problem.geometry, problem.tree_flatten()[0][0]


def stated_optimal_value(problem: Problem) -> Any:
    return problem._given


def with_optimal_value(problem: Problem, stated: Any) -> Problem:
    changed = copy.copy(problem)
    changed._given = stated
    return changed


def has_gradient(problem: Problem) -> bool:
    """Whether there is one from the user or from autodiff. Some noise models need none."""
    functions = problem._functions
    return not functions.is_autodiff or functions.snapshot.is_traced(1)


def traced_for_calls(problem: Problem, caller: Callable, *arguments: PyTree) -> Problem:
    """With its functions traced on the other shapes that `caller(problem, *arguments)` uses."""
    functions = problem._functions
    if not functions.snapshot.is_traced() or not (calls := _calls((problem, *arguments), caller)):
        return problem
    changed = copy.copy(problem)
    changed._functions = dataclasses.replace(
        functions, snapshot=functions.snapshot.traced_for(calls)
    )
    return changed


@devices.cached_by_signature
def _calls(arguments: tuple, caller: Callable) -> tuple:
    return calls_on_other_shapes(caller, *arguments)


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
    constants = strong_convexity, smoothness
    if vectorized.is_known(constants) and not vectorized.holds(np.less_equal, *constants):
        raise ValueError(
            f"strong_convexity ({strong_convexity}) cannot exceed smoothness ({smoothness})."
        )
    return smoothness, strong_convexity


def _checked_start(x0: PyTree, geometry: Geometry) -> tuple[PyTree, Geometry]:
    x0 = checks.all_finite("x0", checks.floats("x0", with_settings_fixed(x0)))
    if not tree.size(x0):
        raise ValueError("x0 is empty; it needs at least one number.")
    geometry = geometry.with_functions_traced_at(x0)
    if is_plain(geometry):
        return x0, geometry
    start = _start(tree.cast_numbers(geometry, tree.dtype(x0)), x0)
    return checks.all_finite("x0, once mapped into the geometry,", start), geometry


@jax.jit
def _start(geometry: Geometry, x0: PyTree) -> PyTree:
    return geometry.start(x0)


def _penalty(geometry: Geometry, x: PyTree) -> Array:
    return geometry.penalty(x)
