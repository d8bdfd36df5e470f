"""Coordinates in which a built-in linear model is well conditioned.

A run in coordinates z, with x = origin + T·z, is the run in the metric H = (T·Tᵀ)⁻¹.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular

from jaxagd._core import tree
from jaxagd.geometry._base import Euclidean, Geometry
from jaxagd.geometry._box import Box
from jaxagd.geometry._l1_penalty import L1Penalty
from jaxagd.problems._gram import Gram
from jaxagd.problems._losses import Squares
from jaxagd.problems._problem import Problem, Shortcut, insight_into, restated
from jaxagd.problems._sparse import Sparse
from jaxagd.problems._table import dot, times, transposed_times

_MOST_DENSE_COLUMNS = 512
_SKETCH_ROWS_PER_COLUMN = 10
_LEAST_SKETCH_ROWS = 1000
_WIDE_SHARE = 0.01


class Evaluation(NamedTuple):
    """A point in a frame, and what one pass over the data tells of it."""

    x: Array
    loss: Array
    gradient: Array
    plain_gradient: Array  # in the problem's own coordinates


class Frame(Shortcut):
    """The loss of `problem` in these coordinates. `problem` is None while a loop carries it."""

    problem: Any

    def to_x(self, z: Array) -> Array:
        raise NotImplementedError

    def start(self, x: Array) -> Array:
        """The coordinates of the point at which the frame was made."""
        return jnp.zeros_like(x)

    def shortest(self) -> Array:
        """The least move in x for a unit move in a coordinate."""
        raise NotImplementedError

    def geometry(self) -> Geometry:
        return Euclidean()

    def gap_bound(self, x: Array) -> Array | float:
        """A certificate that holds even where the gradient in x is lost to rounding."""
        return jnp.inf

    def value(self, x: Array) -> Array:
        return self.problem.loss(self.to_x(x))

    def gradient(self, x: Array) -> Array:
        return self._pulled_back(self.problem.gradient(self.to_x(x)))

    def evaluate(self, z: Array) -> Evaluation:
        problem, x = self.problem, self.to_x(z)
        loss, gradient = insight_into(problem).loss.value_and_gradient(x, *problem.args)
        return Evaluation(z, loss, self._pulled_back(gradient), gradient)

    def _pulled_back(self, gradient: Array) -> Array:
        raise NotImplementedError

    def view(self, problem: Problem) -> Problem:
        bound = dataclasses.replace(self, problem=problem)
        return restated(problem, bound, bound.geometry(), getattr(self, "smoothness", None))


class Rescaled(Frame):
    """A diagonal metric, which keeps a box or an l1 penalty as simple as it was."""

    scale: Array  # Powers of two, so that bounds and zeros come back exactly.
    smoothness: Array | None = None  # in these coordinates, where it is cheap to know

    def to_x(self, z: Array) -> Array:
        return self.scale * z

    def start(self, x: Array) -> Array:
        return x / self.scale

    def shortest(self) -> Array:
        return self.scale.min()

    def _pulled_back(self, gradient: Array) -> Array:
        return self.scale * gradient

    def geometry(self) -> Geometry:
        geometry, x0 = self.problem.geometry, self.problem.x0
        if isinstance(geometry, Box):
            return Box(*(limit / self.scale for limit in geometry.limits(x0)))
        if isinstance(geometry, L1Penalty):
            return L1Penalty(geometry.weights(x0) * self.scale)
        return geometry


class Whitened(Frame):
    origin: Array
    transform: Array

    def to_x(self, z: Array) -> Array:
        return self.origin + dot(self.transform, z)

    def shortest(self) -> Array:
        lengths = jnp.linalg.norm(self.transform, axis=0)
        return jnp.min(
            lengths, where=lengths > 0, initial=jnp.maximum(lengths.max(), lengths.max() == 0)
        )

    def _pulled_back(self, gradient: Array) -> Array:
        return dot(self.transform.T, gradient)


class Orthonormal(Whitened):
    """For least squares, from the SVD of the data, which has the square root of its condition."""

    basis: Array  # The residual, with the ridge's rows, is `residual` + basis·z.
    residual: Array
    condition: Array  # infinite if a direction was left out
    smoothness: ClassVar[float] = 1.0

    def value(self, x: Array) -> Array:
        return tree.squared_norm(self.residual + dot(self.basis, x)) / 2

    def gradient(self, x: Array) -> Array:
        return dot(self.residual + dot(self.basis, x), self.basis)

    def gap_bound(self, x: Array) -> Array:
        gram = insight_into(self.problem).shortcut
        assert isinstance(gram, Gram)
        residual, eps = _residual(gram, x), 4 * jnp.finfo(x.dtype).eps
        terms = jnp.linalg.norm(dot(jnp.abs(gram.factor), jnp.abs(x)) + jnp.abs(gram.target))
        rounding = eps * (terms + self.condition * jnp.linalg.norm(residual))
        bound = (jnp.linalg.norm(dot(residual, self.basis)) + rounding) ** 2 / 2
        return jnp.where(jnp.isfinite(self.condition), bound, jnp.inf)


def has_frames(problem: Problem) -> bool:
    is_separable = isinstance(problem.geometry, Euclidean | Box | L1Penalty)
    return is_separable and insight_into(problem).loss is not None


def is_fixed(problem: Problem) -> bool:
    """Whether the curvature is the same everywhere."""
    return insight_into(problem).loss is Squares


def frame_at(problem: Problem, x: Array) -> Frame:
    X, y, ridge, weights, *constants = (*problem.args, None)
    (rows, columns), insight = X.shape, insight_into(problem)
    ridge = jnp.broadcast_to(ridge, columns)
    is_dense = isinstance(problem.geometry, Euclidean) and columns <= min(rows, _MOST_DENSE_COLUMNS)
    if isinstance(gram := insight.shortcut, Gram):
        diagonal = jnp.diag(gram.covariance) + ridge
        if is_dense:
            return _orthonormal(gram, x, diagonal)
        scale = _rescaled(diagonal, x).scale
        hessian = scale[:, None] * (gram.covariance + jnp.diag(ridge)) * scale
        largest = jnp.linalg.eigvalsh(hessian)[-1]
        return Rescaled(None, scale, jnp.where(largest > 0, largest, 1))
    shares = insight.loss.curvature(times(X, x), y, *constants[:1]) / rows
    shares = shares if weights is None else shares * weights
    diagonal = transposed_times(X, shares, squared=True) + ridge
    if is_dense:
        return Whitened(None, x, _inverse_root(X, shares, ridge, diagonal))
    if rows < columns:
        # Most directions then have only the ridge's curvature, which the data's must not swamp.
        # With no ridge, equal scales lead to the shortest of the many minimisers.
        diagonal = jnp.where(ridge.any(), tree.mix(ridge, diagonal, _WIDE_SHARE), diagonal.max())
    return _rescaled(diagonal, x)


def _inverse_lengths(diagonal: Array) -> Array:
    return lax.rsqrt(
        jnp.where(diagonal > 0, diagonal, jnp.where(diagonal.max() > 0, diagonal.max(), 1))
    )


def _rescaled(diagonal: Array, x: Array) -> Rescaled:
    # The offset keeps rounding from splitting standardised columns, whose scales are all near 1.
    exponents = jnp.frexp(_inverse_lengths(diagonal) / math.sqrt(2))[1]
    scale = jnp.ldexp(jnp.ones_like(diagonal), exponents)
    return Rescaled(None, scale.reshape(-1, *[1] * (x.ndim - 1)))


def _residual(gram: Gram, x: Array) -> Array:
    return jnp.concatenate([times(gram.factor, x) - gram.target, jnp.sqrt(gram.ridge) * x])


def _orthonormal(gram: Gram, x: Array, diagonal: Array) -> Orthonormal:
    scale = _inverse_lengths(diagonal)
    ridge_rows = jnp.diag(jnp.broadcast_to(jnp.sqrt(gram.ridge), x.shape))
    left, values, right = jnp.linalg.svd(jnp.vstack([gram.factor, ridge_rows]) * scale, False)
    kept = values > 16 * jnp.finfo(x.dtype).eps * values[0]
    transform = scale[:, None] * right.T * jnp.where(kept, tree.ratio(1, values), 0)
    condition = jnp.where(kept.all(), values[0] / values[-1], jnp.inf)
    return Orthonormal(None, x, transform, jnp.where(kept, left, 0), _residual(gram, x), condition)


def _hessian(X: Any, shares: Array, scale: Array) -> Array:
    rows = (X.toarray() if isinstance(X, Sparse) else X) * scale * jnp.sqrt(shares)[:, None]
    return dot(rows.T, rows)


def _sketch(X: Any, index: Array, shares: Array, scale: Array) -> Array:
    """Under vmap a CPU takes these in turn, which keeps each one's rows in its cache."""
    return _hessian(X[index], shares, scale)


