"""The figures of a sweep: along its runs, and against a grid's values or the noise level."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxagd._core import checks
from jaxagd._results import lines
from jaxagd._results.lines import COSTS, Line, Panel, Scale
from jaxagd._results.runs import (
    SweepArrays,
    costs_of_runs,
    diverged,
    finals,
    gap_floor,
    grids,
    is_gap,
    recorded,
    title_of,
)
from jaxagd._results.summary import printable


def figure(
    runs: SweepArrays,
    bounds: Mapping,
    x: str,
    y: str | None,
    yscale: Any,
    maximize: bool,
    managed: bool,
) -> Figure:
    tried = {
        label: (family, setting)
        for family, members in grids(runs).items()
        for label, setting in members.items()
    }
    keywords = [name for _, setting in tried.values() for name in setting]
    checks.choice("x", x, dict.fromkeys(["noise_level", *COSTS, *keywords]))
    if x not in COSTS:
        caption = f"median after {runs.steps[-1]} steps, 10–90% band"
        panels = _against(
            runs, x, tried, finals(runs, y, maximize), scale_of(runs, caption, y, yscale, maximize)
        )
        keys = {label: (label,) for label in panels[0].lines}
        return lines.figure(
            [panels], lines.styles_of(keys), x if x in keywords else "noise level", managed
        )
    if x != "step" and (bounds or np.isnan(getattr(runs, x)).any()):
        cause = "bounds are given by step" if bounds else f"the {COSTS[x]} are unknown"
        raise ValueError(f"x must be 'step' here, because {cause}.")
    count = runs.status.shape[-1]
    caption = f"median of {count} runs, 10–90% band" if count > 1 else "one run"
    scale = scale_of(runs, caption, y, yscale, maximize)
    panels = curves(runs, runs.methods, scale, x, y, bounds=bounds)
    is_one_grid = len(grids(runs)) == 1 and len(tried) == len(runs.methods)
    keys = {m: tuple(tried[m][1].values()) if is_one_grid else (m,) for m in runs.methods}
    return lines.figure([panels], lines.styles_of(keys), COSTS[x], managed)


def scale_of(
    runs: SweepArrays,
    caption: str,
    y: str | None = None,
    yscale: Any = None,
    maximize: bool = False,
) -> Scale:
    values, label = recorded(runs, y, maximize), f"{caption}\n{printable(title_of(runs, y))}"
    return Scale.of(label, values, yscale, maximize, gap_floor(runs) if is_gap(runs, y) else None)


def curves(
    runs: SweepArrays,
    methods: Sequence[str],
    scale: Scale,
    x: str = "step",
    y: str | None = None,
    *,
    shown: slice = slice(None),
    bounds: Mapping | None = None,
    level_name: str = "noise level",
) -> list[Panel]:
    """A panel for each noise level, with the runs that are `shown`."""
    values, shape = recorded(runs, y, scale.maximize), (len(runs.noise_levels), len(runs.steps))
    try:
        bounds = {label: np.broadcast_to(curve, shape) for label, curve in (bounds or {}).items()}
    except ValueError:
        raise ValueError(f"Each of bounds must have shape {shape[1:]} or {shape}.") from None

    def line(*cell: int) -> Line:
        costs = runs.steps if x == "step" else costs_of_runs(runs, x)[cell]
        costs, steps = np.broadcast_to(costs, values[cell].shape)[shown], runs.restart_steps[cell]
        restarts = np.interp(steps[shown], runs.steps, costs.mean(0), np.inf, np.inf)
        points = lines.along_cost(costs, values[cell][shown])
        return Line(*points, diverged(runs)[cell][shown], restarts)

    return [
        Panel(
            _level_title(runs, level, level_name),
            {label: line(runs.methods.index(label), level) for label in methods},
            scale,
            {label: (runs.steps, curve[level]) for label, curve in bounds.items()},
        )
        for level in range(shape[0])
    ]


def _level_title(runs: SweepArrays, level: int, name: str = "noise level") -> str:
    """Empty for a single level that no method's noise depends on."""
    settings = runs.settings
    is_unused = settings.get("noise_of_methods") or settings.get("noise_is_fixed")
    return (
        "" if is_unused and runs.noise_levels == (0,) else f"{name} = {runs.noise_levels[level]:g}"
    )


def _against(
    runs: SweepArrays, keyword: str, tried: dict, results: np.ndarray, scale: Scale
) -> list:
    def line(x: Any, *cells: Any) -> Line:
        return Line(x, results[cells].T, diverged(runs)[cells].T)

    if not any(keyword in setting for _, setting in tried.values()):
        found = {label: line(runs.noise_levels, index) for index, label in enumerate(runs.methods)}
        return [Panel("", found, scale)]
    members: dict[str, dict] = {}
    for index, label in enumerate(runs.methods):
        family, setting = tried.get(label, (label, {}))
        rest = ", ".join(f"{name}={value}" for name, value in setting.items() if name != keyword)
        name = label if keyword not in setting else f"{family} ({rest})" if rest else family
        members.setdefault(name, {})[index] = setting.get(keyword)
    return [
        Panel(
            _level_title(runs, level),
            {
                name: line(None if None in x.values() else list(x.values()), list(x), level)
                for name, x in members.items()
            },
            scale,
        )
        for level in range(len(runs.noise_levels))
    ]
