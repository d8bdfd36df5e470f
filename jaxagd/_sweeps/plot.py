"""Drawing sweeps."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullLocator

from jaxagd._drivers import processes
from jaxagd._drivers.status import Status
from jaxagd._sweeps import files
from jaxagd._sweeps.summary import printable, quantiles

if TYPE_CHECKING:
    from jaxagd._sweeps.result import SweepResult

# Okabe and Ito's colour-blind-safe set, with a wine red in place of their faint yellow.
PALETTE = ("#000000", "#E69F00", "#009E73", "#0072B2", "#CC79A7", "#D55E00", "#56B4E9", "#882255")
_DASHES = ("-", "--", "-.")
_RESTART_MARKERS = {"first restart": "o", "second restart": "s"}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_MOST_POINTS = 2000
_LARGEST_DRAWN = 1e30


class Row(NamedTuple):
    """A row of panels, one for each noise level."""

    result: "SweepResult"
    methods: Sequence[str]
    title: str
    run: int | None = None  # None draws the median and its band


def _style(index: int) -> dict[str, Any]:
    dashes = _DASHES[index // len(PALETTE) % len(_DASHES)]
    return {"color": PALETTE[index % len(PALETTE)], "linestyle": dashes}


def sweep_figure(result: "SweepResult", bounds: Mapping[str, Any], managed: bool) -> Figure:
    runs = result.status.shape[-1]
    title = f"median of {runs} runs, 10–90% band" if runs > 1 else "one run"
    return grid([Row(result, result.methods, title)], bounds=bounds, managed=managed)


def grid(
    rows: Sequence[Row],
    *,
    title: str = "",
    level_name: str = "noise level",
    bounds: Mapping[str, Any] | None = None,
    colours: Mapping[str, int] | None = None,
    managed: bool = False,
) -> Figure:
    """`colours` gives each method's place in the palette. A `managed` figure belongs to pyplot."""
    labels = list(dict.fromkeys(label for row in rows for label in row.methods))
    styles = {label: _style((colours or {}).get(label, i)) for i, label in enumerate(labels)}
    curves = [_checked_bounds(bounds or {}, row.result) for row in rows]
    columns = len(rows[0].result.noise_levels)
    figure = _figure((max(3.3 * columns, 6), 2.7 * len(rows) + 1), managed)
    panels = figure.subplots(len(rows), columns, squeeze=False)
    handles = {label: Line2D([], [], **style) for label, style in styles.items()}
    for row, row_panels, row_curves in zip(rows, panels, curves, strict=True):
        for level, axes in enumerate(row_panels):
            handles |= _draw_panel(axes, row, level, styles, row_curves)
            axes.set_title(f"{level_name} = {row.result.noise_levels[level]:g}", fontsize=10)
        baseline = "lowest f seen" if row.result.optimal_value is None else "f*"
        row_panels[0].set_ylabel(f"{row.title}\nf − {baseline}", fontsize=9)
    for axes in panels[-1]:
        axes.set_xlabel("step")
    _add_legend(figure, handles, columns)
    if title:
        figure.suptitle(title, parse_math=False)
    return figure


