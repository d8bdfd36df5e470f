"""`auto` beside tuned optax and AGD+ with restarts; with L unknown; under multiplicative noise."""

import copy
import sys
import warnings

import jax
import numpy as np
import optax
import pandas as pd

import jaxagd as ja
from benchmarks.auto.baselines import baselines
from benchmarks.auto.problems import CASES, noise_families
from benchmarks.common import ARGUMENTS, TINY, in_new_process, markdown, publish, save_json

PAPER = ("cycle", "simplex", "EEG lasso", "EEG logistic")


class Unstated(ja.noise.Noise):
    """Another model's noise, without its variance."""

    model: ja.noise.Noise

    def draw(self, key, problem):
        return self.model.draw(key, problem)

    def gradient(self, problem, x, sample, step):
        return self.model.gradient(problem, x, sample, step)


def _gaps(result: ja.SweepResult) -> np.ndarray:
    """The median final gap, [method, level]."""
    return np.median(result.gap[..., -1], axis=-1)


def _within(calls: int, problem: ja.Problem, **options) -> tuple[np.ndarray, int]:
    """The median gap of `auto` at each level once `calls` are spent, and its diverged runs."""
    result = ja.sweep(
        problem, {"": ja.auto()}, steps=calls, record=range(calls - 99, calls), **options
    )
    last = np.sum(result.gradient_calls[0] <= calls, axis=-1) - 1
    gaps = np.median(result.gap[0], axis=1)[np.arange(len(last)), last]
    return gaps, int(np.sum(result.status == ja.Status.DIVERGED))


def without_smoothness(problem: ja.Problem) -> ja.Problem:
    assert problem.optimal_value is not None  # The copy keeps it.
    blind = copy.copy(problem)
    blind.smoothness = None
    return blind


def cells(calls: int, names: list[str], tuned: bool) -> pd.DataFrame:
    rows = []
    for name in names:
        problem = CASES[name].build()
        blind, rivals = without_smoothness(problem), baselines(problem, calls)
        for family, levels in noise_families(problem):
            options = {"noise": family, "noise_levels": levels, "runs": CASES[name].runs}
            (known, failed), (unknown, also) = (
                _within(calls, p, **options) for p in (problem, blind)
            )
            found = {
                "auto": known,
                "blind": unknown,
                "diverged": [failed + also, 0, 0][: len(levels)],
            }
            if tuned:
                methods = {"restarts": ja.agd_plus(2), **rivals}
                gaps = _gaps(ja.sweep(problem, methods, steps=calls, record=[], **options).best())
                found |= {"restarts": gaps[0], "optax": gaps[1:].min(0)}
            noises = [f"{family.__name__} {level:g}" for level in levels]
            rows.append(pd.DataFrame({"problem": name, "noise": noises, **found}))
            print(rows[-1].to_string(header=False), file=sys.stderr)
    return pd.concat(rows)


def unknown_smoothness() -> None:
    names = [name for name in CASES if "logistic" in name]
    frame = cells(10_000, names, tuned=False)
    ratios = (frame.blind / frame.auto).groupby(frame.problem.to_numpy(), sort=False)
    rows = [[name, f"{np.exp(np.log(r).mean()):.2g}", f"{r.max():.2g}"] for name, r in ratios]
    publish(
        "blind",
        markdown(["Problem", "L unknown ÷ L given", "Worst cell"], rows),
    )


def multiplicative() -> None:
    methods = {
        "GD": ja.gd(),
        "AGD": ja.agd(),
        "AGD+": ja.agd_plus(),
        "AGD+, restarts": ja.agd_plus(2),
    }
    methods |= {"AGNES": ja.agnes(), "auto": ja.auto()}
    levels, noise = (0.3, 1, 3, 10), ja.noise.multiplicative
    result = ja.sweep(ja.problems.cycle(), methods, noise=noise, noise_levels=levels, steps=10_000)
    failed = np.sum(result.status == ja.Status.DIVERGED, axis=-1)
    rows = [
        [
            label,
            *(
                f"{n} diverged" if n else f"{max(gap, 1e-16):.0e}"
                for gap, n in zip(*row, strict=True)
            ),
        ]
        for label, *row in zip(methods, _gaps(result), failed, strict=True)
    ]
    publish(
        "multiplicative",
        markdown(["Method", *(f"level {s:g}" for s in levels)], rows),
    )


def vanishing_cases():
    """The labels of each case, its problem and its noise model."""

    def streaming(key, x, curvatures):
        row = jax.random.normal(key, x.shape) * curvatures**0.5
        return row * (row @ (x - 1))

    models = {
        "Streaming, L given": (ja.noise.oracle(streaming), 1.0),
        "Streaming, L unknown": (ja.noise.oracle(streaming), None),
        "SPSA, L unknown": (ja.noise.spsa(0.1), None),
    }
    for name, (model, L) in models.items():
        for label, power in (("1", 0), ("1/i", 1), ("1/i²", 2)):
            problem = ja.Problem(
                lambda x, curvatures: curvatures @ (x - 1) ** 2 / 2,
                np.zeros(20),
                args=(np.arange(1.0, 21) ** -power,),
                smoothness=L,
                optimal_value=0.0,
            )
            yield (name, label), problem, model


def vanishing() -> None:
    sgd = ja.grid(lambda rate: ja.from_optax(optax.sgd(rate)), rate=2.0 ** -np.arange(12))
    rows = []
    for labels, problem, model in vanishing_cases():
        entries = {"auto": (ja.auto(), model), "SGD": (sgd, model)}
        gaps = ja.sweep(problem, entries, runs=48, steps=2000, record=[]).best().gap[:, 0, :, -1]
        numbers = (np.median(gaps[0]), gaps[0].max(), np.median(gaps[1]))
        rows.append([*labels, *(f"{max(gap, 1e-16):.0e}" for gap in numbers)])
    header = ["Noise", "Curvature", "auto", "Its worst run", "Tuned SGD"]
    publish("vanishing", markdown(header, rows))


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
            row.problem,
            row.noise,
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
        + markdown(["Problem", "Noise", "Gap", "÷ tuned optax", "÷ restarts"], losses)
    )
    save_json("auto", frame.to_dict("records"))
    publish("auto", text)


def estimated_variance() -> None:
    levels, rows = (1e-5, 1e-3, 1e-1), []
    for name in PAPER:
        problem, runs = CASES[name].build(), 4 * CASES[name].runs
        options = {"noise_levels": levels, "runs": runs, "record": []}
        told, estimated = (
            _gaps(ja.sweep(problem, {"": ja.agd_plus(2)}, noise=family, **options))[0]
            for family in (ja.noise.gaussian, lambda std: Unstated(ja.noise.gaussian(std)))
        )
        rows.append([name, *(f"{ratio:.2f}" for ratio in estimated / told)])
    publish(
        "variance",
        markdown(["Problem", *(f"σ = {s:g}" for s in levels)], rows),
    )


def _run(part: str) -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "The best rate")  # The longest stable step is often the best.
    PARTS[part]()


PARTS = {
    "auto": lambda: report(cells(1000, list(CASES), tuned=True)),
    "blind": unknown_smoothness,
    "multiplicative": multiplicative,
    "vanishing": vanishing,
    "variance": estimated_variance,
}

if __name__ == "__main__":
    if TINY:
        print(cells(100, ["cycle"], tuned=False))
    for name in () if TINY else ARGUMENTS or PARTS:
        in_new_process(_run, name)
