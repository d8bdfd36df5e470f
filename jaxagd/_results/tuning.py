"""Drawing the final error against the values of a grid, or against the noise level."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxagd._core import checks
from jaxagd._results import canvas
from jaxagd._results.curves import AXES, level_title
from jaxagd._results.runs import Runs, diverged, grids
from jaxagd._results.summary import printable, quantiles

# For each label: the cells [method, level] on its line, and their x. None is a horizontal line.
Lines = dict[str, tuple[tuple, Any]]


def figure(runs: Runs, keyword: str, view: canvas.View, managed: bool) -> Figure:
    quantity = canvas.Quantity(runs, view)
    keywords = {
        name: None for members in grids(runs).values() for s in members.values() for name in s
    }
    checks.choice("x", keyword, dict.fromkeys(["noise_level", *AXES, *keywords]))
    by_level = keyword not in keywords
    panels: list[Lines]
    if by_level:
        levels = list(range(len(runs.noise_levels)))
        panels = [{m: ((i, levels), list(runs.noise_levels)) for i, m in enumerate(runs.methods)}]
    else:
        panels = [_lines(runs, keyword, level) for level in range(len(runs.noise_levels))]
    lines = panels[0]
    styles = {label: canvas.style(index) for index, label in enumerate(lines)}
    drawn, (row,) = canvas.panels(1, len(panels), len(lines), managed)
    for level, axes in enumerate(row):
        _draw_panel(axes, runs, quantity, panels[level], styles)
        axes.set_title("" if by_level else level_title(runs, level), fontsize=10)
        axes.set_xlabel("noise level" if by_level else printable(keyword), parse_math=False)
    title = f"median after {runs.steps[-1]} steps, 10–90% band"
    row[0].set_ylabel(f"{title}\n{quantity.label}", fontsize=9, parse_math=False)
    canvas.add_legend(drawn, {label: Line2D([], [], **s) for label, s in styles.items()}, len(row))
    return drawn


def _lines(runs: Runs, keyword: str, level: int) -> Lines:
    tried = {
        label: (family, setting)
        for family, members in grids(runs).items()
        for label, setting in members.items()
    }
    lines: Any = {}
    for index, label in enumerate(runs.methods):
        family, setting = tried.get(label, (label, {}))
        if keyword not in setting:
            lines[label] = ([index], None)
            continue
        rest = ", ".join(f"{name}={value}" for name, value in setting.items() if name != keyword)
        members, values = lines.setdefault(f"{family} ({rest})" if rest else family, ([], []))
        members.append(index)
        values.append(setting[keyword])
    return {label: ((members, level), values) for label, (members, values) in lines.items()}


def _draw_panel(
    axes: Axes, runs: Runs, quantity: canvas.Quantity, lines: Lines, styles: dict
) -> None:
    tried = [value for _, values in lines.values() for value in values or ()]
    is_numeric = not any(isinstance(value, str | bool) for value in tried)
    is_log = is_numeric and 0 < 10 * min(tried) <= max(tried)
    axes.set(xscale="log" if is_log else "linear", yscale="log" if quantity.is_log else "linear")
    positive = [value for value in tried if is_numeric and value > 0]
    if positive and min(tried) == 0 and 10 * min(positive) <= max(positive):
        axes.set_xscale("symlog", linthresh=min(positive))
    spans, failures = [], []
    for label, (cells, values) in lines.items():
        style, failed = styles[label], diverged(runs)[cells]
        median, low, high = quantiles(quantity[(*cells, slice(None), -1)].T)
        if values is None:
            axes.axhline(median[0], **style)
            axes.axhspan(low[0], high[0], color=style["color"], alpha=0.15, linewidth=0)
        else:
            order = np.argsort(values) if is_numeric else np.arange(len(values))
            x = [values[i] if is_numeric else _inert(values[i]) for i in order]
            axes.plot(x, median[order], marker=".", **style)
            axes.fill_between(x, low[order], high[order], color=style["color"], alpha=0.15, lw=0)
        stable = ~failed.any(-1)
        best = np.abs(low).argmin()
        spans.append((low[stable].min(), high[stable].max()) if stable.any() else (low[best],) * 2)
        if failed.any():
            failures.append(f"{printable(label)}: {failed.sum()} of {failed.size} diverged")
    canvas.finish(axes, spans, failures)


def _inert(value: Any) -> str:
    return printable(str(value)).replace("$", r"\$")
