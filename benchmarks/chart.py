"""Draws the README's chart from the results that the other scripts saved."""

import json
import re

import numpy as np
from common import DOCS, HERE
from matplotlib.figure import Figure
from training import TUNED, excess
from training_tasks import TASKS


def _saved(name: str):
    return json.loads((HERE / "results" / f"{name}.json").read_text())["results"]


def _sweeps() -> dict[str, float]:
    warm = {
        case: {n: t["warm"] for n, t in by["float64"].items()}
        for case, by in _saved("sweeps").items()
    }
    return {
        case: times["jaxagd"] / min(t for name, t in times.items() if name.startswith("optax"))
        for case, times in warm.items()
    }


def _training() -> dict[str, float]:
    ratios = {}
    for task in TASKS:
        found = _saved("training")[task.name]
        losses = {name: excess(found[name][0], found["floor"]) for name in ("auto", *TUNED)}
        ratios[f"{task.data}, {task.model}"] = losses.pop("auto") / min(losses.values())
    return ratios


def _solves() -> dict[str, float]:
    return {
        re.sub(r", in \d+ MB", "", row[0]): float(re.search(r"[\d.]+", row[3])[0])
        for row in _saved("real_data")
    }


def main() -> None:
    panels = {
        "Sweep\ntime ÷ vmapped optax": _sweeps(),
        "Train, untuned\nexcess loss ÷ best tuned peer": _training(),
        "Solve\ntime ÷ scikit-learn or skglm": _solves(),
    }
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    for axes, (title, ratios) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        values = np.array(list(ratios.values()))
        colours = np.where(values <= 1, "#0072B2", "#D55E00")
        bars = axes.barh(list(ratios), values - 1, left=1, color=colours)
        axes.bar_label(bars, [f"{value:.2g}" for value in values], padding=3, fontsize=8)
        axes.axvline(1, color="black", linewidth=1)
        axes.set(
            xscale="log", xlim=(values.min() / 4, max(values.max(), 1) * 4), title=title, xticks=[]
        )
        axes.minorticks_off()
        axes.invert_yaxis()
    figure.supxlabel("Left of the line, jaxagd wins.", fontsize=10)
    (DOCS / "images").mkdir(exist_ok=True)
    figure.savefig(DOCS / "images" / "peers.png", dpi=100)


if __name__ == "__main__":
    main()
