"""Drawing the final error against the values of a grid."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxagd._results import canvas
from jaxagd._results.curves import AXES
from jaxagd._results.runs import Runs, diverged, grids
from jaxagd._results.summary import printable, quantiles

# For each label: the methods on the line, and their values of the keyword. None is a level line.
Lines = dict[str, tuple[list[int], list[Any] | None]]


def figure(runs: Runs, keyword: str, metric: str | None, managed: bool) -> Figure:
    lines, quantity = _lines(runs, keyword), canvas.Quantity(runs, metric)
    styles = {label: canvas.style(index) for index, label in enumerate(lines)}
    drawn, (row,) = canvas.panels(1, len(runs.noise_levels), len(lines), managed)
    for level, axes in enumerate(row):
        _draw_panel(axes, runs, level, quantity, lines, styles)
        axes.set_title(f"noise level = {runs.noise_levels[level]:g}", fontsize=10)
        axes.set_xlabel(printable(keyword), parse_math=False)
    title = f"median after {runs.steps[-1]} steps, 10–90% band"
    row[0].set_ylabel(f"{title}\n{quantity.label}", fontsize=9, parse_math=False)
    canvas.add_legend(drawn, {label: Line2D([], [], **s) for label, s in styles.items()}, len(row))
    return drawn


def _lines(runs: Runs, keyword: str) -> Lines:
    tried = {
        label: (family, setting)
        for family, members in grids(runs).items()
        for label, setting in members.items()
    }
    keywords = {name: None for _, setting in tried.values() for name in setting}
    if keyword not in keywords:
        raise ValueError(f"x must be one of {[*AXES, *keywords]}, got {keyword!r}.")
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
    return lines


def _draw_panel(
    axes: Axes, runs: Runs, level: int, quantity: canvas.Quantity, lines: Lines, styles: dict
) -> None:
    tried = [value for _, values in lines.values() for value in values or ()]
    is_numeric = not any(isinstance(value, str | bool) for value in tried)
    is_log = is_numeric and 0 < 10 * min(tried) <= max(tried)
    axes.set(xscale="log" if is_log else "linear", yscale="log" if quantity.is_log else "linear")
    spans, failures = [], []
    for label, (members, values) in lines.items():
        style, failed = styles[label], diverged(runs)[members, level]
        median, low, high = quantiles(quantity[members, level, :, -1].T)
        if values is None:
            axes.axhline(median[0], **style)
            axes.axhspan(low[0], high[0], color=style["color"], alpha=0.15, linewidth=0)
        else:
            order = np.argsort(values) if is_numeric else np.arange(len(values))
            x = [values[i] if is_numeric else _inert(values[i]) for i in order]
            axes.plot(x, median[order], marker=".", **style)
            axes.fill_between(x, low[order], high[order], color=style["color"], alpha=0.15, lw=0)
        stable = ~failed.any(-1)
        spans.append((low.min(), high[stable].max() if stable.any() else low.min()))
        if failed.any():
            failures.append(f"{printable(label)}: {failed.sum()} of {failed.size} diverged")
    canvas.finish(axes, spans, failures)


def _inert(value: Any) -> str:
    return printable(str(value)).replace("$", r"\$")
