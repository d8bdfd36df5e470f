"""`tune` beside the whole grid, with 16 rates and 64 runs: their times, and what they choose."""

import functools
import warnings

import numpy as np

import jaxagd as ja
from benchmarks.common import TINY, in_new_process, markdown, publish, race, seconds
from benchmarks.speed import grids

AXES = {"rate": np.geomspace(1e-4, 3, 16)}
# Each model, with the factor by which its runs are made longer.
CASES = [(name, 1) for name in grids.GRIDS][1 : 2 if TINY else None]
CASES += [] if TINY else [("network, 1,056 weights, batch 32", 10)]
SEEDS = 1 if TINY else 8


def entrants(case: tuple) -> dict:
    model, factor = case
    widths, batch, _, steps = grids.GRIDS[model]
    start, data = grids.model(widths)
    problem, noise = ja.Problem(grids.loss, start, args=data), ja.noise.minibatch(batch)
    steps = 10 if TINY else factor * steps
    options = {"runs": 64, "record": range(steps // 10, steps, steps // 10), "vectorize": "rate"}
    warnings.filterwarnings("ignore", "The best rate")

    def setup(rate):
        return ja.Experiment(problem, ja.from_optax(grids.momentum(rate)), noise, steps)

    return {
        "tune": functools.partial(ja.tune, setup, AXES, "rate", **options),
        "grid": lambda **seed: ja.study(setup, AXES, **options, **seed).best("rate"),
    }


def _first_call(case: tuple, name: str) -> float:
    return seconds(entrants(case)[name])


def row(case: tuple) -> list[str]:
    pair = entrants(case)
    studies = [[work(seed=seed).final for work in pair.values()] for seed in range(SEEDS)]
    same = sum(bool(ours.rate == theirs.rate) for ours, theirs in studies)
    ours, theirs = np.mean([[each.value.mean() for each in both] for both in studies], 0)
    first = [in_new_process(_first_call, case, name) for name in pair]
    times = (f"{a:.2f} / {b:.2f} ({b / a:.1f}×)" for a, b in (race(pair, 5).values(), first))
    model, factor = case
    steps = f"{factor * grids.GRIDS[model][-1]:,}"
    return [model, steps, *times, f"{same} of {SEEDS}", f"{ours:.4f} / {theirs:.4f}"]


if __name__ == "__main__":
    header = [
        "Model",
        "Steps",
        "Warm s, `tune` / grid",
        "First call, s",
        "Same choice",
        "Held-out loss",
    ]
    publish("tuning", markdown(header, list(map(row, CASES))))