def _inverse_root(X: Any, shares: Array, ridge: Array, diagonal: Array) -> Array:
    """T, with T·Tᵀ near the inverse of Xᵀ·diag(shares)·X + ridge."""
    scale = _inverse_lengths(diagonal)
    size = max(_SKETCH_ROWS_PER_COLUMN * X.shape[1], _LEAST_SKETCH_ROWS)
    if size < len(X):
        # Rows are taken at even steps of their weight in the scaled Hessian, so none that holds
        # much of a direction is missed.
        importance = shares * times(X, scale**2, squared=True)
        totals = jnp.cumsum(importance)
        marks = (jnp.arange(size, dtype=totals.dtype) + 0.5) * (totals[-1] / size)
        index = jnp.minimum(jnp.searchsorted(totals, marks), len(X) - 1)
        shares = tree.ratio(shares[index] * totals[-1], size * importance[index])
        hessian = lax.platform_dependent(
            X, index, shares, scale, cpu=sequential_vmap(_sketch), default=_sketch
        )
    else:
        hessian = _hessian(X, shares, scale)
    # The damping keeps rounding from carrying x along directions that the data leaves free.
    damping = float(jnp.finfo(hessian.dtype).eps) ** 0.6
    unseen = jnp.where(jnp.diag(hessian) == 0, 1, ridge * scale**2)
    root = jnp.linalg.cholesky(hessian + jnp.diag(unseen + damping))
    identity = jnp.eye(len(scale), dtype=scale.dtype)
    transform = solve_triangular(root, identity, lower=True).T
    return scale[:, None] * jnp.where(jnp.isfinite(transform).all(), transform, identity)
