"""Restart+SlowDown, around any accelerated method."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxagd._core import checks, tree
from jaxagd._core.node import static
from jaxagd._core.tree import PyTree
from jaxagd._core.weights import Constant, InverseSqrt, OneOf
from jaxagd._methods.accelerated import Accelerated, AcceleratedState
from jaxagd._methods.base import MAX_RESTARTS, NEVER, Method, Setting
from jaxagd.geometry import Geometry


class RestartState(NamedTuple):
    inner: AcceleratedState
    gradient_sum: PyTree  # Σ a_i·g_i over this stage
    noise_sum: Array  # Σ a_i²·E‖η_i‖² over this stage
    slowdowns: Array
    first_length: Array  # the steps in stage 0, once it has ended
    second_length: Array
    # The reset waits for the next step, where it fuses with the arithmetic on the same arrays.
    reset_due: Array

    @property
    def y(self) -> PyTree:
        return self.inner.y


class Restarted(Method):
    inner: Accelerated
    restarts: int = static()
    needs_variance: ClassVar[bool] = True

    @property
    def phases(self) -> int:  # type: ignore[override]
        return self.inner.phases

    def init(self, x0: PyTree, setting: Setting) -> RestartState:
        zero, never = jnp.zeros((), tree.dtype(x0)), jnp.int32(NEVER)
        inner = self.inner.init(x0, setting)
        return RestartState(
            inner, tree.zeros_like(x0), zero, jnp.int32(0), never, never, jnp.asarray(False)
        )

    def _resume(self, state: RestartState, setting: Setting) -> tuple[Accelerated, RestartState]:
        """The method of the current stage, and the state after any reset that is due."""
        kept = (state.inner, state.gradient_sum, state.noise_sum)
        fresh = (self.inner.init(state.y, setting), *tree.zeros_like(kept[1:]))
        inner, gradient_sum, noise_sum = tree.where(state.reset_due, fresh, kept)
        weights = OneOf((self.inner.weights, Constant(), InverseSqrt()), state.slowdowns)
        method = dataclasses.replace(self.inner, weights=weights)
        return method, state._replace(inner=inner, gradient_sum=gradient_sum, noise_sum=noise_sum)

    def query(self, state: RestartState, setting: Setting, phase: int) -> PyTree:
        method, state = self._resume(state, setting)
        return method.query(state.inner, setting, phase)

    def update(
        self, state: RestartState, x: PyTree, gradient: PyTree, setting: Setting, phase: int
    ) -> RestartState:
        method, state = self._resume(state, setting)
        inner = method.update(state.inner, x, gradient, setting, phase)
        if phase < self.phases - 1:
            return state._replace(inner=inner, reset_due=jnp.asarray(False))
        weight = method.weight(state.inner, setting)
        gradient_sum = tree.add_scaled(state.gradient_sum, weight, gradient)
        noise_sum = state.noise_sum + weight**2 * setting.variance
        is_noise = setting.geometry.squared_dual_norm(gradient_sum) <= noise_sum
        fires = is_noise & (noise_sum > 0) & (state.slowdowns < self.restarts)
        stages = (state.slowdowns, state.first_length, state.second_length)
        slowdowns, first, second = lax.cond(
            fires, _next_stage, _same_stage, *tree.varying((stages, inner.count), fires)
        )
        return RestartState(inner, gradient_sum, noise_sum, slowdowns, first, second, fires)

    def check(self, geometry: Geometry, strong_convexity: Any, steps: int | None) -> None:
        self.inner.check(geometry, strong_convexity, steps)

    def without_noise(self) -> Method:
        return self.inner

    def restart_steps(self, state: RestartState) -> Array:
        second = jnp.where(state.slowdowns > 1, state.first_length + state.second_length, NEVER)
        return jnp.stack([state.first_length, second])

    def weight(self, state: RestartState, setting: Setting) -> Array:
        method, state = self._resume(state, setting)
        return method.weight(state.inner, setting)

    def dual_point_and_weight_sum(self, state: RestartState, setting: Setting) -> tuple:
        method, state = self._resume(state, setting)
        return method.dual_point_and_weight_sum(state.inner, setting)


def _next_stage(stages: tuple, length: Array) -> tuple:
    """The slow-downs so far and the first two stages' lengths, once a stage this long has ended."""
    slowdowns, first_length, second_length = stages
    return (
        slowdowns + 1,
        jnp.where(slowdowns == 0, length, first_length),
        jnp.where(slowdowns == 1, length, second_length),
    )


def _same_stage(stages: tuple, length: Array) -> tuple:
    return stages


def with_restarts(method: Accelerated, restarts: int) -> Method:
    restarts = checks.count("restarts", restarts, least=0, most=MAX_RESTARTS)
    return Restarted(method, restarts) if restarts else method
