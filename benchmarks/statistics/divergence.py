"""How often the verdict on a run is wrong, on generated runs whose noise the library cannot know.

Each kind draws its parameters at random, and says by its construction whether it is stable.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxagd as ja
from benchmarks.common import TINY, markdown, publish

HORIZONS = (30,) if TINY else (30, 300, 3000)
SETTINGS, RUNS = (2, 4) if TINY else (20, 500)
GROWTHS = (1e8,) if TINY else (1e2, 1e4, 1e6, 1e8, 1e16)  # of f, over the whole run
ROWS = np.random.default_rng(0).normal(size=(200, 6)).astype("f")


def _bowl(size=1, start=0.0):
    return ja.Problem(lambda x: x @ x / 2, jnp.full(size, start), optimal_value=0.0)


def _plain(step):
    return ja.algorithm(lambda x, _: x, step, answer=lambda x: x)


def _normal(oracle, x):
    return jax.random.normal(oracle.key, x.shape, x.dtype)


def _log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _chain(rate, kick=_normal):
    return _plain(lambda x, oracle: x - rate * oracle.gradient(x) + kick(oracle, x))


def _with_momentum(rate, momentum):
    def step(state, oracle):
        x, velocity = state
        velocity = momentum * velocity - rate * oracle.gradient(x) + _normal(oracle, x)
        return x + velocity, velocity

    return ja.algorithm(lambda x, _: (x, 0 * x), step, answer=lambda state: state[0])


def _langevin(size):
    return lambda rng, steps: (_bowl(size), _chain(_log_uniform(rng, 1e-4, 1.9)), None)


def _underdamped(rng, steps):
    momentum = 1 - _log_uniform(rng, 1e-4, 0.1)
    return _bowl(), _with_momentum(_log_uniform(rng, 1e-8, 1), momentum), None


def _cauchy(rng, steps):
    def kick(oracle, x):
        return jax.random.cauchy(oracle.key, x.shape, x.dtype)

    return _bowl(), _chain(_log_uniform(rng, 1e-3, 1), kick), None


def _warm_sgd(rng, steps):
    X, y, rate = ROWS[:, 1:], ROWS[:, 0], _log_uniform(rng, 1e-4, 0.05)
    start = np.linalg.lstsq(X, y, rcond=None)[0]
    problem = ja.Problem(lambda w, X, y: jnp.mean((X @ w - y) ** 2) / 2, start, args=(X, y))

    def step(x, oracle):
        return x - rate * oracle.gradient(x, rows=jax.random.randint(oracle.key, (), 0, len(y)))

    return problem, _plain(step), None


def _outliers(rng, steps):
    chance, rate = _log_uniform(rng, 1e-3, 0.1), _log_uniform(rng, 1e-3, 1)

    def gradient(key, x):
        coin, error = jax.random.normal(key, (2,), x.dtype)
        return x + error * jnp.where(jax.scipy.special.ndtr(coin) < chance, 1e3, 1)

    return _bowl(), _chain(rate, lambda *_: 0), ja.noise.oracle(gradient)


STABLE = {
    "Langevin, 1 dimension": _langevin(1),
    "Langevin, 10 dimensions": _langevin(10),
    "Langevin with momentum": _underdamped,
    "Cauchy kicks": _cauchy,
    "SGD on chosen rows, from the optimum": _warm_sgd,
    "`noise.oracle` with rare outliers": _outliers,
}


def _factor(rng, growth, steps):
    """By which x grows in a step. Over the run, f grows by 1 to 10 times `growth`."""
    return (growth * _log_uniform(rng, 1, 10)) ** (0.5 / steps)


def _too_long(rng, steps, growth):
    return _bowl(3, 100.0), _chain(1 + _factor(rng, growth, steps)), None


def _spiral(rng, steps, growth):
    momentum = _factor(rng, growth, steps) ** 2
    return _bowl(1, 100.0), _with_momentum(rng.uniform(1, 3), momentum), None


def _multiplicative(rng, steps, growth):
    factor, spread = _factor(rng, growth, steps), rng.uniform(0, 1) / steps**0.5
    method = _plain(lambda x, oracle: x * factor * jnp.exp(spread * _normal(oracle, x)))
    return _bowl(1, 1.0), method, None


def _late(rng, steps, growth):
    stable = round(steps * rng.uniform(0.3, 0.7))
    rate = 1 + _factor(rng, growth, steps - stable)

    def step(x, oracle):
        return x - jnp.where(oracle.step > stable, rate, 0.5) * x + _normal(oracle, x)

    return _bowl(3), _plain(step), None


UNSTABLE = {
    "A step that is too long": _too_long,
    "A growing oscillation": _spiral,
    "Multiplicative noise": _multiplicative,
    "Unstable from about halfway": _late,
}


def share_marked(kind, *options, horizons=HORIZONS, settings=SETTINGS, runs=RUNS) -> np.ndarray:
    """Of the runs as diverged, for each horizon."""

    def setup(steps, setting):
        return ja.Experiment(*kind(np.random.default_rng(setting), steps, *options), steps)

    axes = {"steps": horizons, "setting": range(settings)}
    return ja.study(setup, axes, runs=runs, record=[]).data.diverged.mean(["setting", "run"]).values


if __name__ == "__main__":
    header = ["Stable runs", *(f"Marked, {steps:,} steps" for steps in HORIZONS)]
    rows = [[name, *(f"{s:.2%}" for s in share_marked(kind))] for name, kind in STABLE.items()]
    tables = [markdown(header, rows)]
    header = ["Unstable runs", *(f"Missed, f grows {growth:.0e}×" for growth in GROWTHS)]
    rows = [
        [name, *(f"{1 - share_marked(kind, growth).mean():.2%}" for growth in GROWTHS)]
        for name, kind in UNSTABLE.items()
    ]
    publish("divergence", "\n\n".join([*tables, markdown(header, rows)]))
