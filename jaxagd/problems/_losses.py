"""The losses of linear models. Each maps the scores X·w and the targets to a value for each row."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxagd.problems._table import dot, times, transposed_times


class Loss:
    """`value` and `gradient` take (w, X, y, ridge), then any weights and constants."""

    curvature_range: ClassVar[tuple[float, float]]

    @staticmethod
    def each(scores: Array, y: Array, *constants: Array) -> Array:
        raise NotImplementedError

    @staticmethod
    def slope(scores: Array, y: Array, *constants: Array) -> Array:
        raise NotImplementedError

    @staticmethod
    def curvature(scores: Array, y: Array, *constants: Array) -> Array:
        """A number for each row, from which to build a metric."""
        raise NotImplementedError

    @classmethod
    def value(cls, w: Array, X: Any, *rest: Any) -> Array:
        return cls._value(times(X, w), w, *rest)

    @classmethod
    def gradient(cls, w: Array, X: Any, *rest: Any) -> Array:
        return cls._gradient(times(X, w), w, X, *rest)

    @classmethod
    def value_and_gradient(cls, w: Array, X: Any, *rest: Any) -> tuple[Array, Array]:
        """Both from one X·w. XLA does not always see that two sparse products are the same."""
        scores = times(X, w)
        return cls._value(scores, w, *rest), cls._gradient(scores, w, X, *rest)

    @classmethod
    def _value(
        cls, scores: Array, w: Array, y: Array, ridge: Array, weights: Any = None, *constants: Array
    ) -> Array:
        losses = cls.each(scores, y, *constants)
        return _mean(losses, weights) + jnp.sum(_scaled(ridge, w**2)) / 2

    @classmethod
    def _gradient(
        cls,
        scores: Array,
        w: Array,
        X: Any,
        y: Array,
        ridge: Array,
        weights: Any = None,
        *constants: Array,
    ) -> Array:
        slopes = _scaled(weights, cls.slope(scores, y, *constants))
        return transposed_times(X, slopes) / len(y) + _scaled(ridge, w)


def _mean(losses: Array, weights: Any) -> Array:
    """On a CPU, the losses take several times as long when they are fused into a sum."""
    if losses.dtype != jnp.float64:  # A product adds in sequence, which float32 cannot afford.
        return jnp.mean(_scaled(weights, losses))
    return dot(losses, jnp.ones_like(losses) if weights is None else weights) / len(losses)


def _scaled(factors: Any, rows: Array) -> Array:
    return rows if factors is None else (factors * rows.T).T


class Squares(Loss):
    curvature_range = (1, 1)

    @staticmethod
    def each(scores: Array, y: Array, *constants: Array) -> Array:
        return (scores - y) ** 2 / 2

    @staticmethod
    def slope(scores: Array, y: Array, *constants: Array) -> Array:
        return scores - y

    @staticmethod
    def curvature(scores: Array, y: Array, *constants: Array) -> Array:
        return jnp.ones_like(scores)


def _signs(y: Array) -> Array:
    return jnp.where(y > 0, 1, -1) + 0 * y  # NaN marks a traced label that was refused.


@jax.custom_jvp
def _softplus(z: Array) -> Array:
    """`jax.nn.softplus` to rounding, and three times as fast: XLA does not vectorise a float64 log.

    log(1 + e) = 2·artanh(s) for s = e/(2 + e) ≤ 1/3, so each term of the series gains a factor 9.
    """
    if z.dtype != jnp.float64:
        return jax.nn.softplus(z)
    small = jnp.exp(-jnp.abs(z))
    s = small / (2 + small)
    series = functools.reduce(lambda total, k: total * s**2 + 2 / k, range(33, 0, -2), 0 * s)
    return jnp.maximum(z, 0) + s * series


_softplus.defjvps(lambda change, _, z: change * jax.nn.sigmoid(z))


class Logistic(Loss):
    curvature_range = (0, 0.25)

    @staticmethod
    def each(scores: Array, y: Array, *constants: Array) -> Array:
        return _softplus(-_signs(y) * scores)

    @staticmethod
    def slope(scores: Array, y: Array, *constants: Array) -> Array:
        return -_signs(y) * jax.nn.sigmoid(-_signs(y) * scores)

    @staticmethod
    def curvature(scores: Array, y: Array, *constants: Array) -> Array:
        rarer = jax.nn.sigmoid(-jnp.abs(scores))
        return rarer * (1 - rarer)


class Huber(Loss):
    curvature_range = (0, 1)

    @staticmethod
    def each(scores: Array, y: Array, *constants: Array) -> Array:
        slope = Huber.slope(scores, y, *constants)
        return slope * (scores - y - slope / 2)

    @staticmethod
    def slope(scores: Array, y: Array, *constants: Array) -> Array:
        return jnp.clip(scores - y, -constants[0], constants[0])

    @staticmethod
    def curvature(scores: Array, y: Array, *constants: Array) -> Array:
        """That of the tightest quadratic above the loss, since its own may be 0 in every row."""
        return constants[0] / jnp.maximum(jnp.abs(scores - y), constants[0])


class Multinomial(Loss):
    """y holds the number of each row's class."""

    curvature_range = (0, 0.5)

    @staticmethod
    def each(scores: Array, y: Array, *constants: Array) -> Array:
        own = jnp.sum(jnp.where(_is_own(scores, y), scores, 0), axis=1, keepdims=True)
        return jax.nn.logsumexp(scores - own, axis=1)

    @staticmethod
    def slope(scores: Array, y: Array, *constants: Array) -> Array:
        return jax.nn.softmax(scores, axis=1) - _is_own(scores, y).astype(scores.dtype)

    @staticmethod
    def curvature(scores: Array, y: Array, *constants: Array) -> Array:
        """The classes share a metric, which keeps their weights summing to zero."""
        shares = jax.nn.softmax(scores, axis=1)
        return jnp.sum(shares * (1 - shares), axis=1) / (scores.shape[1] - 1)


def _is_own(scores: Array, y: Array) -> Array:
    return y[:, None] == jnp.arange(scores.shape[1], dtype=y.dtype)
