"""Least squares and logistic regression."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxagd._core import checks, tree
from jaxagd.geometry._base import Geometry, or_euclidean
from jaxagd.problems._problem import Insight, Problem, Shortcut


def _dot(left: Any, right: Any) -> Array:
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def _apply(matrix: Array, w: Array) -> Array:
    """matrix @ w. With w on the left, a batch of runs comes out first and needs no transpose."""
    return jnp.tensordot(w, matrix, (0, 1), precision=lax.Precision.HIGHEST)


def _squares_value(w: Array, X: Array, y: Array, ridge: Array) -> Array:
    return (jnp.mean((_apply(X, w) - y) ** 2) + jnp.sum(ridge * w**2)) / 2


def _squares_gradient(w: Array, X: Array, y: Array, ridge: Array) -> Array:
    return _dot(_apply(X, w) - y, X) / len(y) + ridge * w


def _logistic_value(w: Array, X: Array, y: Array, ridge: Array) -> Array:
    margins = jnp.where(y > 0, 1, -1) * _apply(X, w)
    return jnp.mean(jax.nn.softplus(-margins)) + jnp.sum(ridge * w**2) / 2


def _logistic_gradient(w: Array, X: Array, y: Array, ridge: Array) -> Array:
    signs = jnp.where(y > 0, 1, -1)
    return _dot(-signs * jax.nn.sigmoid(-signs * _apply(X, w)), X) / len(y) + ridge * w


class Gram(Shortcut):
    """Tall least squares at a cost that does not depend on the number of rows."""

    covariance: Array
    moment: Array
    # The loss is ‖factor·w − target‖²/2. From the covariance it would cancel near a good fit.
    factor: Array
    target: Array
    ridge: Array

    @classmethod
    def of(cls, X: Any, y: Any, ridge: Any) -> "Gram":
        stacked: Any
        dot: Callable[[Any, Any], Any]
        if checks.is_traced((X, y)):
            # QR has no derivative at a rank-deficient X, so traced data keeps its rows.
            stacked, dot = jnp.column_stack([X, y]), _dot
        else:
            stacked = np.linalg.qr(np.column_stack([X, y]).astype(np.float64), mode="r")
            dot = np.matmul
        factor, target = stacked[:, :-1] / len(y) ** 0.5, stacked[:, -1] / len(y) ** 0.5
        parts = (dot(factor.T, factor), dot(target, factor), factor, target, ridge)
        return cls(*(jnp.asarray(part.astype(X.dtype)) for part in parts))

    def value(self, x: Array) -> Array:
        residual = _apply(self.factor, x) - self.target
        return (jnp.sum(residual**2) + jnp.sum(self.ridge * x**2)) / 2

    def gradient(self, x: Array) -> Array:
        return _dot(x, self.covariance) - self.moment + self.ridge * x


def _checked_data(X: Any, y: Any, ridge: Any) -> tuple[Any, Any, Any]:
    """Arrays of one float dtype, on the host unless they are traced."""
    X, y = checks.arrays("X", _stacked("X", X)), checks.arrays("y", _stacked("y", y))
    if jnp.ndim(X) != 2 or 0 in X.shape:
        raise ValueError(f"X must be a table of shape (rows, features), got {jnp.shape(X)}.")
    if jnp.shape(y) != X.shape[:1]:
        raise ValueError(
            f"y must have shape {X.shape[:1]}, as X has {len(X)} rows; got {jnp.shape(y)}."
        )
    if jnp.iscomplexobj(X) or jnp.iscomplexobj(y):
        raise TypeError("X and y must be real, not complex.")
    floating = [part for part in (X, y) if jnp.issubdtype(part.dtype, jnp.floating)]
    kind = tree.dtype(floating[0]) if floating else jnp.result_type(float)
    X, y, ridge = (
        part.astype(kind) if checks.is_traced(part) else np.asarray(part, kind)
        for part in (X, y, _checked_ridge(ridge, X.shape[1]))
    )
    return checks.all_finite("X", X), checks.all_finite("y", y), ridge


def _checked_ridge(ridge: Any, columns: int) -> Any:
    ridge = _stacked("ridge", ridge)
    if not np.ndim(ridge):
        return checks.non_negative("ridge", ridge)
    if ridge.shape != (columns,):
        raise ValueError(f"ridge must be one number or {columns}, got shape {ridge.shape}.")
    return checks.non_negative_entries("ridge", ridge)


def _stacked(name: str, value: Any) -> Any:
    if hasattr(value, "toarray"):
        raise TypeError("Sparse matrices are not supported. Pass X.toarray().")
    if not isinstance(value, list | tuple):
        return value
    try:
        return jnp.asarray(value) if checks.is_traced(value) else np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths.") from None


def _curvature(X: Any, geometry: Geometry) -> tuple[Any, Any]:
    """The extremes of XᵀX/rows: the least in the l2 norm, the largest in the geometry's."""
    rows, columns = X.shape
    xp: Any = jnp if checks.is_traced(X) else np
    dot: Callable[[Any, Any], Any] = _dot if xp is jnp else np.matmul
    rounding = 8 * float(np.finfo(X.dtype).eps)
    X = lax.stop_gradient(X) if xp is jnp else X.astype(np.float64)
    spectrum = xp.linalg.eigvalsh((dot(X.T, X) if rows >= columns else dot(X, X.T)) / rows)
    # Certificates divide by the least eigenvalue, so rounding must not inflate it.
    least = xp.maximum(spectrum[0] - rounding * spectrum[-1], 0) if rows >= columns else 0.0
    largest = xp.max(xp.mean(X**2, axis=0)) if geometry.norm == "l1" else spectrum[-1]
    return least, xp.where(largest > 0, largest, 1)


