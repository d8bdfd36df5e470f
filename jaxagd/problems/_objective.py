"""A linear model's objective: the weighted mean of a loss over the rows, plus a ridge."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxagd._core.devices import replicates_result
from jaxagd.problems._losses import Loss
from jaxagd.problems._table import by_row, dot, times, transposed_times, weighted


class Terms(NamedTuple):
    X: Any
    y: Array
    ridge: Array
    weights: Array | None  # with a mean of 1
    loss: Loss

    def as_args(self) -> tuple:
        """(X, y, ridge), then the weights and the numbers of the loss if there are any."""
        rest = (self.weights, *jax.tree.leaves(self.loss))
        return (*self[:3], *(rest if self.weights is not None or rest[1:] else ()))

    @replicates_result
    def value(self, w: Array) -> Array:
        return self._value(times(self.X, w), w)

    @replicates_result
    def gradient(self, w: Array) -> Array:
        return self._gradient(times(self.X, w), w)

    @replicates_result
    def value_and_gradient(self, w: Array) -> tuple[Array, Array]:
        """Both from one X·w. XLA does not always see that two sparse products are the same."""
        predictions = times(self.X, w)
        return self._value(predictions, w), self._gradient(predictions, w)

    def row_curvatures(self, w: Array) -> Array:
        """The Hessian is about Xᵀ·diag(these)·X + ridge."""
        predictions = times(self.X, w)
        if self.weights is not None:
            predictions = jnp.where(by_row(self.weights, predictions) == 0, 0, predictions)
        return weighted(self.weights, self.loss.row_curvatures(predictions, self.y)) / len(self.y)

    def _value(self, predictions: Array, w: Array) -> Array:
        losses = jax.vmap(self.loss.__call__)(predictions, self.y).astype(w.dtype)
        return _mean(losses, self.weights) + jnp.sum(_scaled(self.ridge, w**2)) / 2

    def _gradient(self, predictions: Array, w: Array) -> Array:
        slopes = weighted(self.weights, jax.vmap(self.loss.slope)(predictions, self.y))
        return transposed_times(self.X, slopes) / len(self.y) + _scaled(self.ridge, w)


@dataclasses.dataclass(frozen=True)
class LinearObjective:
    """The value or gradient as a function of (w, *args), equal for losses of equal structure."""

    structure: Any
    is_gradient: bool = False

    def terms(self, X: Any, y: Any, ridge: Any, weights: Any = None, *numbers: Any) -> Terms:
        return Terms(X, y, ridge, weights, self.structure.unflatten(numbers))

    def __call__(self, w: Array, *args: Any) -> Array:
        terms, w = self.terms(*args), jnp.asarray(w)
        return terms.gradient(w) if self.is_gradient else terms.value(w)


def _mean(losses: Array, weights: Any) -> Array:
    """On a CPU, the losses take several times as long when they are fused into a sum."""
    if losses.dtype != jnp.float64:  # A product adds in sequence, which float32 cannot afford.
        return jnp.mean(weighted(weights, losses))
    return dot(weighted(weights, losses), jnp.ones_like(losses)) / len(losses)


def _scaled(factors: Any, rows: Array) -> Array:
    return by_row(factors, rows) * rows
