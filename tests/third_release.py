"""A program that uses what version 0.3 added. That version wrote `stored/*-v3*`."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from second_release import TARGET, by_path

import jaxagd as ja


def instance(key):
    centre = jnp.asarray(jax.random.key_data(key) % 7, float)
    return ja.Problem(
        lambda x: x @ x / 2 - centre @ x,
        jnp.zeros(2),
        smoothness=2,
        optimal_value=-centre @ centre / 2,
    )


def sweep(**options):
    entries = {"GD": ja.gd(), "Markov": (ja.agd(), ja.noise.correlated(0.1, ar=0.5))}
    return ja.sweep(instance, entries, noise_levels=[0.1], steps=9, **{"runs": 2} | options)


def train(carry=None):
    optimizer, params = ja.optim.auto(spectral=True), jnp.zeros((3, 2))

    def step(carry, _):
        updates, state = optimizer.update(carry[0] - TARGET, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, carry or (params, optimizer.init(params)), length=100)[0]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    stored = Path(sys.argv[1])
    sweep(checkpoint=stored / "checkpoint-v3").save(stored / "sweep-v3.npz")
    np.savez(stored / "optim-spectral-v3.npz", **by_path(train()))
