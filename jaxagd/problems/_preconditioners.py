"""Coordinates in which a linear model is well conditioned.

A run in coordinates z, with x = origin + T·z, is the run in the metric H = (T·Tᵀ)⁻¹.
"""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular

from jaxagd._core import tree
from jaxagd._core.devices import replicates_result
from jaxagd._core.node import Node
from jaxagd.geometry._base import Geometry, is_plain
from jaxagd.problems._gram import Gram
from jaxagd.problems._linear_model import LinearModel
from jaxagd.problems._problem import Problem
from jaxagd.problems._sparse import Sparse
from jaxagd.problems._table import dot, times, transposed_times, weighted

# Set by hand, on logistic fits. Those take three times as long if the sketch has every row.
_MOST_DENSE_COLUMNS = 512
_SKETCH_ROWS_PER_COLUMN = 10
_LEAST_SKETCH_ROWS = 1000
_WIDE_SHARE = 0.01


class Evaluation(NamedTuple):
    """A point in new coordinates, and what one pass over the data tells of it."""

    x: Array
    loss: Array
    gradient: Array
    plain_gradient: Array  # in the model's own coordinates


class Preconditioner(Node):
    """A change of variables. It holds no data of the model's, so a loop can carry it cheaply."""

    def to_x(self, z: Array) -> Array:
        raise NotImplementedError

    def start(self, x: Array) -> Array:
        """The coordinates of the point at which it was made."""
        return jnp.zeros_like(x)

    def shortest(self) -> Array:
        """The least move in x for a unit move in a coordinate."""
        raise NotImplementedError

    def pulled_back(self, gradient: Array) -> Array:
        raise NotImplementedError

    def geometry(self, model: Problem) -> Geometry:
        return model.geometry

    def gap_bound(self, model: Any, x: Array) -> Array | float:
        """A certificate that holds even where the gradient in x is lost to rounding."""
        return jnp.inf

    def loss(self, model: Problem, z: Array) -> Array:
        return model.loss(self.to_x(z))

    def gradient(self, model: Problem, z: Array) -> Array:
        return self.pulled_back(model.gradient(self.to_x(z)))


@jax.tree_util.register_pytree_node_class
class Preconditioned(Problem):
    """A linear model in the coordinates of a preconditioner."""

    _TRACED = (*Problem._TRACED, "model", "preconditioner")

    def __init__(self, model: Any, preconditioner: Preconditioner) -> None:
        vars(self).update({name: getattr(model, name) for name in Problem._TRACED})
        self.model, self.preconditioner = model, preconditioner
        self.geometry = preconditioner.geometry(model)
        self.smoothness = getattr(preconditioner, "smoothness", None)

    def loss(self, x: Array, args: tuple | None = None) -> Array:
        return self.preconditioner.loss(self.model, x)

    def gradient(self, x: Array, args: tuple | None = None) -> Array:
        return self.preconditioner.gradient(self.model, x)

    def evaluate(self, z: Array) -> Evaluation:
        loss, gradient = self.model.terms.value_and_gradient(self.preconditioner.to_x(z))
        return Evaluation(z, loss, self.preconditioner.pulled_back(gradient), gradient)


class Rescaled(Preconditioner):
    """A diagonal metric, which keeps a box or an l1 penalty as simple as it was."""

    scale: Array  # Powers of two, so that bounds and zeros come back exactly.
    smoothness: Array | None = None  # in these coordinates, where it is cheap to know

    def to_x(self, z: Array) -> Array:
        return self.scale * z

    def start(self, x: Array) -> Array:
        return x / self.scale

    def shortest(self) -> Array:
        return self.scale.min()

    def pulled_back(self, gradient: Array) -> Array:
        return self.scale * gradient

    def geometry(self, model: Problem) -> Geometry:
        if is_plain(model.geometry):
            return model.geometry
        return model.geometry.in_scaled_coordinates(self.scale, model.x0)


class Whitened(Preconditioner):
    origin: Array
    transform: Array

    def to_x(self, z: Array) -> Array:
        return self.origin + dot(self.transform, z)

    def shortest(self) -> Array:
        lengths = jnp.linalg.norm(self.transform, axis=0)
        return jnp.min(
            lengths, where=lengths > 0, initial=jnp.maximum(lengths.max(), lengths.max() == 0)
        )

    def pulled_back(self, gradient: Array) -> Array:
        return dot(self.transform.T, gradient)


