"""A program that uses what version 0.2 added. That version wrote `stored/*-v2*`."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from released_program import distance

import jaxagd as ja

TARGET = np.linspace(-1, 1, 6).reshape(3, 2)


def sweep(**options):
    problem = ja.Problem(distance, jnp.zeros(4), smoothness=2, optimal_value=0)
    adam = ja.grid(lambda rate: ja.from_optax(optax.adam(rate)), rate=[0.01, 0.1])
    options = {"runs": 3, "metrics": {"sum": lambda x: x.sum()}} | options
    return ja.sweep(
        problem, {"Adam": adam, "AGNES": ja.agnes()}, noise_levels=[0.1], steps=20, **options
    )


def train(carry=None):
    optimizer, params = ja.optim.auto(), {"bias": jnp.ones(2), "kernel": jnp.zeros((3, 2))}

    def step(carry, _):
        gradient = {"bias": carry[0]["bias"], "kernel": carry[0]["kernel"] - TARGET}
        updates, state = optimizer.update(gradient, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, carry or (params, optimizer.init(params)), length=100)[0]


def by_path(tree):
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    stored = Path(sys.argv[1])
    sweep(checkpoint=stored / "checkpoint-v2").save(stored / "sweep-v2.npz")
    np.savez(stored / "optim-no-rate-v2.npz", **by_path(train()))
