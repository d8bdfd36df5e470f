"""Small networks that are trained from scratch, on new data at every step.

As a script, it stores a state of `spectral=True` in the middle of a run. Version 0.4 wrote
`stored/optim-spectral-network-v0.4.npz`, when its steps were far too long for this network.
"""

import itertools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from second_release import by_path

import jaxagd as ja


def network(layers, x, activation=jax.nn.silu):
    for kernel, bias in layers[:-1]:
        x = activation(x @ kernel + bias)
    return x @ layers[-1][0] + layers[-1][1]


def regression(layers, key, rows):
    """The least loss is the noise's 0.09, and a constant has 0.79."""
    draws = jax.random.normal(key, (rows, 9), "float32")
    targets = jnp.sin(2 * draws[:, 0]) + jnp.cos(draws[:, 1]) + 0.3 * draws[:, 8]
    return jnp.mean((network(layers, draws[:, :8])[:, 0] - targets) ** 2)


def denoiser(layers, key, rows):
    """It predicts the noise on points of ±1. A constant has a loss of 1."""
    signs, noise, times = jax.random.normal(key, (3, rows, 2), "float32")
    angle = jnp.pi / 2 * jax.nn.sigmoid(times[:, :1])
    noisy = jnp.cos(angle) * jnp.sign(signs) + jnp.sin(angle) * noise
    return jnp.mean((network(layers, jnp.hstack([noisy, angle])) - noise) ** 2)


def neural_ode(layers, key, rows):
    """Ten steps of Euler's method must follow those of Van der Pol's oscillator."""

    def path(slope):
        start = jax.random.uniform(key, (rows, 2), "float32", -2, 2)
        return jax.lax.scan(lambda x, _: (x + 0.1 * slope(x),) * 2, start, length=10)[1]

    truth = path(lambda x: jnp.c_[x[:, 1], (1 - x[:, 0] ** 2) * x[:, 1] - x[:, 0]])
    return jnp.mean((path(lambda x: network(layers, x)) - truth) ** 2)


def autoencoder(layers, key, rows):
    """Its weights start small, so its gradients grow fast at first. A constant has a loss of 1."""
    mixing = np.random.default_rng(1).normal(size=(3, 20)) / 3**0.5
    clean = jnp.tanh(jax.random.normal(key, (rows, 3), "float32") @ jnp.float32(mixing)) / 0.6
    return jnp.mean((network(layers, clean, jax.nn.relu) - clean) ** 2)


WIDTHS = {
    autoencoder: (20, 48, 4, 48, 20),
    regression: (8, 32, 32, 32, 1),
    denoiser: (3, 64, 64, 64, 2),
    neural_ode: (2, 32, 32, 2),
}


def start(loss):
    rng, scale = np.random.default_rng(0), 0.3 if loss is autoencoder else 1
    return [
        (jnp.float32(scale * rng.normal(size=(m, n)) * (2 / m) ** 0.5), jnp.zeros(n, "float32"))
        for m, n in itertools.pairwise(WIDTHS[loss])
    ]


def train(loss, optimizer, steps, carry=None):
    def step(carry, key):
        updates, state = optimizer.update(jax.grad(loss)(carry[0], key, 64), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    carry = carry or (start(loss), optimizer.init(start(loss)))
    return jax.lax.scan(step, carry, jax.random.split(jax.random.key(steps), steps))[0]


def held_out(loss, layers):
    return float(loss(layers, jax.random.key(0), 8000))


if __name__ == "__main__":
    midway = train(neural_ode, ja.optim.auto(spectral=True), 150)
    np.savez_compressed(Path(sys.argv[1], "optim-spectral-network-v0.4.npz"), **by_path(midway))
