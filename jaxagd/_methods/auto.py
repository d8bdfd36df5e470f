"""The default method: AGD with restarts, averaging, and a gain that the noise holds back."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxagd._core import tree
from jaxagd._core.tree import PyTree
from jaxagd._methods.base import Method, Setting

# Noise alone may carry the iterates this share of the distance travelled. Above 1, the distance
# would feed on its own noise.
_WANDER = 0.65
# How much further the gain may rise where curvature cancels the noise.
_MOST_BOOST = 4.0
_LEAST_FIRST_GAIN = 0.3
_SIGNIFICANCE = 4.0  # standard deviations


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


class Average(NamedTuple):
    """The mean of the gradient steps x − g/L over a window, with weights that rise linearly."""

    target: PyTree
    step_size: Array
    window: Array
    lag: Array  # the mean of a lower bound on f(answer) − f(x)
    walk: Array  # E‖v − answer‖² if noise alone moved v, with nothing to pull it back


class AutoState(NamedTuple):
    y: PyTree
    momentum: Momentum
    average: Average
    origin: PyTree
    steps: Array
    mean_spread: Array  # of ‖v − answer‖²
    mean_walk: Array


class Auto(Method):
    needs_variance: ClassVar[bool] = True
    trusts_variance: ClassVar[bool] = False
    ends_with_prox: ClassVar[bool] = True

    def init(self, x0: PyTree, setting: Setting) -> AutoState:
        zero, momentum = jnp.zeros((), tree.dtype(x0)), RestartedMomentum().init(x0, setting)
        return AutoState(x0, momentum, Average(x0, zero, zero, zero, zero), x0, zero, zero, zero)

    def query(self, state: AutoState, setting: Setting, phase: int) -> PyTree:
        return RestartedMomentum().query(state.momentum, setting, phase)

    def update(
        self, state: AutoState, x: PyTree, gradient: PyTree, setting: Setting, phase: int
    ) -> AutoState:
        geometry, variance, steps = setting.geometry, setting.variance, state.steps + 1
        # The first step sets the scale of distances, so it trusts only the signal in its gradient.
        signal = 1 - tree.ratio(variance, geometry.squared_dual_norm(gradient))
        gain = jnp.where(steps == 1, jnp.maximum(signal, _LEAST_FIRST_GAIN), state.momentum.gain)
        old = state.momentum._replace(gain=gain)
        momentum, climb = RestartedMomentum().accelerate(old, x, gradient, setting)
        average, y = _averaged(state, x, gradient, momentum.y, gain, setting)

        spread = geometry.squared_norm(tree.sub(geometry.to_primal(momentum.dual), y))
        recent = jnp.minimum(4 / steps, 1)
        mean_spread = tree.mix(state.mean_spread, spread, recent)
        mean_walk = tree.mix(state.mean_walk, average.walk, recent)
        boost = jnp.clip(jnp.sqrt(tree.ratio(mean_walk, mean_spread)), 1, _MOST_BOOST)
        reach = _WANDER * boost * jnp.sqrt(geometry.squared_norm(tree.sub(y, state.origin)))
        wander = setting.step_size * jnp.sqrt(variance * steps)
        gain = jnp.where(momentum.gain * wander > reach, tree.ratio(reach, wander), momentum.gain)

        move = tree.squared_norm(tree.sub(momentum.y, old.y))
        climb_noise = setting.step_size * jnp.sqrt(variance / tree.size(x) * move)
        overshot = (climb > _SIGNIFICANCE * climb_noise) & (spread >= 4 * average.walk)
        fresh = self.init(momentum.y, setting)
        y, momentum, average = tree.where(overshot, fresh[:3], (y, momentum, average))
        momentum = momentum._replace(gain=jnp.minimum(momentum.gain, gain))
        return AutoState(y, momentum, average, state.origin, steps, mean_spread, mean_walk)

    def without_noise(self) -> Method:
        return RestartedMomentum()

    def weight(self, state: AutoState, setting: Setting) -> Array:
        return state.momentum.gain


def _averaged(
    state: AutoState, x: PyTree, gradient: PyTree, stepped: PyTree, gain: Array, setting: Setting
) -> tuple[Average, PyTree]:
    """The average after one more step, and the answer that it gives."""
    geometry, old, is_euclidean = setting.geometry, state.average, setting.geometry.norm == "l2"
    share = jnp.where(setting.variance > 0, 2 / (old.window + 2), 1)
    point = tree.add_scaled(x, -setting.step_size, gradient) if is_euclidean else stepped
    target, step_size = tree.mix((old.target, old.step_size), (point, setting.step_size), share)
    lag = tree.dot(gradient, tree.sub(state.y, x)) + geometry.penalty(state.y) - geometry.penalty(x)
    lag = tree.mix(old.lag, lag, jnp.minimum(2 * share, 1))
    window = jnp.where(lag > 0, jnp.maximum(old.window - 1, 0), old.window + 1)
    walk = (1 - share) ** 2 * (old.walk + (gain * setting.step_size) ** 2 * setting.variance)
    # Projecting after averaging gives exact zeros, which an average of projections would not.
    answer = geometry.prox(target, step_size) if is_euclidean else target
    return Average(target, step_size, window, lag, walk), answer


def auto() -> Method:
    """The default method. It is told neither the noise level, nor μ, nor the horizon.

    With exact gradients it is AGD that restarts whenever it moves uphill, and so converges
    linearly where the problem allows. Under noise it also measures the variance, keeps its gain
    a_k small enough that noise cannot carry it further than it has come, and returns an average
    of its steps. `docs/auto.md` has the rule and the measurements.

    >>> problem, noise = ja.problems.cycle(), ja.noise.gaussian(1e-3)
    >>> bool(ja.solve(problem, auto(), noise=noise).value - problem.optimal_value < 1e-5)
    True
    """
    return Auto()
