"""μAGD+, for strongly convex problems."""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxagd._core import checks, tree
from jaxagd._core.node import static
from jaxagd._core.tracing import vectorized
from jaxagd._core.tree import PyTree, Scalar
from jaxagd._methods.base import Method, Setting, require_euclidean
from jaxagd.geometry import Geometry


class MuState(NamedTuple):
    """A_k grows geometrically, so only ratios are kept."""

    y: PyTree
    centre: PyTree  # the point whose projection is v_k
    prox_scale: Array  # A_k / (μ₀ + μ·A_k)
    inverse_total: Array  # 1 / A_k
    power_sum: Array  # Σ j^p / k^p
    count: Array  # type: ignore[assignment]


class MuAgdPlus(Method):
    power: Scalar | None
    power_from_horizon: bool = static(default=False)

    def init(self, x0: PyTree, setting: Setting) -> MuState:
        one = jnp.ones((), tree.dtype(x0))
        # A user's proximal map may not take a scale of exactly 0.
        return MuState(x0, x0, 1e-30 * one, one, 0 * one, jnp.int32(0))

    def _power_sum(self, state: MuState, setting: Setting) -> Array:
        kind = state.power_sum.dtype
        power = self.power
        if self.power_from_horizon:
            power = jnp.log(jnp.asarray(setting.horizon).astype(kind))
        if power is None:
            return jnp.ones_like(state.power_sum)
        k = jnp.maximum(state.count.astype(kind) + 1, 2)
        return state.power_sum + (1 + state.power_sum * jnp.expm1(power * jnp.log1p(-1 / k)))

    def weight(self, state: MuState, setting: Setting) -> Array:
        """θ_k, since a_k itself would overflow."""
        share = jnp.minimum(jnp.sqrt(_conditioning(setting)), 1 / self._power_sum(state, setting))
        return jnp.where(state.count == 0, 1, share)

    def query(self, state: MuState, setting: Setting, phase: int) -> PyTree:
        share = self.weight(state, setting)
        v = setting.geometry.prox(state.centre, state.prox_scale)
        return tree.mix(state.y, v, share / (1 + share))

    def update(
        self, state: MuState, x: PyTree, gradient: PyTree, setting: Setting, phase: int
    ) -> MuState:
        share, conditioning = self.weight(state, setting), _conditioning(setting)
        inverse_total = jnp.where(state.count == 0, 1, state.inverse_total * (1 - share))
        scale = tree.ratio(setting.step_size, (1 - conditioning) * inverse_total + conditioning)
        pull = tree.add_scaled(gradient, setting.strong_convexity, tree.sub(state.centre, x))
        centre = tree.add_scaled(state.centre, -share * scale, pull)
        y = tree.mix(state.y, setting.geometry.prox(centre, scale), share)
        count = optax.safe_increment(state.count)
        return MuState(y, centre, scale, inverse_total, self._power_sum(state, setting), count)

    def dual_point_and_weight_sum(self, state: MuState, setting: Setting) -> tuple:
        """A_k overflows in a long run, and is then infinite."""
        v = setting.geometry.prox(state.centre, state.prox_scale)
        return setting.geometry.to_dual(v), jnp.where(state.count == 0, 0, 1 / state.inverse_total)

    def check(self, geometry: Geometry, strong_convexity: Any, steps: int | None) -> None:
        require_euclidean("mu_agd_plus", geometry, "it uses strong convexity in the l2 norm")
        is_known = vectorized.is_known(strong_convexity)
        if is_known and not vectorized.holds(lambda mu: mu > 0, strong_convexity):
            raise ValueError(
                "mu_agd_plus needs strong_convexity above 0. State it in the Problem, add a ridge, "
                "or use agd_plus or auto."
            )
        if self.power_from_horizon and steps is None:
            raise ValueError("power='log' needs the number of steps K. Pass power=math.log(K).")


def _conditioning(setting: Setting) -> Array:
    return jnp.minimum(setting.strong_convexity * setting.step_size, 1)


def mu_agd_plus(power: Scalar | Literal["log"] | None = None) -> Method:
    """μAGD+, for a μ-strongly convex problem. With θ_k = a_k/A_k and μ₀ = L − μ:

        x_k = (y_{k−1} + θ_k·v_{k−1}) / (1 + θ_k)
        v_k = Proj((μ₀·x₀ + Σ a_i·(μ·x_i − g_i)) / (μ₀ + μ·A_k))
        y_k = (1 − θ_k)·y_{k−1} + θ_k·v_k

    Args:
        power: None gives θ = √(μ/L): linear convergence, down to a noise floor. A number p gives
            a_i = i^p, with θ capped at √(μ/L), and an error that falls like 1/k under noise.
            "log" takes p = log(steps).

    >>> problem = ja.problems.least_squares(jnp.diag(jnp.array([1.0, 5.0])), [1, 5])
    >>> ja.solve(problem, mu_agd_plus(), steps=100).x.round(4).tolist()
    [1.0, 1.0]
    """
    if isinstance(power, str):
        if power != "log":
            raise ValueError(f"power must be None, a number or 'log', got {power!r}.")
        return MuAgdPlus(None, power_from_horizon=True)
    return MuAgdPlus(None if power is None else checks.non_negative("power", power))
