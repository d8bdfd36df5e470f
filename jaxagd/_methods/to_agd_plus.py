"""AGD+ with the step that is best in theory for a known horizon."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxagd._core import tree
from jaxagd._core.tree import PyTree
from jaxagd._core.weights import Linear
from jaxagd._methods.accelerated import Accelerated, AcceleratedState
from jaxagd._methods.agd_plus import AgdPlus
from jaxagd._methods.base import Method, Setting


class CappedState(NamedTuple):
    inner: AcceleratedState
    max_step_size: Array

    @property
    def y(self) -> PyTree:
        return self.inner.y


def extent(x0: PyTree, setting: Setting) -> Array:
    """Ω: the largest divergence on a bounded set, and 1 without one."""
    bound = jnp.asarray(setting.geometry.max_divergence(x0), tree.dtype(x0))
    return jnp.where(jnp.isfinite(bound), bound, 1)


def weighted_noise(x0: PyTree, setting: Setting) -> Array:
    """Σ b_i²·E‖η_i‖² over the horizon, with b_i = (i + 1)/2, and E‖η‖² = 1 if it is unknown."""
    kind = tree.dtype(x0)
    variance = 1.0 if setting.variance is None else setting.variance
    if setting.variance_decay is None:
        last = jnp.asarray(setting.horizon).astype(kind) + 1
        return variance * (last * (last + 1) * (2 * last + 1) / 6 - 1) / 4

    def add_term(index: Array, total: Array) -> Array:
        i = index.astype(kind) + 1
        return total + (i + 1) ** 2 / 4 * i**-setting.variance_decay

    return variance * lax.fori_loop(jnp.int32(0), setting.horizon, add_term, jnp.zeros((), kind))


class ToAgdPlus(Method):
    inner: Accelerated

    def init(self, x0: PyTree, setting: Setting) -> CappedState:
        return self.capped(x0, setting, extent(x0, setting), weighted_noise(x0, setting))

    def capped(self, x0: PyTree, setting: Setting, room: Array, noise: Array) -> CappedState:
        cap = jnp.where(noise > 0, jnp.sqrt(tree.ratio(room, noise)), jnp.inf)
        return CappedState(self.inner.init(x0, setting), cap)

    def _step_size(self, state: CappedState, setting: Setting) -> Array:
        return jnp.minimum(setting.step_size, state.max_step_size)

    def query(self, state: CappedState, setting: Setting, phase: int) -> PyTree:
        return self.inner.query(state.inner, setting, phase)

    def update(
        self, state: CappedState, x: PyTree, gradient: PyTree, setting: Setting, phase: int
    ) -> CappedState:
        capped = setting._replace(step_size=self._step_size(state, setting))
        return state._replace(inner=self.inner.update(state.inner, x, gradient, capped, phase))

    def without_noise(self) -> Method:
        return self.inner

    def weight(self, state: CappedState, setting: Setting) -> Array:
        shrinkage = tree.ratio(self._step_size(state, setting), setting.step_size)
        return shrinkage * self.inner.weight(state.inner, setting)


def to_agd_plus() -> Method:
    """TO-AGD+: `agd_plus` with L replaced by max(L, √(Σ b_i²·E‖η_i‖²/Ω)), b_i = (i + 1)/2.

    The sum runs over all planned steps, so the early iterates depend on `steps`. Ω is the largest
    Bregman divergence on a bounded set and 1 without one. If the noise model does not state its
    variance, E‖η‖² is taken as 1.
    """
    return ToAgdPlus(AgdPlus(Linear()))
