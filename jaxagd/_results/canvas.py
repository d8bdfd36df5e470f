"""What every figure shares: panels, ticks, the legend and saving."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullLocator

from jaxagd._results import files
from jaxagd._results.summary import printable

LARGEST_DRAWN = 1e30
_DPI = 110
_MOST_NOTES = 8  # that a panel lists


def panels(rows: int, columns: int, labels: list[str], managed: bool) -> tuple[Figure, np.ndarray]:
    """With room for a legend of these labels. A `managed` figure belongs to pyplot."""
    width = max(3.3 * columns, 6)
    legend_rows = -(-len(labels) // _legend_columns(width, labels))
    size = (width, 2.7 * rows + 0.6 + 0.22 * max(legend_rows, 2))
    if managed:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size, layout="constrained")
    else:
        figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _legend_columns(width: float, labels: list[str]) -> int:
    return max(1, min(len(labels), int(width / (0.8 + 0.075 * max(map(len, labels), default=0)))))


def inert(value: Any) -> str:
    return printable(str(value)).replace("$", r"\$")


def set_title(axes: Axes, text: str) -> None:
    # A title with a place of its own is not measured against the ticks at each draw.
    axes.set_title(printable(text), fontsize=10, y=1, parse_math=False)


def finish(axes: Axes, spans: list[tuple[float, float]], notes: list[str]) -> None:
    """Fits the y axis to the spans, and writes notes, such as which runs diverged."""
    low = min((low for low, _ in spans), default=np.inf)
    high = max((high for _, high in spans), default=-np.inf)
    if axes.get_yscale() == "log" and low <= high:
        axes.set_ylim(low / 2, high * 2)
    elif low < high < LARGEST_DRAWN:
        axes.set_ylim(low - (high - low) / 20, high + (high - low) / 20)
    text = "\n".join(notes[:_MOST_NOTES])
    if len(notes) > _MOST_NOTES:
        text += f"\nand {len(notes) - _MOST_NOTES} more"
    axes.text(0.03, 0.03, text, transform=axes.transAxes, fontsize=8, parse_math=False)
    axes.grid(alpha=0.25)
    _set_ticks(axes)


def _set_ticks(axes: Axes) -> None:
    axes.tick_params(labelsize=9)
    for axis, (low, high) in ((axes.xaxis, axes.get_xlim()), (axes.yaxis, axes.get_ylim())):
        if axis.get_scale() == "log":
            # Minor ticks are most of the drawing time. A short axis gets more major ones instead.
            axis.set_minor_locator(NullLocator())
            axis.set_major_formatter(_tick_label)
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))


def _tick_label(value: float, _: float) -> str:
    """ASCII. Many fonts lack superscripts, and typesetting takes longer than the curves."""
    if 1e-2 <= value <= 1e4:
        return f"{value:g}"
    mantissa, exponent = f"{value:.3e}".split("e")
    return f"{float(mantissa):g}e{int(exponent)}"


def add_legend(figure: Figure, handles: dict[str, Line2D]) -> None:
    if not handles:
        return
    placeholders = ["x"] * len(handles)  # matplotlib hides a label that starts with "_".
    options: Any = {"ncols": _legend_columns(figure.get_figwidth(), [*handles]), "frameon": False}
    legend = figure.legend(handles.values(), placeholders, loc="outside lower center", **options)
    for text, label in zip(legend.get_texts(), handles, strict=True):
        text.set(text=printable(label), parse_math=False, usetex=False)


def with_shared_limits(figure: Figure) -> Figure:
    limits = [limit for axes in figure.axes if axes.lines for limit in axes.get_ylim()]
    for axes in figure.axes if limits else ():
        axes.set_ylim(min(limits), max(limits))
        _set_ticks(axes)
    return figure


def file_format(path: str | os.PathLike) -> str:
    kind = Path(path).suffix.lstrip(".").lower() or "png"
    if kind not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(
            f"Cannot save a figure as {path}. Use a suffix such as .png, .pdf or .svg."
        )
    return kind


def saved(figure: Figure, path: str | os.PathLike | None) -> Figure:
    if path is not None and (kind := file_format(path)) and files.is_writer():
        with files.atomic_write(path) as file:
            figure.savefig(file, format=kind, dpi=_DPI)
    return figure
