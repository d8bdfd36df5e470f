"""Trains on minibatches of the EEG table, with the same tuning budget for every optimizer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from common import data_file, markdown, publish

import jaxagd as ja

STEPS, BATCH, SEEDS = 3000, 64, 3
RATES = np.logspace(-5.5, 0.5, 13, dtype=np.float32)


def _decay(rate):
    return lambda count: rate * (1 - count / STEPS)


def _last(state, params):
    return params


OPTIMIZERS = {
    "SGD, momentum, linear decay": (lambda rate: optax.sgd(_decay(rate), 0.9), _last),
    "Adam, linear decay": (lambda rate: optax.adam(_decay(rate)), _last),
    "schedule-free SGD": (optax.contrib.schedule_free_sgd, optax.contrib.schedule_free_eval_params),
    "agd_plus": (ja.optim.agd_plus, ja.optim.eval_params),
    "agd_plus, restarts": (functools.partial(ja.optim.agd_plus, restarts=2), ja.optim.eval_params),
    "auto": (ja.optim.auto, ja.optim.eval_params),
}


def _splits() -> list[tuple[jax.Array, jax.Array]]:
    """Training, validation and test rows. The seconds of one recording stay together."""
    frame = pd.read_csv(data_file("epileptic_seizure.csv"))
    recording, names = pd.factorize(frame.iloc[:, 0].str.partition(".")[2])
    fifth = np.random.default_rng(0).permutation(len(names))[recording] % 5
    X, y = frame.iloc[:, 1:-1].to_numpy(np.float32), np.float32(frame["y"] == 1)
    X = (X - X[fifth < 3].mean(0)) / X[fifth < 3].std(0)
    return [
        (jnp.array(X[rows]), jnp.array(y[rows])) for rows in (fifth < 3, fifth == 3, fifth == 4)
    ]


def _loss(layers, X, y):
    for weights, bias in layers[:-1]:
        X = jax.nn.relu(X @ weights + bias)
    return optax.sigmoid_binary_cross_entropy((X @ layers[-1][0] + layers[-1][1])[:, 0], y).mean()


def _train(name, widths, rate, key, splits):
    make, answer = OPTIMIZERS[name]
    optimizer, (X, y) = make(rate), splits[0]
    shapes = zip(jax.random.split(key, len(widths) - 1), widths, widths[1:], strict=False)
    params = [(jax.random.normal(k, (m, n)) / m**0.5, jnp.zeros(n)) for k, m, n in shapes]

    def step(carry, rows):
        updates, state = optimizer.update(
            jax.grad(_loss)(carry[0], X[rows], y[rows]), carry[1], carry[0]
        )
        return (optax.apply_updates(carry[0], updates), state), None

    batches = jax.random.randint(jax.random.fold_in(key, 99), (STEPS, BATCH), 0, len(y))
    (params, state), _ = jax.lax.scan(step, (params, optimizer.init(params)), batches)
    return jnp.stack([_loss(answer(state, params), *split) for split in splits])


def main() -> None:
    splits, keys, rows = _splits(), jax.random.split(jax.random.key(0), SEEDS), []
    for name in OPTIMIZERS:
        rows.append([name])
        for widths in ((178, 1), (178, 32, 1)):
            train = jax.vmap(functools.partial(_train, name, widths), (None, 0, None))
            losses = jax.jit(jax.vmap(train, (0, None, None)))(RATES, keys, splits)
            losses = np.median(np.nan_to_num(losses, nan=np.inf), axis=1)
            best = losses[:, 1].argmin()
            rows[-1].append(f"{losses[best, 0]:.4f} / {losses[best, 2]:.4f} ({RATES[best]:.1g})")
    header = [
        "Optimizer",
        "Logistic: train / test loss (rate)",
        "Network: train / test loss (rate)",
    ]
    publish("optax.md", "training", markdown(header, rows))


if __name__ == "__main__":
    main()
