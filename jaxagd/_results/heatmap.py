"""A study's results as a map over two axes."""

import itertools
import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxagd._results import canvas, labelled, roles, statistics, tuning
from jaxagd._results.summary import printable

_MOST_TICKS = 12
_INCHES_OF_A_LABEL, _MARGIN, _MOST_INCHES = 0.2, 1.5, 80
_MOST_CROSSES, _MOST_WRITTEN = 2500, 64  # cells of a panel
_FAILURE_COLOUR = "#D55E00"


def heatmap(
    data: xr.Dataset, path: Any, x: Any, y: Any, value: Any, col: Any, row: Any, maximize: bool
) -> Figure:
    results = labelled.results(data, value, maximize, "value")
    rest = roles.other_axes(data, results, x=x, y=y, col=col, row=row)
    x, y = (rest.pop(0) if axis is None and rest else axis for axis in (x, y))
    if x is None or y is None:
        raise ValueError("A heat map needs two axes, x and y. For one, use plot(x=...).")
    roles.refuse_other_axes(rest, "col or row")
    ordered = [axis for axis in (x, y) if _is_ordered(data, axis)]
    results = results.sortby(ordered)
    medians = results.isel(run=0, drop=True).copy(data=statistics.quantile(results.values, 0.5))
    pooled = [dim for dim in data["diverged"].dims if dim not in medians.dims]
    failed = labelled.has_diverged(data).any(pooled).sortby(ordered)
    cell_count = data.sizes[x] * data.sizes[y]
    chosen = {
        name: array.broadcast_like(failed.reset_coords(drop=True)).reindex_like(medians)
        for name, array in tuning.choices(data).items()
        if cell_count <= _MOST_WRITTEN and {*array.dims} <= {*medians.dims}
    }

    scale = roles.scale_of(data, value, medians, None, maximize)
    finite = scale.clipped(medians.values[np.isfinite(medians.values)])
    low, high = (finite.min(), finite.max()) if finite.size else (1, 1)
    norm = (colors.LogNorm if 0 < 30 * low < high else colors.Normalize)(low, high)
    shades = colormaps["viridis" if maximize else "viridis_r"].with_extremes(bad="0.85")
    facets = roles.facets(data, row, col)
    figure, grid = canvas.panels(len(facets), len(facets[0]), [], path is None)
    width, height = (_room_for_labels(data, axis) for axis in (x, y))
    size = np.maximum(figure.get_size_inches(), (width * grid.shape[1], height * grid.shape[0]))
    figure.set_size_inches(*np.minimum(size, _MOST_INCHES))
    marks = set()
    for axes, (title, at) in zip(grid.flat, itertools.chain(*facets), strict=True):
        place = {dim: at.get(dim, 0) for dim in medians.dims if dim not in (x, y)}
        cells, has_failures, *choices = (
            array.isel(place).transpose(y, x).values
            for array in (medians, failed, *chosen.values())
        )
        shown = np.ma.array(scale.clipped(cells), mask=~np.isfinite(cells))
        image = axes.imshow(shown, shades, norm, aspect="auto", origin="lower")
        marks.add(_mark_failures(axes, has_failures, np.isfinite(cells)))
        _write_choices(axes, choices)
        _label_axes(axes, medians[x], medians[y])
        canvas.set_title(axes, title)
    shown_name = f"median {scale.label}" if data.sizes["run"] > 1 else scale.label
    caption = [shown_name, *filter(None, marks)]
    if finite.size < medians.size:
        caption.append("grey: no finite result")
    if chosen:
        caption.append(f"in each cell: the best {printable(', '.join(chosen))}")
    figure.colorbar(image, ax=grid).set_label("\n".join(caption), parse_math=False)
    return canvas.saved(figure, path)


def _is_ordered(data: xr.Dataset | xr.DataArray, axis: Any) -> bool:
    return data[axis].dtype.kind in "iuf"


def _room_for_labels(data: xr.Dataset, axis: str) -> float:
    """The inches that a panel needs along an axis."""
    return 0 if _is_ordered(data, axis) else _MARGIN + _INCHES_OF_A_LABEL * data.sizes[axis]


def _mark_failures(axes: Axes, failed: np.ndarray, has_result: np.ndarray) -> str | None:
    """It returns the words that explain the marks, if it drew any."""
    if failed.size <= _MOST_CROSSES:
        axes.plot(*np.nonzero(failed)[::-1], "x", color=_FAILURE_COLOUR)
        return "×: some runs diverged" if failed.any() else None
    if not (is_marked := failed & has_result).any():
        return None
    shade = colors.ListedColormap([_FAILURE_COLOUR])
    axes.imshow(np.ma.array(is_marked, mask=~is_marked), shade, aspect="auto", origin="lower")
    return "red: some runs diverged"


def _write_choices(axes: Axes, choices: list[np.ndarray]) -> None:
    box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
    look: Any = {"ha": "center", "va": "center", "fontsize": 7, "bbox": box, "parse_math": False}
    for row, column in np.ndindex(choices[0].shape) if choices else ():
        text = ", ".join(labelled.short_text(each[row, column]) for each in choices)
        axes.text(column, row, printable(text), **look)


def _label_axes(axes: Axes, x: xr.DataArray, y: xr.DataArray) -> None:
    for axis, values in ((axes.xaxis, x), (axes.yaxis, y)):
        ticks = np.arange(len(values))
        if _is_ordered(values, values.name):  # A reader can tell what lies between two numbers.
            ticks = ticks[:: math.ceil(len(ticks) / _MOST_TICKS)]
        labels = [printable(text) for text in labelled.distinct_texts(values.values[ticks])]
        axis.set_ticks(ticks, labels, parse_math=False, fontsize=8)
        axis.set_label_text(printable(str(values.name)), parse_math=False)
    for label in axes.get_xticklabels():
        label.set(rotation=45, rotation_mode="anchor", horizontalalignment="right")
