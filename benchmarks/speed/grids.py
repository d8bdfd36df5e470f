"""Eight rates of momentum SGD on minibatches, with a user's own loss, by jaxagd and by hand."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxagd as ja
from benchmarks.speed.studies_by_hand import over, recorded

RATES = np.geomspace(1e-3, 0.05, 8).tolist()
# The widths of the layers, the batch, the runs and the steps.
GRIDS = {
    "logistic, 8 weights, batch 1": ((8, 1), 1, 64, 4000),
    "logistic, 20 weights, batch 8": ((20, 1), 8, 64, 2000),
    "logistic, 200 weights, batch 32": ((200, 1), 32, 32, 1000),
    "network, 72 weights, batch 8": ((8, 8, 1), 8, 64, 2000),
    "network, 1,056 weights, batch 32": ((32, 32, 1), 32, 16, 500),
}


def loss(weights, X, y):
    for layer in weights[:-1]:
        X = jnp.tanh(X @ layer)
    return jax.nn.softplus(-y * (X @ weights[-1])).mean()


def model(widths, rows=2000):
    rng = np.random.default_rng(0)
    shapes = [*itertools.pairwise(widths[:-1]), widths[-2:-1]]
    X = rng.normal(size=(rows, widths[0]))
    y = np.sign(X[:, 0] + X[:, 1] * X[:, 2] + rng.normal(size=rows))
    start = [jnp.float32(rng.normal(size=shape) / shape[0] ** 0.5) for shape in shapes]
    return start, (jnp.float32(X), jnp.float32(y))


def momentum(rate):
    return optax.sgd(rate, 0.9)


def training(optimizer, start, batch, steps, records):
    def run(data, rate, key):
        def step(state, rows):
            gradient = jax.grad(loss)(state[0], *(part[rows] for part in data))
            updates, inner = optimizer(rate).update(gradient, state[1])
            return optax.apply_updates(state[0], updates), inner

        rows = jax.random.randint(key, (steps, batch), 0, len(data[1]))
        first = start, optimizer(rate).init(start)
        return recorded(step, lambda state: loss(state[0], *data), first, rows, records)

    return run


def entrants(name, scale=1):
    widths, batch, runs, steps = GRIDS[name]
    steps *= scale
    start, data = model(widths)
    problem, run = ja.Problem(loss, start, args=data), training(momentum, start, batch, steps, 10)

    def setup(rate):
        return ja.Experiment(
            problem, ja.from_optax(momentum(rate)), ja.noise.minibatch(batch), steps
        )

    def ours(**options):
        record = range(steps // 10, steps, steps // 10)
        options = {"runs": runs, "record": record, "vectorize": "rate"} | options
        return ja.study(setup, {"rate": RATES}, **options)

    return ours, over(lambda *a: run(data, *a), runs, RATES)
