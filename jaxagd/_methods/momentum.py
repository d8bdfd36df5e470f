"""What `auto` is on exact gradients: AGD with adaptive restarts."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxagd._core import tree
from jaxagd._core.tree import PyTree
from jaxagd._methods.base import Method, Setting


class Momentum(NamedTuple):
    y: PyTree
    dual: PyTree
    gain: Array  # a_k, and 1/θ_k


class RestartedMomentum(Method):
    """AGD that starts afresh when it moves uphill (O'Donoghue and Candès, 2015)."""

    ends_with_prox: ClassVar[bool] = True

    def init(self, x0: PyTree, setting: Setting) -> Momentum:
        return Momentum(x0, setting.geometry.to_dual(x0), jnp.ones((), tree.dtype(x0)))

    def query(self, state: Momentum, setting: Setting, phase: int) -> PyTree:
        share = 1 / jnp.maximum(state.gain, 1)
        return tree.mix(state.y, setting.geometry.to_primal(state.dual), share)

    def accelerate(
        self, state: Momentum, x: PyTree, gradient: PyTree, setting: Setting
    ) -> tuple[Momentum, Array]:
        """The next state, and the slope along its move, times the step size."""
        geometry, step = setting.geometry, setting.step_size
        dual = geometry.advance(state.dual, gradient, state.gain * step)
        if geometry.norm == "l2":
            y = geometry.descend(x, gradient, jnp.minimum(state.gain, 1) * step)
            push = tree.sub(x, y)
        else:  # A mirror map has no gradient step, so take that of AGD+.
            y = self.query(state._replace(dual=dual), setting, 0)
            push = tree.scale(step, gradient)
        return Momentum(y, dual, state.gain + 0.5), tree.dot(push, tree.sub(y, state.y))

    def update(
        self, state: Momentum, x: PyTree, gradient: PyTree, setting: Setting, phase: int
    ) -> Momentum:
        new, climb = self.accelerate(state, x, gradient, setting)
        return tree.where(climb > 0, self.init(new.y, setting), new)

    def weight(self, state: Momentum, setting: Setting) -> Array:
        return state.gain

    def dual_point_and_weight_sum(self, state: Momentum, setting: Setting) -> tuple:
        return state.dual, None
