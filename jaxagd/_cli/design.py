"""A table's features, dense or sparse, as a model sees them."""

from typing import Any, NamedTuple

import numpy as np

from jaxagd.problems._table import Centred

EPS = float(np.finfo(float).eps)
_MOST_DENSE_CELLS = 2**20  # A small sparse table is quicker dense.
_MOST_STUDIED = (2**25, 2000)  # cells and columns


class Design(NamedTuple):
    """The matrix less `shift` in every row. Only a sparse one keeps a shift."""

    matrix: Any
    shift: np.ndarray
    rounding: np.ndarray  # of each column's entries, as they were read

    @classmethod
    def of(cls, X: Any) -> "Design":
        """A column that varies only by rounding becomes a constant."""
        if not isinstance(X, np.ndarray) and X.shape[0] * X.shape[1] <= _MOST_DENSE_CELLS:
            X = X.toarray()
        design = cls(X, np.zeros(X.shape[1]), np.zeros(X.shape[1]))
        low, high = design.extremes()
        rounding = EPS * np.maximum(high, -low)
        if design.is_dense:
            X = np.where(high - low <= 8 * rounding, X[0], X)
        return cls(X, design.shift, rounding)

    @property
    def is_dense(self) -> bool:
        return isinstance(self.matrix, np.ndarray)

    def extremes(self) -> list[np.ndarray]:
        bounds = (self.matrix.min(axis=0), self.matrix.max(axis=0))
        return [(b if self.is_dense else b.toarray().ravel()) - self.shift for b in bounds]

    def means(self) -> np.ndarray:
        low, high = self.extremes()
        return np.where(low == high, low, self.matrix.mean(axis=0) - self.shift)

    def lengths(self) -> np.ndarray:
        """The root mean square of each column."""
        low, high = self.extremes()
        unit = np.where(
            (low == 0) & (high == 0), 1, np.maximum(high, -low)
        )  # Squares can overflow.
        matrix, shift, _ = self.scaled(unit)
        squares = (matrix**2).mean(axis=0) - shift * (2 * matrix.mean(axis=0) - shift)
        return np.where(low == high, np.abs(low), unit * np.sqrt(np.maximum(squares, 0)))

    def shifted(self, shift: np.ndarray) -> "Design":
        if self.is_dense:
            return self._replace(matrix=self.matrix - shift)
        return self._replace(shift=self.shift + shift)

    def scaled(self, scale: np.ndarray) -> "Design":
        matrix = self.matrix / scale if self.is_dense else self.matrix.multiply(1 / scale).tocsr()
        return Design(matrix, self.shift / scale, self.rounding / scale)

    def with_constant(self) -> "Design":
        from scipy import sparse

        parts = [self.matrix, np.ones((self.matrix.shape[0], 1))]
        matrix = np.hstack(parts) if self.is_dense else sparse.csr_array(sparse.hstack(parts))
        return Design(matrix, np.append(self.shift, 0), np.append(self.rounding, 0))

    def for_study(self) -> np.ndarray | None:
        """A dense copy, if it is small enough to factorise."""
        rows, columns = self.matrix.shape
        if columns > _MOST_STUDIED[1] or not (self.is_dense or rows * columns <= _MOST_STUDIED[0]):
            return None
        return self.matrix if self.is_dense else self.matrix.toarray() - self.shift

    def without_rounding(self) -> "Design":
        """Columns that are collinear but for rounding become exactly so, or a fit would use it."""
        if not self.is_dense or self.for_study() is None or len(self.matrix) <= len(self.shift):
            return self
        unit = np.where((lengths := self.lengths()) > 0, lengths, 1)
        X, rounding = self.matrix / unit, np.where(lengths > 0, self.rounding / unit, 0)
        values, directions = np.linalg.svd(np.linalg.qr(X, mode="r"))[1:]
        null = directions[values <= len(X) ** 0.5 * np.abs(directions) @ rounding]
        if not len(null):
            return self
        return self._replace(matrix=np.where(lengths > 0, (X - X @ null.T @ null) * unit, 0))

    def for_problem(self, kind: np.dtype) -> Any:
        matrix = self.matrix.astype(kind)
        return Centred(matrix, self.shift) if self.shift.any() else matrix