def _linear_problem(
    functions: tuple[Callable, Callable],
    data: tuple[Any, Any, Any],
    geometry: Geometry | None,
    loss_curvature: tuple[float, float],
    insight: Insight,
) -> Problem:
    X, _, ridge = data
    geometry = or_euclidean(geometry)
    least, largest = _curvature(X, geometry)
    problem = Problem(
        functions[0],
        np.zeros(X.shape[1], X.dtype),
        args=tuple(map(jnp.asarray, data)),
        grad=functions[1],
        smoothness=None if geometry.norm == "custom" else loss_curvature[1] * largest + ridge.max(),
        strong_convexity=loss_curvature[0] * least + ridge.min(),
        geometry=geometry,
    )
    problem._insight = insight
    return problem


def _squares_optimum(problem: Problem) -> float:
    from jaxagd.problems import _reference

    return _reference.ridge_value(problem.args, problem.geometry)


def _logistic_optimum(problem: Problem) -> float:
    from jaxagd.problems import _reference

    return _reference.logistic_value(problem.args, problem.geometry, problem.x0)


def least_squares(
    X: ArrayLike, y: ArrayLike, *, ridge: ArrayLike = 0.0, geometry: Geometry | None = None
) -> Problem:
    """mean((Xw − y)²)/2 + ridge·‖w‖²/2. Its `args` are (X, y, ridge).

    `ridge` may also hold a weight for each feature.

    >>> round(least_squares([[1], [1]], [0, 2]).optimal_value, 6)
    0.5
    """
    data = _checked_data(X, y, ridge)
    rows, columns = data[0].shape
    insight = Insight(Gram.of(*data) if rows > columns else None, _squares_optimum, True)
    return _linear_problem((_squares_value, _squares_gradient), data, geometry, (1, 1), insight)


def logistic(
    X: ArrayLike, y: ArrayLike, *, ridge: ArrayLike = 0.0, geometry: Geometry | None = None
) -> Problem:
    """The mean log loss + ridge·‖w‖²/2, for y in {0, 1} or {−1, 1}. Its `args` are (X, y, ridge).

    >>> round(logistic([[1], [1]], [0, 1]).optimal_value, 4)
    0.6931
    """
    data = _checked_data(X, y, ridge)
    if not checks.is_traced(data[1]):
        labels = np.unique(data[1]).tolist()
        if not (set(labels) <= {0, 1} or set(labels) <= {-1, 1}):
            raise ValueError(f"y must hold labels in {{0, 1}} or {{-1, 1}}, but has {labels[:6]}.")
    functions, insight = (
        (_logistic_value, _logistic_gradient),
        Insight(None, _logistic_optimum, True),
    )
    return _linear_problem(functions, data, geometry, (0, 0.25), insight)
