"""The data of a linear model, dense or sparse: checking it, and multiplying by it."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxagd._core import checks, devices, machine, tree
from jaxagd.problems import _sparse
from jaxagd.problems._sparse import Sparse

_COPIES = 3  # of X, while a problem is set up


class Centred(NamedTuple):
    """A SciPy sparse matrix less `shift` in every row, which would be dense if it were formed."""

    matrix: Any
    shift: np.ndarray


class Table(NamedTuple):
    """Arrays of one float dtype, on the host unless they are traced or were given on a device."""

    X: Any  # an array, or a `Sparse`
    weights: Any  # with a mean of 1, or None
    host: Centred | None  # a sparse X for SciPy, unless it is traced


@devices.replicates_result
def dot(left: Any, right: Any) -> Array:
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def times(X: Any, w: Array, squared: bool = False) -> Array:
    """X·w. With w on the left, a batch of runs comes out first and needs no transpose."""
    if isinstance(X, Sparse):
        return X.times(w, squared)
    if squared:
        X = _squares(X)
    return jnp.tensordot(w, X, (0, 1), precision=lax.Precision.HIGHEST).T


def transposed_times(X: Any, r: Any, squared: bool = False) -> Array:
    if isinstance(X, Sparse):
        return X.transposed_times(r, squared)
    return dot(r.T, _squares(X) if squared else X).T


def _squares(X: Array) -> Array:
    """An infinite square would turn a weight of zero into NaN."""
    return jnp.minimum(X * X, jnp.finfo(X.dtype).max)


def weighted(weights: Any, rows: Array) -> Array:
    """Each row times its weight. A row of weight zero counts for nothing, even if it overflowed."""
    if weights is None:
        return rows
    weights = by_row(weights, rows)
    return weights * jnp.where((weights == 0) & ~jnp.isfinite(rows), 0, rows)


def by_row(numbers: Any, rows: Array) -> Array:
    """One number, or one for each row, in a shape that broadcasts against the rows."""
    return jnp.expand_dims(numbers, range(1, rows.ndim)) if jnp.ndim(numbers) == 1 else numbers


def as_array(name: str, value: Any) -> Any:
    """One array, without a copy where it is one already."""
    value = checks.unwrapped(name, value)
    try:
        return jnp.asarray(value) if devices.is_off_host(value) else np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths.") from None


def numbers(name: str, value: Any) -> Any:
    array = as_array(name, value)
    if array.dtype.kind == "c":
        raise TypeError("X and y must be real, not complex.")
    if array.dtype.kind in "OUSMm":
        raise TypeError(f"{name} must hold only numbers and arrays, got {value!r:.60}.")
    return array


def cast(array: Any, kind: np.dtype) -> Any:
    return array.astype(kind) if devices.is_off_host(array) else np.asarray(array, kind)


def checked_table(X: Any, y: Any, sample_weight: Any) -> Table:
    """`y`, an array, gives the dtype if X holds whole numbers."""
    X, shift = X if isinstance(X, Centred) else (X, None)
    is_sparse = _sparse.is_sparse(X)
    X = X if is_sparse else numbers("X", X)
    if len(X.shape) != 2 or 0 in X.shape:
        raise ValueError(f"X must be a table of shape (rows, features), got {X.shape}.")
    if y.shape[:1] != X.shape[:1]:
        raise ValueError(
            f"y must have shape {X.shape[:1]}, as X has {X.shape[0]} rows; got {y.shape}."
        )
    if X.dtype.kind == "c":
        raise TypeError("X and y must be real, not complex.")
    floating = [part.dtype for part in (X, y) if jnp.issubdtype(part.dtype, jnp.floating)]
    kind = tree.dtype(np.zeros((), floating[0])) if floating else jnp.result_type(float)
    entries = (X.nnz if hasattr(X, "nnz") else X.data.size) * 2 if is_sparse else X.size
    if is_sparse or not devices.is_off_host(X):
        size = kind.itemsize * (_COPIES * entries + 20 * sum(X.shape))
        check_memory(f"X, of shape {X.shape},", size)
    weights = _checked_weights(sample_weight, X.shape[0], kind)
    if not is_sparse:
        return Table(checks.all_finite("X", cast(X, kind)), weights, None)
    laid_out, host = _checked_sparse(X, shift, kind)
    return Table(laid_out, weights, host)


def check_memory(what: str, size: float) -> None:
    machine.check_memory(what, size, "Use a sparse matrix, float32, or less data.")


def _checked_sparse(X: Any, shift: Any, kind: np.dtype) -> tuple[Sparse, Centred | None]:
    from scipy import sparse

    if not hasattr(X, "tocsr"):
        values, rows, columns = _sparse.coordinates(X)
        if tree.is_traced((values, rows, columns)):
            return _sparse.from_traced(values.astype(kind), rows, columns, X.shape), None
        X = sparse.coo_array((cast(values, kind), (np.asarray(rows), np.asarray(columns))), X.shape)
    host = sparse.csr_array(X, dtype=kind, copy=True)
    host.sum_duplicates()
    if not np.isfinite(host.data).all():
        place = np.flatnonzero(~np.isfinite(host.data))[0]
        index = [int(np.searchsorted(host.indptr, place, "right")) - 1, int(host.indices[place])]
        raise ValueError(f"X must be finite (no NaN or infinity), but is not at index {index}.")
    laid_out = _sparse.from_scipy(host)
    if shift is None:
        return laid_out, Centred(host, np.zeros(host.shape[1]))
    return dataclasses.replace(laid_out, shift=cast(shift, kind)), Centred(host, shift)


def _checked_weights(weights: Any, rows: int, kind: np.dtype) -> Any:
    if weights is None:
        return None
    weights = cast(numbers("sample_weight", weights), kind)
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight must have shape {(rows,)}, got {weights.shape}.")
    weights = checks.non_negative_entries("sample_weight", weights)
    has_weight = weights.any()
    if not tree.is_traced(has_weight) and not devices.on_host(has_weight):
        raise ValueError("sample_weight is all zeros. Give at least one row some weight.")
    weights = weights / weights.max()  # The sum could overflow.
    return weights / weights.mean()


def checked_ridge(ridge: Any, columns: int, kind: np.dtype) -> Any:
    ridge = as_array("ridge", ridge) if isinstance(ridge, list | tuple) or np.ndim(ridge) else ridge
    if not np.ndim(ridge):
        return cast(checks.non_negative("ridge", ridge), kind)
    if ridge.shape != (columns,):
        raise ValueError(f"ridge must be one number or {columns}, got shape {ridge.shape}.")
    return cast(checks.non_negative_entries("ridge", ridge), kind)
