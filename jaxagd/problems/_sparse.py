"""Sparse matrices whose products are gathers, since XLA's scatter is slow on a CPU.

Each row is cut into segments of a few entries. A product gathers and adds up each segment, and
only their sums are scattered. The columns are kept in the same way, for the transposed product.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxagd._core import tree
from jaxagd._core.node import Node, Opaque, static

# Set by hand. Segments, and dense products for batches, each save about a fifth of a sparse fit.
_WIDEST_SEGMENT = 8
_DENSE_SPEED_UP = 25  # of a product of matrices over a gather, for each entry


class Segments(Node):
    values: Array  # [segment, width], padded with zeros
    places: Array  # [segment, width]: each entry's column, if the lines are rows
    owners: Array  # [segment]: each segment's line
    lines: int = static()

    def squared(self) -> "Segments":
        largest = jnp.finfo(self.values.dtype).max  # Infinity times a weight of zero is NaN.
        return dataclasses.replace(self, values=jnp.minimum(self.values**2, largest))

    def dense(self, length: int) -> Array:
        zeros = jnp.zeros((self.lines, length), self.values.dtype)
        values = lax.optimization_barrier(self.values)  # XLA takes seconds to fold a constant one.
        return zeros.at[self.owners[:, None], self.places].add(values)


def _gathered(segments: Segments, vectors: Array) -> Array:
    # Written out, the sum is one loop. As a reduction, XLA would store every term first.
    terms = (
        values.reshape(-1, *[1] * (vectors.ndim - 1))
        * vectors.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for values, places in zip(segments.values.T, segments.places.T, strict=True)
    )
    sums = sum(terms, start=next(terms))
    return jax.ops.segment_sum(sums, segments.owners, segments.lines, mode="promise_in_bounds")


def _is_better_dense(segments: Segments, vectors: Array) -> bool:
    """With so many vectors, the dense matrix is about as small as they or their products are."""
    sides, count = (segments.lines, len(vectors)), math.prod(vectors.shape[1:])
    is_full = _DENSE_SPEED_UP * segments.values.size >= math.prod(sides)
    return is_full and count >= max(min(sides) / 2, _DENSE_SPEED_UP)


@custom_vmap
def _side_by_side(segments: Segments, vectors: Array) -> Array:
    if _is_better_dense(segments, vectors):
        dense = segments.dense(len(vectors))  # The transposes undo those of the vmap rule.
        return jnp.tensordot(vectors.T, dense, (-1, 1), precision=lax.Precision.HIGHEST).T
    if len(vectors) <= segments.lines:
        return _gathered(segments, vectors)
    # XLA would fuse whatever made the vectors into the gather, and compute it again for each
    # entry. A branch stops that, where JAX 0.10 drops an optimization barrier too early.
    shape = (segments.lines, *vectors.shape[1:])
    nothing = functools.partial(
        jnp.zeros_like, shape=shape, dtype=jnp.result_type(segments.values, vectors)
    )
    return lax.platform_dependent(
        cpu=lambda: lax.cond(
            segments.owners[0] >= 0,
            lambda: _gathered(segments, vectors),
            lambda: tree.varying(nothing(vectors), segments),
        ),
        default=lambda: _gathered(segments, vectors),
    )


@_side_by_side.def_vmap
def _with_the_batch_last(size: int, is_batched: list, segments: Segments, vectors: Array) -> tuple:
    """Each gather then reads the whole batch from one place."""
    if any(jax.tree.leaves(is_batched[0])):
        axes = jax.tree.map(lambda batched: 0 if batched else None, tuple(is_batched))
        return jax.vmap(_gathered, axes)(segments, vectors), True
    return jnp.moveaxis(_side_by_side(segments, jnp.moveaxis(vectors, 0, -1)), -1, 0), True


@jax.custom_jvp
def _product(segments: Segments, vectors: Array) -> Array:
    return _side_by_side(segments, vectors)


_product.defjvp(lambda primals, tangents: jax.jvp(_gathered, primals, tangents))


class Sparse(Opaque):
    """The matrix of these entries, less `shift` in every row."""

    by_row: Segments
    by_column: Segments | None
    starts: Array | None  # each row's first segment. None if the pattern was traced.
    shift: Array | None
    shape: tuple[int, int] = static()
    longest: int = static()  # the most segments in a row

    @property
    def dtype(self) -> np.dtype:
        return self.by_row.values.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def _columns(self) -> Segments:
        if self.by_column is not None:
            return self.by_column
        values, places, owners = self.by_row.values, self.by_row.places, self.by_row.owners
        rows = jnp.broadcast_to(owners[:, None], places.shape)
        return Segments(values.reshape(-1, 1), rows.reshape(-1, 1), places.ravel(), self.shape[1])

    def times(self, w: Array, squared: bool = False) -> Array:
        """X·w, or that product with every entry of X squared."""
        w = jnp.asarray(w)
        result = _product(self.by_row.squared() if squared else self.by_row, w)
        if self.shift is None:
            return result
        shift = self.shift.reshape(-1, *[1] * (w.ndim - 1))
        if squared:
            return result - 2 * _product(self.by_row, shift * w) + jnp.sum(shift**2 * w, 0)
        return result - jnp.sum(shift * w, 0)

    def transposed_times(self, r: Array, squared: bool = False) -> Array:
        columns = self._columns()
        result = _product(columns.squared() if squared else columns, r)
        if self.shift is None:
            return result
        shift = self.shift.reshape(-1, *[1] * (r.ndim - 1))
        if squared:
            return result - 2 * shift * _product(columns, r) + shift**2 * r.sum(0)
        return result - shift * r.sum(0)

    def __getitem__(self, index: Array) -> "Sparse":
        """Some rows, each padded to the length of the longest."""
        if self.starts is None:
            raise ValueError(
                "Minibatches need the pattern of a sparse X to be known. Close over X, or build "
                "the problem outside jit and pass that in."
            )
        wanted = self.starts[index][:, None] + jnp.arange(self.longest, dtype=jnp.int32)[None]
        exists = wanted < self.starts[index + 1][:, None]
        wanted = jnp.where(exists, wanted, 0).ravel()
        values = jnp.where(exists.reshape(-1, 1), self.by_row.values[wanted], 0)
        owners = jnp.repeat(jnp.arange(len(index), dtype=jnp.int32), self.longest)
        rows = Segments(values, self.by_row.places[wanted], owners, len(index))
        return Sparse(rows, None, None, self.shift, (len(index), self.shape[1]), self.longest)

    def toarray(self) -> Array:
        dense = self.by_row.dense(self.shape[1])
        return dense if self.shift is None else dense - self.shift[None]


def is_sparse(value: Any) -> bool:
    return hasattr(value, "tocsr") or type(value).__name__ in ("BCOO", "BCSR", "COO", "CSR", "CSC")


def coordinates(X: Any) -> tuple[Any, Any, Any]:
    """The values, rows and columns of a JAX sparse matrix."""
    pair: tuple[Any, Any]
    if hasattr(X, "to_bcoo"):
        X = X.to_bcoo()
    if hasattr(X, "indptr"):
        lines = jnp.searchsorted(X.indptr, jnp.arange(len(X.data)), side="right") - 1
        pair = (lines, X.indices) if type(X).__name__ == "CSR" else (X.indices, lines)
    elif hasattr(X, "row"):
        pair = (X.row, X.col)
    else:
        X = X.update_layout(n_batch=0, n_dense=0) if X.n_batch or X.n_dense else X
        indices = X.indices if tree.is_traced(X.indices) else np.asarray(X.indices)
        pair = (indices[:, 0], indices[:, 1])
    xp: Any = jnp if tree.is_traced((X.data, pair)) else np
    # As in JAX, a negative index counts from the end, and padding lies out of bounds.
    signed = (xp.asarray(index).astype(np.int32) for index in pair)
    row, column = (xp.where(i < 0, i + n, i) for i, n in zip(signed, X.shape, strict=True))
    is_entry = (row >= 0) & (row < X.shape[0]) & (column >= 0) & (column < X.shape[1])
    return xp.where(is_entry, X.data, 0), row * is_entry, column * is_entry


def _segments(compressed: Any) -> tuple[Segments, np.ndarray]:
    """From SciPy's CSR or CSC form, with the first segment of each line."""
    lengths = np.diff(compressed.indptr)
    width = int(np.clip(2 ** math.floor(math.log2(max(lengths.mean(), 1))), 1, _WIDEST_SEGMENT))
    counts = -(-lengths // width)
    counts[0] = max(counts[0], 1)  # An empty matrix still needs a segment to gather from.
    index = np.int32 if width * counts.sum() < 2**31 else np.int64
    starts = np.concatenate([[0], np.cumsum(counts)]).astype(index)
    slots = np.repeat(width * starts[:-1] - compressed.indptr[:-1].astype(index), lengths)
    slots += np.arange(len(slots), dtype=index)

    def laid_out(entries: np.ndarray, kind: Any) -> np.ndarray:
        padded = np.zeros(width * starts[-1], kind)
        padded[slots] = entries
        return padded.reshape(-1, width)

    owners = np.repeat(np.arange(len(lengths), dtype=np.int32), counts)
    values = laid_out(compressed.data, compressed.dtype)
    return Segments(values, laid_out(compressed.indices, np.int32), owners, len(lengths)), starts  # type: ignore[arg-type]


def from_scipy(rows: Any) -> Sparse:
    """`rows` is in canonical CSR form."""
    (by_row, starts), (by_column, _) = _segments(rows), _segments(rows.tocsc())
    longest = int(np.diff(starts).max())
    return Sparse(by_row, by_column, starts.astype(np.int32), None, rows.shape, longest)  # type: ignore[arg-type]


def from_traced(values: Array, rows: Any, columns: Any, shape: tuple[int, int]) -> Sparse:
    if tree.is_traced((rows, columns)):
        return Sparse(
            Segments(values[:, None], columns[:, None], rows, shape[0]), None, None, None, shape, 0
        )
    from scipy import sparse

    # Lay out the entries' numbers, from 1, and look their values up.
    order = np.lexsort((columns, rows))
    pointers = np.searchsorted(np.asarray(rows)[order], np.arange(shape[0] + 1))
    pattern = from_scipy(sparse.csr_array((order + 1, np.asarray(columns)[order], pointers), shape))
    table = jnp.concatenate([jnp.zeros(1, values.dtype), values])
    by_row, by_column = (
        dataclasses.replace(part, values=table[part.values])
        for part in (pattern.by_row, pattern._columns())
    )
    return dataclasses.replace(pattern, by_row=by_row, by_column=by_column)
