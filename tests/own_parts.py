"""A loss, a geometry, a noise model and a method, written with the public interface alone."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import jaxagd as ja


def log_cosh(prediction, target):
    return jnp.logaddexp(prediction - target, target - prediction) - jnp.log(2.0)


class ElasticNet(ja.geometry.Geometry):
    l1: float
    l2: float

    def prox(self, x, scale):
        def shrink(leaf):
            return (leaf - jnp.clip(leaf, -scale * self.l1, scale * self.l1)) / (
                1 + scale * self.l2
            )

        return jax.tree.map(shrink, x)

    def penalty(self, x):
        return sum(jnp.sum(self.l1 * jnp.abs(a) + self.l2 * a**2 / 2) for a in jax.tree.leaves(x))


class Drift(ja.noise.Noise):
    """Each error keeps half of the last."""

    level: float

    def draw(self, key, problem):
        return jax.random.normal(key, problem.x0.shape, problem.x0.dtype)

    def initial_noise_state(self, key, problem):
        return jnp.zeros_like(problem.x0)

    def gradient_with_noise_state(self, problem, x, sample, step, state):
        error = state / 2 + self.level * sample
        return problem.gradient(x) + error, error


class HeavyBallState(NamedTuple):
    y: Any
    previous: Any


class HeavyBall(ja.Method):
    momentum: float

    def init(self, x0, setting):
        return HeavyBallState(x0, x0)

    def check(self, geometry, strong_convexity, steps):
        if geometry.norm != "l2":
            raise ValueError("The heavy ball needs a Euclidean geometry.")

    def query(self, state, setting, phase):
        return state.y

    def update(self, state, x, gradient, setting, phase):
        def move(now, before, slope):
            return now + self.momentum * (now - before) - setting.step_size * slope

        moved = jax.tree.map(move, state.y, state.previous, gradient)
        return HeavyBallState(setting.geometry.prox(moved, setting.step_size), state.y)
