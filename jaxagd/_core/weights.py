"""The sequences a_k, in units of μ/L, so that the paper's condition reads a_k² ≤ A_k."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core.node import Node, static
from jaxagd._core.tracing.snapshot import StaticFunction
from jaxagd._core.tree import Scalar

_CHECKED_STEPS = 10_000


class Weight(NamedTuple):
    value: Array  # a_k
    total: Array  # A_k

    @property
    def share(self) -> Array:
        """θ_k = a_k / A_k."""
        return self.value / self.total


class Weights(Node):
    def at(self, k: Array, previous_total: Array, horizon: Scalar | None) -> Weight:
        """The weight of step k, which counts from 1 and is a float."""
        raise NotImplementedError


class Linear(Weights):
    def at(self, k: Array, previous_total: Array, horizon: Scalar | None) -> Weight:
        # A running sum would drift in float32.
        return Weight((k + 1) / 2, k * (k + 3) / 4)


class Nesterov(Weights):
    def at(self, k: Array, previous_total: Array, horizon: Scalar | None) -> Weight:
        value = (1 + jnp.sqrt(1 + 4 * previous_total)) / 2
        return Weight(value, previous_total + value)


class Constant(Weights):
    def at(self, k: Array, previous_total: Array, horizon: Scalar | None) -> Weight:
        return Weight(jnp.ones_like(k), k)


class InverseSqrt(Weights):
    def at(self, k: Array, previous_total: Array, horizon: Scalar | None) -> Weight:
        value = jax.lax.rsqrt(k)
        return Weight(value, previous_total + value)


class FixedHorizon(Weights):
    def at(self, k: Array, previous_total: Array, horizon: Scalar | None) -> Weight:
        if horizon is None:
            raise ValueError(
                "weights='fixed_horizon' needs the number of steps K. Pass steps=, or use "
                "weights='constant' and divide the learning rate by sqrt(K)."
            )
        value = jax.lax.rsqrt(jnp.asarray(horizon).astype(k.dtype))
        return Weight(value, k * value)


class Zero(Weights):
    """With no weight on any gradient, AGD queries its last answer, and so is gradient descent."""

    def at(self, k: Array, previous_total: Array, horizon: Scalar | None) -> Weight:
        return Weight(jnp.zeros_like(k), jnp.ones_like(k))


class OneOf(Weights):
    """The option with this number, which may differ between the runs of a batch."""

    options: tuple[Weights, ...]
    number: Scalar

    def at(self, k: Array, previous_total: Array, horizon: Scalar | None) -> Weight:
        options = [weights.at(k, previous_total, horizon) for weights in self.options]
        number = jnp.asarray(self.number, jnp.int32)
        return jax.tree.map(lambda *values: jax.lax.select_n(number, *values), *options)


class FromFunction(Weights):
    fn: Callable[[Array], Scalar] = static()

    def at(self, k: Array, previous_total: Array, horizon: Scalar | None) -> Weight:
        value = jnp.asarray(self.fn(k), k.dtype)
        return Weight(value, previous_total + value)

    def check(self, steps: int) -> None:
        with jax.ensure_compile_time_eval():
            try:
                values = jax.vmap(self.fn)(jnp.arange(1.0, steps + 1))
            except jax.errors.JAXTypeError as error:
                message = "weights must be traceable: write it with jax.numpy and jnp.where."
                raise TypeError(message) from error
        if jnp.shape(values) != (steps,):
            raise ValueError("weights must return one number for a step k.")
        a = np.asarray(values, np.float64)
        broken = ~(np.isfinite(a) & (a > 0) & (a**2 <= np.cumsum(a) * (1 + 1e-5)))
        if broken.any():
            k = int(broken.argmax())
            raise ValueError(
                f"weights must satisfy a_k > 0 and a_k² ≤ A_k = a_1 + … + a_k, but step {k + 1} "
                f"has a_k = {a[k]:g} and A_k = {a[: k + 1].sum():g}. Use smaller weights."
            )


_NAMED: dict[str, Weights] = {
    "linear": Linear(),
    "nesterov": Nesterov(),
    "constant": Constant(),
    "inverse_sqrt": InverseSqrt(),
    "fixed_horizon": FixedHorizon(),
}


def resolve(weights: str | Callable[[Array], Scalar]) -> Weights:
    if callable(weights):
        FromFunction(weights).check(_CHECKED_STEPS)
        return FromFunction(StaticFunction(weights))
    if not isinstance(weights, str) or weights not in _NAMED:
        raise ValueError(f"weights must be a function or one of {list(_NAMED)}, got {weights!r}.")
    return _NAMED[weights]
