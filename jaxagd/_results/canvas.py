"""What every figure shares: colours, panels, ticks, the legend and saving."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullLocator

from jaxagd._core import checks
from jaxagd._results import files
from jaxagd._results.runs import Runs, is_gap, recorded, rounding_floor, title_of
from jaxagd._results.summary import printable

# Okabe and Ito's colour-blind-safe set, with a wine red in place of their faint yellow.
PALETTE = ("#000000", "#E69F00", "#009E73", "#0072B2", "#CC79A7", "#D55E00", "#56B4E9", "#882255")
LARGEST_DRAWN = 1e30
_DPI = 110
_DASHES = ("-", "--", "-.")
# A quantity gets a logarithmic axis if it falls over the first factor, or spans the second.
_LOG_FALL, _LOG_SPAN = 30, 1e4


class View(NamedTuple):
    """What the y axis shows, as `SweepResult.plot` was asked."""

    y: str | None = None
    scale: str | None = None
    maximize: bool = False


class Quantity:
    """The gap, the value or a metric, as it can be drawn."""

    def __init__(self, runs: Runs, view: View) -> None:
        checks.choice("yscale", view.scale, [None, "linear", "log"])
        self._values = values = recorded(runs, view.y, view.maximize)
        self.label, self._floor = printable(title_of(runs, view.y)), -LARGEST_DRAWN
        if is_gap(runs, view.y):
            self._floor, self.is_log = rounding_floor(runs), view.scale != "linear"
            return
        finite = values[np.isfinite(values)]
        least, most = finite.min(initial=np.inf), finite.max(initial=0)
        if view.scale == "log" and least <= 0:
            raise ValueError(f"yscale='log' needs positive numbers, but y reaches {least:g}.")
        falls = np.median(values[..., -1]) < np.median(values[..., 0])
        is_wide = 0 < (_LOG_FALL if falls else _LOG_SPAN) * least < most and not view.maximize
        self.is_log = bool(is_wide) if view.scale is None else view.scale == "log"

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.clipped(self._values[index])

    def clipped(self, values: Any) -> np.ndarray:
        return np.clip(values, self._floor, LARGEST_DRAWN).astype(float)


def style(index: int) -> dict[str, Any]:
    dashes = _DASHES[index // len(PALETTE) % len(_DASHES)]
    return {"color": PALETTE[index % len(PALETTE)], "linestyle": dashes}


def panels(rows: int, columns: int, entries: int, managed: bool) -> tuple[Figure, np.ndarray]:
    """With room for a legend of so many entries. A `managed` figure belongs to pyplot."""
    legend_rows = -(-entries // max(2, columns + 1))
    size = (max(3.3 * columns, 6), 2.7 * rows + 0.6 + 0.22 * max(legend_rows, 2))
    if managed:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size, layout="constrained")
    else:
        figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def finish(axes: Axes, spans: list[tuple[float, float]], failures: list[str]) -> None:
    """Fits the y axis to the spans, and notes the runs that diverged."""
    low, high = min(low for low, _ in spans), max(high for _, high in spans)
    if axes.get_yscale() == "log":
        axes.set_ylim(low / 2, high * 2)
    elif low < high < LARGEST_DRAWN:
        axes.set_ylim(low - (high - low) / 20, high + (high - low) / 20)
    text = "\n".join(failures)
    axes.text(0.03, 0.03, text, transform=axes.transAxes, fontsize=8, parse_math=False)
    axes.grid(alpha=0.25)
    axes.tick_params(labelsize=9)
    for axis, (low, high) in ((axes.xaxis, axes.get_xlim()), (axes.yaxis, axes.get_ylim())):
        if axis.get_scale() == "log":
            # Minor ticks are most of the drawing time. A short axis gets more major ones instead.
            axis.set_minor_locator(NullLocator())
            axis.set_major_formatter(_tick_label)
            if high < 100 * low:
                axis.set_major_locator(LogLocator(subs=(1, 2, 5)))


def _tick_label(value: float, _: float) -> str:
    """ASCII. Many fonts lack superscripts, and typesetting takes longer than the curves."""
    if 1e-2 <= value <= 1e4:
        return f"{value:g}"
    mantissa, exponent = f"{value:.3e}".split("e")
    return f"{float(mantissa):g}e{int(exponent)}"


def add_legend(figure: Figure, handles: dict[str, Line2D], columns: int) -> None:
    placeholders = ["x"] * len(handles)  # matplotlib hides a label that starts with "_".
    options: dict[str, Any] = {"ncols": max(2, min(len(handles), columns + 1)), "frameon": False}
    legend = figure.legend(handles.values(), placeholders, loc="outside lower center", **options)
    for text, label in zip(legend.get_texts(), handles, strict=True):
        text.set(text=printable(label), parse_math=False, usetex=False)


def with_fixed_layout(figure: Figure) -> Figure:
    """Saving then draws it once, and not twice."""
    if engine := figure.get_layout_engine():
        figure.set_dpi(_DPI)
        engine.execute(figure)
        figure.set_layout_engine(None)
    return figure


def file_format(path: str | os.PathLike) -> str:
    kind = Path(path).suffix.lstrip(".").lower() or "png"
    if kind not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(
            f"Cannot save a figure as {path}. Use a suffix such as .png, .pdf or .svg."
        )
    return kind


def save(figure: Figure, path: str | os.PathLike) -> None:
    kind = file_format(path)
    if files.is_writer():
        with files.atomic_write(path) as file:
            figure.savefig(file, format=kind, dpi=_DPI)
