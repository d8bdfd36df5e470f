"""How time and memory grow, what a call costs by itself, and a whole figure beside NumPy."""

import functools
import os
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxagd as ja
from benchmarks.common import (
    ARGUMENTS,
    TINY,
    in_new_process,
    markdown,
    peak_mb,
    publish,
    race,
    seconds,
)
from benchmarks.speed import figure_by_hand

# The experiments, the runs of each, and the steps.
SIZES = [
    (1, 2000, 1000),
    (1, 2000, 10_000),
    (1, 2000, 100_000),
    (1, 20_000, 1000),
    (1000, 2, 1000),
    (10_000, 2, 1000),
]


def _study(experiments: int, runs: int, steps: int, vectorize: object = "rate") -> ja.Study:
    problem, noise = ja.problems.cycle(), ja.noise.gaussian(1e-3)

    def setup(rate):
        return ja.Experiment(problem, ja.from_optax(optax.sgd(rate, 0.9)), noise, steps)

    axes = {"rate": np.geomspace(0.01, 0.4, experiments)}
    return ja.study(setup, axes, runs=runs, vectorize=vectorize)


def _first_call(size: tuple) -> list[str]:
    return [*(f"{n:,}" for n in size), f"{seconds(lambda: _study(*size)):.1f}", f"{peak_mb():.0f}"]


def growth() -> None:
    rows = [in_new_process(_first_call, size) for size in ([(2, 2, 2)] if TINY else SIZES)]
    header = ["Experiments", "Runs of each", "Steps", "Seconds", "Peak MB"]
    publish("growth", markdown(header, rows))


def fixed_cost() -> None:
    rows = []
    for count in (1, 8, 200):
        works = {axes: functools.partial(_study, count, 2, 1, axes) for axes in ("rate", ())}
        race(works, 1)
        rows.append([count, *(f"{1e3 * time:.0f}" for time in race(works, 9).values())])
    publish("fixed cost", markdown(["Experiments", "ms, with `vectorize`", "ms, without"], rows))


def _page(rate: float, chance: float) -> ja.Algorithm:
    """PAGE (Li and others, 2021), which takes a full gradient now and then."""

    def step(state, oracle):
        (x, before, estimate), batch = state, oracle.sample()
        estimate = oracle.cond(
            jax.random.uniform(oracle.key) < chance,
            lambda: oracle.exact_gradient(x),
            lambda: estimate + oracle.gradient(x, batch) - oracle.gradient(before, batch),
        )
        return x - rate * estimate, x, estimate

    return ja.algorithm(lambda x, o: (x, x, o.exact_gradient(x)), step, answer=lambda s: s[0])


def rare_branch() -> None:
    rng, rows, batch = np.random.default_rng(0), 8000, 32
    X = jnp.float32(rng.normal(size=(rows, 100)))
    problem = ja.problems.logistic(X, X[:, 0] + rng.normal(size=rows) > 0, ridge=1e-3)
    entries = {
        "PAGE, as a `ja.algorithm`": (_page(0.5, batch / rows), ja.noise.minibatch(batch)),
        "SVRG, built in": (ja.from_optax(optax.sgd(0.5)), ja.noise.variance_reduced(batch)),
    }
    options = {"runs": 32, "steps": 2000, "record": []}
    works = {
        name: lambda entry=entry: ja.sweep(problem, {"": entry}, **options)
        for name, entry in entries.items()
    }
    passes = {name: work().passes[0, 0, -1] for name, work in works.items()}
    table = [
        [name, f"{passes[name]:.1f}", f"{taken:.2f}", f"{1e3 * taken / passes[name]:.1f}"]
        for name, taken in race(works, 7).items()
    ]
    publish("rare branch", markdown(["Method", "Passes", "Warm s", "ms a pass"], table))


def figure() -> None:
    with tempfile.TemporaryDirectory() as scratch:

        def process(*command):
            # Each round has its own cache of programs, which its first run of ours fills.
            caches = iter([f"{scratch}/{turn}" for turn in range(3)])
            return lambda: subprocess.run(
                [sys.executable, *command],
                env=os.environ | {"XDG_CACHE_HOME": next(caches), "MPLCONFIGDIR": scratch},
                check=True,
                capture_output=True,
            )

        ours = ("-m", "jaxagd", "reproduce", "cycle", "--out", scratch)
        works = {
            "Vectorised NumPy": process(figure_by_hand.__file__, f"{scratch}/numpy.png"),
            "jaxagd, first run": process(*ours),
            "jaxagd, later runs": process(*ours),
        }
        times = race(works, 3)
    rows = [
        [name, f"{t:.1f}", f"{t / times['Vectorised NumPy']:.2f}×"] for name, t in times.items()
    ]
    publish("figure", markdown(["Process", "Seconds", "÷ NumPy"], rows))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (growth, fixed_cost, rare_branch, figure)}
    for name in ARGUMENTS or [*parts][: 1 if TINY else None]:
        parts[name]()
