"""Lan's accelerated stochastic approximation, of which AGD+ is the lazy counterpart."""

import jax.numpy as jnp
from jax import Array

from jaxagd._core.tree import PyTree, Scalar
from jaxagd._core.weights import Weight, Weights
from jaxagd._methods.accelerated import AcceleratedState
from jaxagd._methods.agd_plus import AgdPlus
from jaxagd._methods.base import Method, Setting
from jaxagd._methods.to_agd_plus import CappedState, ToAgdPlus, extent, horizon


class LanWeights(Weights):
    def at(self, k: Array, previous_total: Array, horizon: Scalar | None) -> Weight:
        return Weight((k + 1) / 2, (k + 1) ** 2 / 4)


class Greedy(AgdPlus):
    """Steps from the last projected point, where AGD+ steps from the sum of all gradients."""

    def dual_step(self, state: AcceleratedState, gradient: PyTree, setting: Setting) -> PyTree:
        projected = setting.geometry.to_dual(setting.geometry.to_primal(state.dual))
        return super().dual_step(state._replace(dual=projected), gradient, setting)


class AcSa(ToAgdPlus):
    def init(self, x0: PyTree, setting: Setting) -> CappedState:
        variance = 1.0 if setting.variance is None else setting.variance
        noise = variance * (horizon(x0, setting) + 2) ** 3
        return self.capped(x0, setting, 6 * extent(x0, setting), noise)

    def _step_size(self, state: CappedState, setting: Setting) -> Array:
        return jnp.minimum(setting.step_size / 2, state.max_step_size)

    def without_noise(self) -> Method:
        return self


def ac_sa() -> Method:
    """AC-SA (Lan, 2012), as a baseline.

    It mixes with θ_k = 2/(k + 1) and takes mirror steps of γ·(k + 1)/2, where
    γ = min(1/(2L), √(6Ω/((steps + 2)³·E‖η‖²))). Ω and unknown noise are as in `to_agd_plus`.
    """
    return AcSa(Greedy(LanWeights()))
