"""Drawing the error along a sweep's runs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxagd._results import canvas
from jaxagd._results.runs import Runs, diverged
from jaxagd._results.summary import printable, quantiles

AXES = {"step": "step", "gradient_calls": "gradient calls", "passes": "passes over the data"}
_RESTART_MARKERS = {"first restart": "o", "second restart": "s"}
_MOST_POINTS = 2000


class Row(NamedTuple):
    """A row of panels, one for each noise level."""

    result: Runs
    methods: Sequence[str]
    title: str
    run: int | None = None  # None draws the median and its band
    x: str = "step"
    view: canvas.View = canvas.View()


def sweep_figure(
    result: Runs, bounds: Mapping[str, Any], x: str, view: canvas.View, managed: bool
) -> Figure:
    if x != "step" and (bounds or np.isnan(result.passes).any()):
        cause = "bounds are given by step" if bounds else "format 1 did not count gradients"
        raise ValueError(f"x must be 'step' here, because {cause}.")
    runs = result.status.shape[-1]
    title = f"median of {runs} runs, 10–90% band" if runs > 1 else "one run"
    return grid([Row(result, result.methods, title, None, x, view)], bounds=bounds, managed=managed)


def grid(
    rows: Sequence[Row],
    *,
    title: str = "",
    level_name: str = "noise level",
    bounds: Mapping[str, Any] | None = None,
    colours: Mapping[str, int] | None = None,
    managed: bool = False,
) -> Figure:
    """`colours` gives each method's place in the palette."""
    labels = list(dict.fromkeys(label for row in rows for label in row.methods))
    styles = {label: canvas.style((colours or {}).get(label, i)) for i, label in enumerate(labels)}
    curves = [_checked_bounds(bounds or {}, row.result) for row in rows]
    quantities = [canvas.Quantity(row.result, row.view) for row in rows]
    columns = len(rows[0].result.noise_levels)
    figure, panels = canvas.panels(len(rows), columns, len(labels), managed)
    handles = {label: Line2D([], [], **style) for label, style in styles.items()}
    for row, quantity, row_panels, row_curves in zip(rows, quantities, panels, curves, strict=True):
        for level, axes in enumerate(row_panels):
            handles |= _draw_panel(axes, row, quantity, level, styles, row_curves)
            # A title with a place of its own is not measured against the ticks at each draw.
            axes.set_title(level_title(row.result, level, level_name), fontsize=10, y=1)
        row_panels[0].set_ylabel(f"{row.title}\n{quantity.label}", fontsize=9, parse_math=False)
    for axes in panels[-1]:
        axes.set_xlabel(AXES[rows[-1].x])
    canvas.add_legend(figure, handles, columns)
    if title:
        figure.suptitle(title, parse_math=False)
    return figure


def level_title(result: Runs, level: int, name: str = "noise level") -> str:
    """Empty for a single level that no method's noise depends on."""
    is_unused = result.noise_levels == (0,) and result.settings.get("noise_of_methods")
    return "" if is_unused else f"{name} = {result.noise_levels[level]:g}"


def _checked_bounds(bounds: Mapping[str, Any], result: Runs) -> dict[str, np.ndarray]:
    shape = (len(result.noise_levels), len(result.steps))
    try:
        return {label: np.broadcast_to(curve, shape) for label, curve in bounds.items()}
    except ValueError:
        raise ValueError(f"Each of bounds must have shape {shape[1:]} or {shape}.") from None


def _draw_panel(
    axes: Axes,
    row: Row,
    quantity: canvas.Quantity,
    level: int,
    styles: dict[str, dict],
    bounds: dict[str, np.ndarray],
) -> dict[str, Line2D]:
    """Returns legend entries for the marks it drew."""
    extras: dict[str, Line2D] = {}
    result, failures, spans = row.result, [], []
    runs = slice(None) if row.run is None else slice(row.run, row.run + 1)
    shown = np.unique(np.geomspace(1, len(result.steps), _MOST_POINTS).round().astype(int)) - 1
    steps = result.steps[shown]
    axes.set(xscale="log", yscale="log" if quantity.is_log else "linear")
    # Each line is thinner than the last, so that methods which coincide all stay visible.
    widths = np.linspace(1.1, 2.8, len(row.methods))[::-1]
    for label, width in zip(row.methods, widths, strict=True):
        cell, style = (result.methods.index(label), level, runs), styles[label]
        x = steps if row.x == "step" else getattr(result, row.x)[cell[:2]][shown]
        drawn = quantity[cell][:, shown]
        median, low, high = quantiles(drawn)
        axes.plot(x, median, marker="." if len(steps) == 1 else "", linewidth=width, **style)
        if np.any(low < high):
            axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
        extras |= _mark_restarts(
            axes, result.restart_steps[cell], steps, (x, median), style["color"]
        )
        failed = diverged(result)[cell]
        blown_up = abs(drawn[:, 0].min()) * (1e3 if quantity.is_log else 2)
        is_cut = failed.mean() >= 0.1 and not row.view.maximize
        lowest = np.min(low, where=low > -canvas.LARGEST_DRAWN, initial=high.max())
        spans.append((lowest, blown_up if is_cut else high.max()))
        if failed.any():
            failures.append(f"{printable(label)}: {failed.sum()} of {len(failed)} diverged")
    for index, (label, curve) in enumerate(bounds.items()):
        dots = (0, (1, 1.5) if index == 0 else (3 * index, 1.5))
        extras[label] = axes.plot(steps, curve[level, shown], color="0.45", linestyle=dots)[0]
        spans.append((np.inf, float(quantity.clipped(curve[level].max()))))
    canvas.finish(axes, spans, failures)
    return extras


def _mark_restarts(
    axes: Axes, restart_steps: np.ndarray, steps: np.ndarray, curve: tuple, colour: str
) -> dict[str, Line2D]:
    """Marks the median step of each restart that at least half of the runs made."""
    extras = {}
    for (label, marker), when in zip(_RESTART_MARKERS.items(), restart_steps.T, strict=True):
        step = np.median(np.where(when > 0, when, np.inf))
        if steps[0] <= step <= steps[-1]:
            x, height = (np.interp(step, steps, coordinate) for coordinate in curve)
            look: dict[str, Any] = {
                "marker": marker,
                "markerfacecolor": "white",
                "markersize": 5,
                "linestyle": "",
            }
            axes.plot(x, height, color=colour, zorder=3, **look)
            extras[label] = Line2D([], [], color="0.3", **look)
    return extras
