"""`auto` on generated cases, beside SGD and Adam tuned for each.

The argument is the seed. The rule was chosen on seeds 0 and 1.
"""

import warnings

import jax
import numpy as np
import optax
import pandas as pd

import jaxagd as ja
from benchmarks.common import ARGUMENTS, TINY, in_new_process, markdown, publish
from tests.generated_cases import Case, case

CASES, RUNS, LONGER = 1 if TINY else 200, 8, 10


def _gaps(one: Case, values: np.ndarray) -> np.ndarray:
    """Below the floor, gaps are rounding, or too small to matter."""
    start, optimum = float(one.problem.value(one.problem.x0)), one.problem.optimal_value
    floor = max(10 * np.finfo(values.dtype).eps * abs(optimum), 1e-9 * (start - optimum))
    return np.maximum(np.float64(values) - optimum, floor) / (start - optimum)


def of_peers(one: Case) -> dict[str, float]:
    """Median gaps over that at the start. Each is tuned on other runs, with or without decay."""

    def setup(name, power, decay):
        rate = 10.0**power * (1 / one.smoothness if name == "SGD" else one.unit)
        optimizer = getattr(optax, name.lower())(lambda k: rate * (1 - decay * k / one.steps))
        return ja.Experiment(one.problem, ja.from_optax(optimizer), one.noise, one.steps)

    axes = {"name": ["SGD", "Adam"], "power": np.arange(-4.5, 0.6, 0.5), "decay": [0.0, 1.0]}
    with warnings.catch_warnings(action="ignore"):  # of rates at the edge
        study = ja.tune(setup, axes, over=["power", "decay"], by="value", runs=2 * RUNS, record=[])
    values = study.final.value.values
    return dict(zip(axes["name"], np.median(_gaps(one, values), 1), strict=True))


def of_auto(one: Case) -> dict[str, float]:
    experiment = ja.Experiment(one.problem, ja.auto(), one.noise, LONGER * one.steps)
    data = ja.study(lambda: experiment, {}, runs=RUNS, record=[one.steps]).data
    gaps = _gaps(one, data.value.values)
    is_silent = (gaps[:, 1] > 100) & ~data.diverged.values
    found = dict(zip(("auto", "longer"), np.median(gaps, 0), strict=True))
    return found | {"worst": gaps.max(), "silent": is_silent.sum()}


def _rows(seed: int, numbers: range) -> list[dict]:
    jax.config.update("jax_enable_x64", True)
    cases = (case(seed, number) for number in numbers)
    return [{"title": one.title, **of_peers(one), **of_auto(one)} for one in cases]


def report(table: pd.DataFrame) -> str:
    table = table.assign(ratio=table.auto / table[["SGD", "Adam"]].min(axis=1))
    possible = table[table.SGD < 0.9]
    climbs = (possible.longer > 2 * possible.auto) & (possible.longer > 1e-6)
    counts = {
        "Cases in which some rate of SGD makes progress": f"{len(possible)} of {len(table)}",
        "`auto` ÷ the better peer, geometric mean": f"{np.exp(np.log(possible.ratio).mean()):.2f}",
        "`auto` ÷ the better peer, median": f"{possible.ratio.median():.2f}",
        "Within three times the better peer": f"{(possible.ratio <= 3).mean():.0%}",
        "The median run ends above its start": (possible.auto > 1).sum(),
        "Some run ends above its start": (possible.worst > 1).sum(),
        "The gap doubles in a run ten times as long": climbs.sum(),
        "Runs that end 100 times above their start, and are not `DIVERGED`": possible.silent.sum(),
    }
    worst = possible.nlargest(6, "ratio")
    rows = [[r.title, f"{r.auto:.1e}", f"{min(r.SGD, r.Adam):.1e}"] for r in worst.itertuples()]
    summary = markdown(["Measure", "Result"], [list(pair) for pair in counts.items()])
    return f"{summary}\n\n{markdown(['The worst cases', 'auto', 'The better peer'], rows)}"


if __name__ == "__main__":
    seed, every = int(*ARGUMENTS or [2]), range(CASES)
    parts = (in_new_process(_rows, seed, every[first : first + 30]) for first in every[::30])
    table = pd.DataFrame([row for part in parts for row in part])
    print(table.to_string())
    publish("generated", report(table))
