"""What AGD, AXGD and AGD+ share: the weights, the dual point and the query point."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxagd._core import tree
from jaxagd._core.tree import PyTree
from jaxagd._core.weights import FromFunction, Weight, Weights
from jaxagd._methods.base import Method, Setting
from jaxagd.geometry import Geometry

_MOST_CHECKED_STEPS = 10**7


class AcceleratedState(NamedTuple):
    """The query point x_k follows from these, so it is not stored."""

    y: PyTree
    dual: PyTree  # z_k, as the geometry stores it
    count: Array  # type: ignore[assignment]
    total_weight: Array  # A_k

    def advanced(self, y: PyTree, dual: PyTree, weight: Weight) -> "AcceleratedState":
        return AcceleratedState(y, dual, optax.safe_increment(self.count), weight.total)


class Step(NamedTuple):
    """What is known at step k, once its gradient has come."""

    previous_y: PyTree
    x: PyTree
    gradient: PyTree
    dual: PyTree  # z_k
    share: Array  # θ_k


class Accelerated(Method):
    weights: Weights

    def init(self, x0: PyTree, setting: Setting) -> AcceleratedState:
        dual = setting.geometry.to_dual(x0)
        return AcceleratedState(x0, dual, jnp.int32(0), jnp.zeros((), tree.dtype(x0)))

    def next_weight(self, state: AcceleratedState, setting: Setting) -> Weight:
        k = state.count.astype(state.total_weight.dtype) + 1
        return self.weights.at(k, state.total_weight, setting.horizon)

    def query(self, state: AcceleratedState, setting: Setting, phase: int) -> PyTree:
        share = self.next_weight(state, setting).share
        return tree.mix(state.y, setting.geometry.to_primal(state.dual), share)

    def update(
        self, state: AcceleratedState, x: PyTree, gradient: PyTree, setting: Setting, phase: int
    ) -> AcceleratedState:
        weight, dual = self.next_weight(state, setting), self.dual_step(state, gradient, setting)
        step = Step(state.y, x, gradient, dual, weight.share)
        return state.advanced(self.answer(step, setting), dual, weight)

    def answer(self, step: Step, setting: Setting) -> PyTree:
        """y_k, which is all that tells AGD from AGD+."""
        raise NotImplementedError

    def dual_point_and_weight_sum(
        self, state: AcceleratedState, setting: Setting
    ) -> tuple[PyTree, Array]:
        return state.dual, state.total_weight

    def dual_step(self, state: AcceleratedState, gradient: PyTree, setting: Setting) -> PyTree:
        """z_{k−1} − a_k·gradient."""
        step = self.weight(state, setting) * setting.step_size
        return setting.geometry.advance(state.dual, gradient, step)

    def weight(self, state: AcceleratedState, setting: Setting) -> Array:
        return self.next_weight(state, setting).value

    def check(self, geometry: Geometry, strong_convexity: Any, steps: int | None) -> None:
        if isinstance(self.weights, FromFunction) and steps:
            self.weights.check(min(steps, _MOST_CHECKED_STEPS))
