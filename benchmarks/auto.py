"""`auto` beside tuned optax and AGD+ with restarts, and restarts with an estimated variance."""

import copy
import sys

import auto_baselines
import jax
import numpy as np
import pandas as pd
from auto_problems import CASES, HORIZONS, cell_name, noise_families
from common import markdown, publish, save_json

import jaxagd as ja
from jaxagd._methods.variance import is_probe

PAPER = ("cycle", "simplex", "EEG lasso", "EEG logistic")


class Unstated(ja.noise.Noise):
    """Another model's noise, without its variance."""

    model: ja.noise.Noise

    def draw(self, key, problem):
        return self.model.draw(key, problem)

    def gradient(self, problem, x, sample, step):
        return self.model.gradient(problem, x, sample, step)


def _steps_within(calls: int, per_probe: int, at_start: int = 0) -> int:
    """The most steps that `calls` gradients pay for."""
    steps = np.arange(1, calls + 1)
    return int(np.sum(steps + per_probe * is_probe(steps).cumsum() + at_start <= calls))


def _gaps(problem, method, family, levels, runs, record, optimal):
    """Median gaps [level, record], and the number of runs that diverged."""
    options = {
        "noise": family,
        "noise_levels": levels,
        "runs": runs,
        "steps": record[-1],
        "record": record,
    }
    result = ja.sweep(problem, {"": method}, **options)
    return np.median(result.values[0] - optimal, axis=1), np.sum(
        result.status == ja.Status.DIVERGED
    )


def cells() -> pd.DataFrame:
    tuned, rows = auto_baselines.tuned(), []
    for name, case in CASES.items():
        problem = case.build()
        blind = copy.copy(problem)
        blind.smoothness = None
        entrants = {
            "restarts": (problem, ja.agd_plus(2), list(HORIZONS)),
            "auto": (problem, ja.auto(), [_steps_within(calls, 1) for calls in HORIZONS]),
            "blind": (blind, ja.auto(), [_steps_within(calls, 2, 9) for calls in HORIZONS]),
        }
        for family, levels in noise_families(problem):
            found = {
                who: _gaps(p, method, family, levels, case.runs, record, problem.optimal_value)
                for who, (p, method, record) in entrants.items()
            }
            for i, j in np.ndindex(len(levels), len(HORIZONS)):
                cell = cell_name(name, family, levels[i], HORIZONS[j])
                gaps = {who: gap[i, j] for who, (gap, _) in found.items()}
                diverged = int(found["auto"][1] + found["blind"][1]) if i == j == 0 else 0
                rows.append(
                    {
                        "cell": cell,
                        "problem": name,
                        "optax": tuned[cell]["gap"],
                        **gaps,
                        "diverged": diverged,
                    }
                )
    return pd.DataFrame(rows)


def report(frame: pd.DataFrame) -> None:
    def line(label: str, part: pd.DataFrame) -> list[str]:
        ratios = (part.auto / part.optax, part.auto / part.restarts, part.blind / part.auto)
        return [label, *(f"{np.exp(np.log(r).mean()):.2g} ({r.max():.2g})" for r in ratios)]

    rows = []
    for title, held_out in (("Development set", False), ("Held-out set", True)):
        names = [name for name, case in CASES.items() if case.held_out == held_out]
        rows.append([f"**{text}**" for text in line(title, frame[frame.problem.isin(names)])])
        rows += [line(name, frame[frame.problem == name]) for name in names]
    header = ["Problem", "auto ÷ tuned optax", "auto ÷ AGD+ with restarts", "L unknown ÷ L given"]
    lost = frame[(frame.auto > 2 * frame.optax) | (frame.auto > 1.2 * frame.restarts)]
    losses = [
        [
            *row.cell.split(" | "),
            f"{row.auto:.1e}",
            f"{row.auto / row.optax:.1f}",
            f"{row.auto / row.restarts:.2g}",
        ]
        for row in lost.itertuples()
    ]
    text = (
        f"{markdown(header, rows)}\n\n{frame.diverged.sum()} runs of `auto` diverged. It is behind "
        f"tuned optax in {np.sum(frame.auto > frame.optax)} of {len(frame)} cells. Below are "
        "those where it is behind by over 2×, or behind AGD+ with restarts by over 1.2×.\n\n"
        + markdown(["Problem", "Noise", "Calls", "Gap", "÷ tuned optax", "÷ restarts"], losses)
    )
    save_json("auto", frame.to_dict("records"))
    publish("auto.md", "auto", text)


def estimated_variance() -> None:
    levels, rows = (1e-5, 1e-3, 1e-1), []
    for name in PAPER:
        problem, runs = CASES[name].build(), 4 * CASES[name].runs
        told, estimated = (
            _gaps(problem, ja.agd_plus(2), family, levels, runs, [1000], problem.optimal_value)[0]
            for family in (ja.noise.gaussian, lambda std: Unstated(ja.noise.gaussian(std)))
        )
        rows.append([name, *(f"{ratio:.2f}" for ratio in (estimated / told)[:, 0])])
    publish("auto.md", "variance", markdown(["Problem", *(f"σ = {s:g}" for s in levels)], rows))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {"auto": lambda: report(cells()), "variance": estimated_variance}
    for part in sys.argv[1:] or parts:
        parts[part]()
