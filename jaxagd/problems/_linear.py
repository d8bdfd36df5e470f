"""Linear models: least squares, Huber's loss, and logistic regression with two classes or more."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxagd._core import checks
from jaxagd._core.tree import Scalar
from jaxagd.geometry._base import Euclidean, Geometry, or_euclidean
from jaxagd.problems import _spectrum, _table
from jaxagd.problems._gram import Gram
from jaxagd.problems._losses import Huber, Logistic, Loss, Multinomial, Squares
from jaxagd.problems._problem import Insight, Problem, built_in, find_smoothness_later, insight_into
from jaxagd.problems._sparse import Sparse

_STATE_COPIES = 20  # arrays like x, or like its scores, that a solver holds


def _linear_problem(
    loss: type[Loss],
    table: _table.Table,
    y: Any,
    ridge: Any,
    geometry: Geometry | None,
    *constants: Any,
    classes: tuple[int, ...] = (),
) -> Problem:
    (X, weights, _), geometry = table, or_euclidean(geometry)
    (rows, columns), kind = X.shape, X.dtype
    size = _STATE_COPIES * (rows + columns) * int(np.prod(classes)) * kind.itemsize
    _table.check_memory(f"A model of shape {(columns, *classes)} on {rows:,} rows", size)
    y = checks.all_finite("y", _table.cast(y, kind))
    ridge, shortcut, spectrum = _table.checked_ridge(ridge, columns, kind), None, None
    is_tall_and_dense = rows > columns and not isinstance(X, Sparse)
    if loss is Squares and is_tall_and_dense and not checks.is_traced(weights):
        shortcut, spectrum = Gram.of(X, y, ridge, weights)
    low, high = loss.curvature_range
    extras = (weights, *(_table.cast(c, kind) for c in constants))
    args = (X, y, ridge, *(extras if constants or weights is not None else ()))
    args = _on_device(args)

    # The default solver has no use for L, which costs about as much to find as the answer does.
    can_wait = low == 0 and geometry.norm == "l2" and not checks.is_traced(args)
    least, largest = (
        (0, None) if can_wait else _spectrum.extremes(table, geometry, low > 0, spectrum)
    )
    known = (None if largest is None else high * largest + ridge.max(), low * least + ridge.min())
    start, insight = np.zeros((columns, *classes), kind), Insight(shortcut, _optimal_value, loss)
    problem = built_in((loss.value, loss.gradient), start, args, known, geometry, insight)
    if can_wait:
        later = functools.partial(_smoothness, table._replace(X=args[0]), high, float(ridge.max()))
        find_smoothness_later(problem, later)
    return problem


def _smoothness(table: _table.Table, curvature: float, ridge: float) -> float:
    return float(curvature * _spectrum.extremes(table, Euclidean(), wants_least=False)[1] + ridge)


def _on_device(args: tuple) -> tuple:
    def place(part: Any) -> Any:
        # The caller may write to a NumPy array, and a device may share its memory.
        return jax.device_put(np.array(part) if isinstance(part, np.ndarray) else part)

    return tuple(part if checks.is_traced(part) else place(part) for part in args)


def _optimal_value(problem: Problem) -> float:
    from jaxagd.problems import _reference

    return _reference.linear_value(problem)


def row_smoothness(problem: Problem) -> Scalar | None:
    """The largest smoothness of a single row's loss, for a linear model in the l2 norm."""
    loss = insight_into(problem).loss
    if loss is None or problem.geometry.norm != "l2":
        return None
    X, _, _, weights, *_ = (*problem.args, None)
    return loss.curvature_range[1] * _spectrum.largest_row(X, weights)