class Orthonormal(Whitened):
    """For least squares, from the SVD of the data, which has the square root of its condition."""

    basis: Array  # The residual, with the ridge's rows, is `residual` + basis·z.
    residual: Array
    condition: Array  # infinite if a direction was left out
    smoothness: ClassVar[float] = 1.0

    def loss(self, model: Problem, z: Array) -> Array:
        return tree.squared_norm(self.residual + dot(self.basis, z)) / 2

    def gradient(self, model: Problem, z: Array) -> Array:
        return dot(self.residual + dot(self.basis, z), self.basis)

    @replicates_result
    def gap_bound(self, model: Any, x: Array) -> Array:
        gram = model.gram
        residual, eps = _residual(gram, x), 4 * jnp.finfo(x.dtype).eps
        terms = jnp.linalg.norm(dot(jnp.abs(gram.factor), jnp.abs(x)) + jnp.abs(gram.target))
        rounding = eps * (terms + self.condition * jnp.linalg.norm(residual))
        bound = (jnp.linalg.norm(dot(residual, self.basis)) + rounding) ** 2 / 2
        return jnp.where(jnp.isfinite(self.condition), bound, jnp.inf)


def can_precondition(problem: Problem) -> bool:
    geometry = problem.geometry
    is_separable = geometry.is_separable_by_coordinate and geometry.norm == "l2"
    return is_separable and isinstance(problem, LinearModel)


def has_fixed_curvature(model: Any) -> bool:
    return model.terms.loss.is_squared_error


def has_continuous_curvature(model: Any) -> bool:
    """It jumps at a bound, and in a loss such as Huber's."""
    return is_plain(model.geometry) and model.terms.loss.has_continuous_curvature


def sketch_rows(columns: int) -> int:
    return max(_SKETCH_ROWS_PER_COLUMN * columns, _LEAST_SKETCH_ROWS)


@jax.jit
@replicates_result
def preconditioner_at(model: Any, x: Array) -> Preconditioner:
    terms = model.terms
    X, (rows, columns) = terms.X, terms.X.shape
    ridge = jnp.broadcast_to(terms.ridge, columns)
    is_dense = is_plain(model.geometry) and columns <= min(rows, _MOST_DENSE_COLUMNS)
    if (gram := model.gram) is not None:
        diagonal = jnp.diag(gram.covariance) + ridge
        if is_dense:
            return _orthonormal(gram, x, diagonal)
        scale = _rescaled(diagonal, x).scale
        hessian = scale[:, None] * (gram.covariance + jnp.diag(ridge)) * scale[None]
        largest = jnp.linalg.eigvalsh(hessian)[-1]
        return Rescaled(scale, jnp.where(largest > 0, largest, 1))
    shares = terms.row_curvatures(x)
    diagonal = transposed_times(X, shares, squared=True) + ridge
    if is_dense:
        return Whitened(x, _inverse_root(X, shares, ridge, diagonal))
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
    return Rescaled(scale.reshape(-1, *[1] * (x.ndim - 1)))


def _residual(gram: Gram, x: Array) -> Array:
    return jnp.concatenate([times(gram.factor, x) - gram.target, jnp.sqrt(gram.ridge) * x])


def _orthonormal(gram: Gram, x: Array, diagonal: Array) -> Orthonormal:
    scale = _inverse_lengths(diagonal)
    ridge_rows = jnp.diag(jnp.broadcast_to(jnp.sqrt(gram.ridge), x.shape))
    left, values, right = jnp.linalg.svd(jnp.vstack([gram.factor, ridge_rows]) * scale[None], False)
    kept = values > 16 * jnp.finfo(x.dtype).eps * values[0]
    transform = scale[:, None] * right.T * jnp.where(kept, tree.ratio(1, values), 0)[None]
    condition = jnp.where(kept.all(), values[0] / values[-1], jnp.inf)
    return Orthonormal(x, transform, jnp.where(kept[None], left, 0), _residual(gram, x), condition)


def _hessian(X: Any, shares: Array, scale: Array) -> Array:
    rows = (X.toarray() if isinstance(X, Sparse) else X) * jnp.sqrt(shares)[:, None] * scale[None]
    return dot(rows.T, rows)


def _sketch(X: Any, index: Array, shares: Array, scale: Array) -> Array:
    """Under vmap a CPU takes these in turn, which keeps each one's rows in its cache."""
    return _hessian(X[index], shares, scale)


def _inverse_root(X: Any, shares: Array, ridge: Array, diagonal: Array) -> Array:
    """T, with T·Tᵀ near the inverse of Xᵀ·diag(shares)·X + ridge."""
    scale = _inverse_lengths(diagonal)
    size = sketch_rows(X.shape[1])
    if size < len(X):
        # Rows are taken at even steps of their weight in the scaled Hessian, so none that holds
        # much of a direction is missed.
        importance = weighted(shares, times(X, scale**2, squared=True))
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