def _figure(size: tuple[float, float], managed: bool) -> Figure:
    if not managed:
        return Figure(figsize=size, layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def _checked_bounds(bounds: Mapping[str, Any], result: "SweepResult") -> dict[str, np.ndarray]:
    shape = (len(result.noise_levels), len(result.steps))
    try:
        return {label: np.broadcast_to(curve, shape) for label, curve in bounds.items()}
    except ValueError:
        raise ValueError(f"Each of bounds must have shape {shape[1:]} or {shape}.") from None


def _draw_panel(
    axes: Axes, row: Row, level: int, styles: dict[str, dict], bounds: dict[str, np.ndarray]
) -> dict[str, Line2D]:
    """Returns legend entries for the marks it drew."""
    extras: dict[str, Line2D] = {}
    result, failures, spans = row.result, [], []
    runs = slice(None) if row.run is None else slice(row.run, row.run + 1)
    shown = np.unique(np.geomspace(1, len(result.steps), _MOST_POINTS).round().astype(int)) - 1
    steps = result.steps[shown]
    # A gap at rounding level may be zero or negative, which a log axis cannot show.
    floor = np.finfo(result.values.dtype).eps * abs(result.optimal_value or result.values.min())
    floor = floor if 0 < floor < np.inf else _floor_of(result.gap)
    axes.set(xscale="log", yscale="log")
    # Each line is thinner than the last, so that methods which coincide all stay visible.
    for label, width in zip(
        row.methods, np.linspace(1.1, 2.8, len(row.methods))[::-1], strict=True
    ):
        cell, style = (result.methods.index(label), level, runs), styles[label]
        gaps = np.clip(result.gap[cell][:, shown], floor, _LARGEST_DRAWN).astype(float)
        median, low, high = quantiles(gaps)
        axes.plot(steps, median, marker="." if len(steps) == 1 else "", linewidth=width, **style)
        if np.any(low < high):
            axes.fill_between(steps, low, high, color=style["color"], alpha=0.15, linewidth=0)
        extras |= _mark_restarts(axes, result.restart_steps[cell], steps, median, style["color"])
        diverged = result.status[cell] == Status.DIVERGED
        spans.append((low.min(), gaps[:, 0].min() * 1e3 if diverged.mean() >= 0.1 else high.max()))
        if diverged.any():
            failures.append(f"{printable(label)}: {diverged.sum()} of {len(diverged)} diverged")
    for index, (label, curve) in enumerate(bounds.items()):
        dots = (0, (1, 1.5) if index == 0 else (3 * index, 1.5))
        extras[label] = axes.plot(steps, curve[level, shown], color="0.45", linestyle=dots)[0]
        spans.append((np.inf, np.clip(curve[level].max(), floor, _LARGEST_DRAWN)))
    axes.set_ylim(min(low for low, _ in spans) / 2, max(high for _, high in spans) * 2)
    axes.text(
        0.03, 0.03, "\n".join(failures), transform=axes.transAxes, fontsize=8, parse_math=False
    )
    axes.grid(alpha=0.25)
    axes.tick_params(labelsize=9)
    _place_ticks(axes)
    return extras


def _floor_of(gaps: np.ndarray) -> float:
    return float(np.min(gaps, where=gaps > 0, initial=1.0))


def _place_ticks(axes: Axes) -> None:
    """Minor ticks are most of the drawing time. A short axis gets more major ones instead."""
    for axis, (low, high) in ((axes.xaxis, axes.get_xlim()), (axes.yaxis, axes.get_ylim())):
        axis.set_minor_locator(NullLocator())
        if high < 100 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
        else:
            axis.set_major_formatter(_power_of_ten)


def _power_of_ten(value: float, _: float) -> str:
    """Plain text, since typesetting mathematics takes longer than drawing the curves."""
    return "10" + str(round(np.log10(value))).translate(_SUPERSCRIPTS)


def _mark_restarts(
    axes: Axes, restart_steps: np.ndarray, steps: np.ndarray, curve: np.ndarray, colour: str
) -> dict[str, Line2D]:
    """Marks the median step of each restart that at least half of the runs made."""
    extras = {}
    for (label, marker), when in zip(_RESTART_MARKERS.items(), restart_steps.T, strict=True):
        step = np.median(np.where(when > 0, when, np.inf))
        if steps[0] <= step <= steps[-1]:
            height = np.exp(np.interp(np.log(step), np.log(steps), np.log(curve)))
            look: dict[str, Any] = {
                "marker": marker,
                "markerfacecolor": "white",
                "markersize": 5,
                "linestyle": "",
            }
            axes.plot(step, height, color=colour, zorder=3, **look)
            extras[label] = Line2D([], [], color="0.3", **look)
    return extras


def _add_legend(figure: Figure, handles: dict[str, Line2D], columns: int) -> None:
    placeholders = ["x"] * len(handles)  # matplotlib hides a label that starts with "_".
    options: dict[str, Any] = {"ncols": max(2, min(len(handles), columns + 1)), "frameon": False}
    legend = figure.legend(handles.values(), placeholders, loc="outside lower center", **options)
    for text, label in zip(legend.get_texts(), handles, strict=True):
        text.set(text=printable(label), parse_math=False, usetex=False)


def file_format(path: str | os.PathLike) -> str:
    kind = Path(path).suffix.lstrip(".").lower() or "png"
    if kind not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(
            f"Cannot save a figure as {path}. Use a suffix such as .png, .pdf or .svg."
        )
    return kind


def save(figure: Figure, path: str | os.PathLike) -> None:
    kind = file_format(path)
    if processes.is_leader():
        with files.atomic_write(path) as file:
            figure.savefig(file, format=kind, dpi=110)