def least_squares(
    X: ArrayLike,
    y: ArrayLike,
    *,
    ridge: ArrayLike = 0.0,
    geometry: Geometry | None = None,
    sample_weight: ArrayLike | None = None,
) -> Problem:
    """mean((Xw − y)²)/2 + ridge·‖w‖²/2. Its `args` begin with (X, y, ridge).

    Args:
        X: The features, [rows, features]: an array, a DataFrame, or a SciPy or JAX sparse matrix.
        y: The targets.
        ridge: One number, or one for each feature.
        geometry: From `jaxagd.geometry`. None is unconstrained.
        sample_weight: Makes the mean a weighted one. A weight of 0 leaves a row out.

    >>> round(least_squares([[1], [1]], [0, 2]).optimal_value, 6)
    0.5
    """
    y = _table.numbers("y", y)
    return _linear_problem(Squares, _table.checked_table(X, y, sample_weight), y, ridge, geometry)


def huber(
    X: ArrayLike,
    y: ArrayLike,
    *,
    delta: Scalar = 1.0,
    ridge: ArrayLike = 0.0,
    geometry: Geometry | None = None,
    sample_weight: ArrayLike | None = None,
) -> Problem:
    """`least_squares`, but a residual r beyond `delta` costs only delta·(|r| − delta/2).

    >>> ja.solve(huber([[1], [1], [1]], [0, 0, 100])).x.round(4).tolist()
    [0.5]
    """
    y, delta = _table.numbers("y", y), checks.positive("delta", delta)
    table = _table.checked_table(X, y, sample_weight)
    return _linear_problem(Huber, table, y, ridge, geometry, delta)


def logistic(
    X: ArrayLike,
    y: ArrayLike,
    *,
    ridge: ArrayLike = 0.0,
    geometry: Geometry | None = None,
    sample_weight: ArrayLike | None = None,
) -> Problem:
    """The mean log loss + ridge·‖w‖²/2, for y in {0, 1} or {−1, 1}.

    The arguments are those of `least_squares`. Other labels raise an error, or end a run as
    `DIVERGED` if they are traced.

    >>> round(logistic([[1], [1]], [0, 1]).optimal_value, 4)
    0.6931
    """
    y = _table.numbers("y", y)
    table = _table.checked_table(X, y, sample_weight)
    y = checks.all_finite("y", _table.cast(y, table.X.dtype))
    is_binary = ((y == 1) | (y == 0)).all() | ((y == 1) | (y == -1)).all()
    if checks.is_traced(y):
        y = jnp.where(is_binary, y, jnp.nan)
    elif not is_binary:
        labels = np.unique(y).tolist()
        raise ValueError(f"y must hold labels in {{0, 1}} or {{-1, 1}}, but has {labels[:6]}.")
    return _linear_problem(Logistic, table, y, ridge, geometry)


def multinomial(
    X: ArrayLike,
    y: ArrayLike,
    *,
    ridge: ArrayLike = 0.0,
    geometry: Geometry | None = None,
    sample_weight: ArrayLike | None = None,
) -> Problem:
    """The mean cross-entropy of softmax(Xw) + ridge·‖w‖²/2. w is [features, classes].

    The classes are the sorted labels in y, which may be numbers or text. They set the shape of w,
    so y cannot be traced. The other arguments are those of `least_squares`.

    >>> problem = multinomial(jnp.eye(3), ["c", "a", "b"], ridge=0.1)
    >>> ja.solve(problem).x.argmax(axis=1).tolist()
    [2, 0, 1]
    """
    if checks.is_traced(y):
        raise TypeError(
            "y sets the number of classes, so it cannot be traced. Close over it, and choose rows "
            "with sample_weight."
        )
    labels = _table.as_array("y", y)
    if labels.dtype.kind == "f":
        checks.all_finite("y", labels)
    try:
        classes, numbers = np.unique(labels, return_inverse=True)
    except TypeError:
        raise TypeError("y has labels that are missing, or of mixed types.") from None
    if len(classes) < 2:
        raise ValueError(f"y needs at least two classes, but has {classes.tolist()}.")
    table = _table.checked_table(X, numbers, sample_weight)
    return _linear_problem(Multinomial, table, numbers, ridge, geometry, classes=(len(classes),))
