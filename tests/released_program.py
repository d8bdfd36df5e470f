"""A program that uses only what version 0.1 offered. That version wrote `stored/*-v0.1*`."""

import pickle
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxagd as ja

CENTRE = np.linspace(-1, 2, 4)


class State(NamedTuple):
    y: Any


class Scaled(ja.Method):
    scales: Any

    def init(self, x0, setting):
        return State(x0)

    def query(self, state, setting, phase):
        return state.y

    def update(self, state, x, gradient, setting, phase):
        return State(setting.geometry.descend(x, self.scales * gradient, setting.step_size))


class Cube(ja.geometry.Geometry):
    half_width: float

    def prox(self, x, scale):
        return jnp.clip(x, -self.half_width, self.half_width)


class Relative(ja.noise.Noise):
    level: float

    def draw(self, key, problem):
        return jax.random.uniform(key, problem.x0.shape, problem.x0.dtype) - 0.5

    def gradient(self, problem, x, sample, step):
        return problem.gradient(x) * (1 + self.level * sample)


def distance(x):
    return jnp.sum((x - CENTRE) ** 2) / 2


def shaken(level):
    return ja.noise.oracle(lambda key, x: x - CENTRE + level * jax.random.uniform(key, (4,)))


def sweep(**options):
    geometry = ja.geometry.from_projection(lambda x: jnp.maximum(x, CENTRE - 3))
    problem = ja.Problem(distance, jnp.zeros(4), smoothness=2, geometry=geometry, optimal_value=0)
    methods = {"own": Scaled(np.arange(1, 5) / 4), "AGD+": ja.agd_plus(weights=lambda k: 1 / k)}
    return ja.sweep(
        problem, methods, noise=shaken, noise_levels=[0.1], steps=20, **{"runs": 3} | options
    )


def solutions():
    problem = ja.Problem(distance, jnp.zeros(4), smoothness=2, geometry=Cube(1.0))
    noises = [Relative(0.5), ja.noise.heavy_tailed(0.1), ja.noise.decaying(0.1, 0.5)]
    methods = [Scaled(np.ones(4)), ja.auto(), ja.to_agd_plus()]
    return [
        ja.solve(problem, m, noise=n, steps=300, seed=7)
        for m, n in zip(methods, noises, strict=True)
    ]


def train(carry=None):
    optimizer, params = ja.optim.auto(0.1), jnp.zeros(4)

    def step(carry, _):
        updates, state = optimizer.update(carry[0] - CENTRE, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, carry or (params, optimizer.init(params)), length=9)[0]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    stored = Path(sys.argv[1])
    objects = {
        "result": sweep(checkpoint=stored / "checkpoint-v0.1-own"),
        "solutions": jax.device_get(solutions()),
        "midway": jax.device_get(train()),
        "end": jax.device_get(train(train())),
    }
    (stored / "objects-v0.1.pickle").write_bytes(pickle.dumps(objects))
