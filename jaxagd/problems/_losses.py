"""The losses of linear models. Each is written for one row."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core.node import Node, static
from jaxagd._core.tracing.snapshot import Snapshot
from jaxagd._core.tree import Scalar

# A share of the mean, so that flat rows leave the preconditioner invertible. It was set by hand,
# and benchmarks/auto/constants.py checks it.
_LEAST_CURVATURE = 1e-3


class Loss(Node):
    """A loss for `linear_model` that says more of itself than a plain function can.

    A subclass defines `__call__`, and its fields are traced. The built-in losses are subclasses.
    """

    prediction_shape: ClassVar[tuple[int, ...]] = ()
    """The shape of one row's prediction, and so of one feature's weights."""
    is_squared_error: ClassVar[bool] = False
    """Whether it is (prediction − target)²/2, for which a tall table shrinks to a square one."""
    is_non_negative: ClassVar[bool] = False
    """Whether it is never below 0, which gives an `l1_penalty` its certificate."""
    has_continuous_curvature: ClassVar[bool] = False
    """Whether its second derivative has no jumps, so that `solve` needs no line search."""

    def __call__(self, prediction: Array, target: Array) -> Array:
        """One row's loss, which must be convex in the prediction."""
        raise NotImplementedError

    def slope(self, prediction: Array, target: Array) -> Array:
        """The derivative with respect to the prediction. By default, from autodiff."""
        return jax.grad(self)(prediction, target)

    def row_curvatures(self, predictions: Array, targets: Array) -> Array:
        """A positive number for each of many rows, from which the preconditioner is built."""
        matrices = jax.vmap(jax.jacrev(self.slope))(predictions, targets)
        size = int(np.prod(self.prediction_shape))
        own = jnp.maximum(jnp.trace(matrices.reshape(-1, size, size), 0, 1, 2) / size, 0)
        return jnp.where(own.mean() > 0, jnp.maximum(own, _LEAST_CURVATURE * own.mean()), 1)


class FunctionLoss(Loss):
    functions: Snapshot  # the loss, then its slope

    @classmethod
    def of(cls, function: Callable, kind: np.dtype, target_shape: tuple[int, ...]) -> Loss:
        row = (jax.ShapeDtypeStruct((), kind), jax.ShapeDtypeStruct(target_shape, kind))
        functions = Snapshot.live(function).traced(*row)
        check_output(functions.output_shapes())
        return cls(functions.beside(functools.partial(_slope, function)).traced(*row))

    def __call__(self, prediction: Array, target: Array) -> Array:
        return self.functions(prediction, target)

    def slope(self, prediction: Array, target: Array) -> Array:
        return self.functions(prediction, target, which=1)


def _slope(function: Callable, prediction: Array, target: Array) -> Array:
    return jax.grad(function)(prediction, target)


def check_output(output: Any) -> None:
    if getattr(output, "shape", None) != () or not jnp.issubdtype(output.dtype, jnp.floating):
        raise ValueError(f"loss(prediction, target) must return one row's loss, got {output}.")


class Squares(Loss):
    is_squared_error: ClassVar[bool] = True
    is_non_negative: ClassVar[bool] = True
    has_continuous_curvature: ClassVar[bool] = True

    def __call__(self, prediction: Array, target: Array) -> Array:
        return (prediction - target) ** 2 / 2

    def slope(self, prediction: Array, target: Array) -> Array:
        return prediction - target

    def row_curvatures(self, predictions: Array, targets: Array) -> Array:
        return jnp.ones_like(predictions)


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
    is_non_negative: ClassVar[bool] = True
    has_continuous_curvature: ClassVar[bool] = True

    def __call__(self, prediction: Array, target: Array) -> Array:
        return _softplus(-_signs(target) * prediction)

    def slope(self, prediction: Array, target: Array) -> Array:
        signs = -_signs(target)
        return signs * jax.nn.sigmoid(signs * prediction)

    def row_curvatures(self, predictions: Array, targets: Array) -> Array:
        rarer = jax.nn.sigmoid(-jnp.abs(predictions))
        return rarer * (1 - rarer)


class Huber(Loss):
    delta: Scalar
    is_non_negative: ClassVar[bool] = True

    def __call__(self, prediction: Array, target: Array) -> Array:
        slope = self.slope(prediction, target)
        return slope * (prediction - target - slope / 2)

    def slope(self, prediction: Array, target: Array) -> Array:
        return jnp.clip(prediction - target, -self.delta, self.delta)

    def row_curvatures(self, predictions: Array, targets: Array) -> Array:
        """That of the tightest quadratic above the loss, since its own may be 0 in every row."""
        return self.delta / jnp.maximum(jnp.abs(predictions - targets), self.delta)


class Multinomial(Loss):
    """A target is the number of its class."""

    classes: int = static()
    is_non_negative: ClassVar[bool] = True
    has_continuous_curvature: ClassVar[bool] = True

    @property
    def prediction_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return (self.classes,)

    def _is_own(self, target: Array) -> Array:
        return target == jnp.arange(self.classes, dtype=target.dtype)

    def __call__(self, prediction: Array, target: Array) -> Array:
        return jax.nn.logsumexp(prediction - jnp.where(self._is_own(target), prediction, 0).sum())

    def slope(self, prediction: Array, target: Array) -> Array:
        return jax.nn.softmax(prediction) - self._is_own(target).astype(prediction.dtype)

    def row_curvatures(self, predictions: Array, targets: Array) -> Array:
        """The classes share a metric, which keeps their weights summing to zero."""
        shares = jax.nn.softmax(predictions, axis=1)
        return jnp.sum(shares * (1 - shares), axis=1) / (self.classes - 1)
