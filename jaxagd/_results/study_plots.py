"""The figures of a study: curves, heat maps and performance profiles."""

import itertools
import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, colors
from matplotlib.figure import Figure

from jaxagd._core import checks
from jaxagd._results import canvas, labelled, lines, statistics
from jaxagd._results.lines import COSTS, Line, Panel, Scale
from jaxagd._results.summary import printable

_MOST_TICKS = 12
_INCHES_OF_A_LABEL, _MARGIN, _MOST_INCHES = 0.2, 1.5, 80
_LARGEST_FACTOR = 100  # in a profile, or one blown-up result would squeeze all the others


def _rest(data: xr.Dataset, y: xr.DataArray, /, **roles: Any) -> list[str]:
    """The axes that vary and have no role."""
    axes = [axis for axis in labelled.axes_of(data) if axis in y.dims]
    taken = [checks.choice(role, axis, axes) for role, axis in roles.items() if axis is not None]
    if len(set(taken)) < len(taken):
        raise ValueError(f"An axis can have only one of the roles {list(roles)}, got {taken}.")
    return [axis for axis in axes if axis not in taken and data.sizes[axis] > 1]


def _refuse_rest(rest: list[str], roles: str) -> None:
    if rest:
        raise ValueError(
            f"The axis {rest[0]!r} has no place in this figure. Give it as {roles}, tune it with "
            f"best({rest[0]!r}), or select from it with Study(study.data.sel(...))."
        )


def _facets(data: xr.Dataset, row: str | None, col: str | None) -> list[list[tuple[str, dict]]]:
    """Each panel's title and its place along those axes."""
    rows, cols = (
        [{a: i} for i in range(data.sizes[a])] if a else [dict[str, int]()] for a in (row, col)
    )
    places = [[first | second for second in cols] for first in rows]
    return [
        [(labelled.describe(data, [*at], [*at.values()]), at) for at in each] for each in places
    ]


def _scale(data: xr.Dataset, y: Any, values: xr.DataArray, asked: Any, maximize: bool) -> Scale:
    if labelled.is_gap(y):
        label, floor = data["gap"].attrs.get("relative_to", "f*"), labelled.gap_floor(data).min()
        return Scale.of(f"f − {label}", values.values, asked, maximize, floor)
    return Scale.of(printable(str(values.name or "")), values.values, asked, maximize)


def curves(
    data: xr.Dataset, path: Any, x: str, y: Any, hue: Any, col: Any, row: Any, *view: Any
) -> Figure:
    is_cost = checks.choice("x", x, [*COSTS, *labelled.axes_of(data)]) in COSTS
    values, point, maximize = labelled.quantity(data, y, "y"), "step" if is_cost else x, view[1]
    if is_cost and "step" not in values.dims:
        raise ValueError(f"y has no axis 'step', so x must be one of {labelled.axes_of(data)}.")
    failed = labelled.has_diverged(data).any(
        [a for a in labelled.axes_of(data) if a not in values.dims]
    )
    if is_cost:
        pooled = data.isel(
            {a: 0 for a in labelled.axes_of(data) if a not in values.dims}, drop=True
        )
        values = labelled.along_runs(pooled, values, maximize).rename(values.name)
        along = labelled.known_cost(pooled, x).broadcast_like(values)
    else:
        values, along = labelled.results(data, y, maximize, "y"), data[x]
    varied = [hue] * bool(hue) + _rest(
        data, values, x=None if is_cost else x, hue=hue, col=col, row=row
    )
    values, count = values.transpose(..., "run", point), data.sizes["run"]
    scale = _scale(data, y, values, *view)
    if not is_cost and view[0] is None and not scale.is_log:  # Final results seldom fall along x.
        finite = values.values[np.isfinite(values.values)]
        scale = scale._replace(is_log=bool(finite.size and 0 < 30 * finite.min() < finite.max()))
    caption = f"median of {count} runs, 10–90% band" if count > 1 else "one run"
    scale = scale._replace(label=f"{caption}\n{scale.label}")
    places, keys = {}, {}
    for at in itertools.product(*(range(data.sizes[axis]) for axis in varied)):
        key = tuple(data[axis].values[index].item() for axis, index in zip(varied, at, strict=True))
        pairs = zip(varied, key, strict=True)
        label = ", ".join(
            v if isinstance(v, str) else f"{a} = {labelled.text(v)}" for a, v in pairs
        )
        label = label if label not in keys else f"{label} {key}"
        places[label], keys[label] = dict(zip(varied, at, strict=True)), key or ("",)

    def line(at: dict) -> Line:
        def cell(array: xr.DataArray, *kept: str) -> np.ndarray:
            place = {dim: at.get(dim, 0) for dim in array.dims if dim not in kept}
            return array.isel(place).transpose(*kept, missing_dims="ignore").values

        x, y = cell(along, "run", point), cell(values, "run", point)
        if is_cost:
            x, y = lines.along_cost(x, y)
        return Line(x.tolist(), y, cell(failed, "run", point))

    panels = [
        [
            Panel(title, {label: line(at | own) for label, own in places.items()}, scale)
            for title, at in each
        ]
        for each in _facets(data, row, col)
    ]
    drawn = {
        k
        for each in panels
        for p in each
        for k, line in p.lines.items()
        if not np.isnan(line.y).all()
    }
    styles = lines.styles_of({label: key for label, key in keys.items() if label in drawn})
    figure = lines.figure(panels, styles, COSTS.get(x, x), path is None)
    return canvas.saved(canvas.with_shared_limits(figure), path)


def _is_ordered(data: xr.Dataset, axis: str) -> bool:
    return data[axis].dtype.kind in "iuf"


def _room_for_labels(data: xr.Dataset, axis: str) -> float:
    """The inches that a panel needs along an axis."""
    return 0 if _is_ordered(data, axis) else _MARGIN + _INCHES_OF_A_LABEL * data.sizes[axis]


def heatmap(
    data: xr.Dataset, path: Any, x: Any, y: Any, value: Any, col: Any, row: Any, maximize: bool
) -> Figure:
    results = labelled.results(data, value, maximize, "value")
    rest = _rest(data, results, x=x, y=y, col=col, row=row)
    x, y = (rest.pop(0) if axis is None and rest else axis for axis in (x, y))
    if x is None or y is None:
        raise ValueError("A heat map needs two axes, x and y. For one, use plot(x=...).")
    _refuse_rest(rest, "col or row")
    results = results.sortby([axis for axis in (x, y) if _is_ordered(data, axis)])
    medians = results.isel(run=0, drop=True).copy(data=statistics.quantile(results.values, 0.5))
    failed = labelled.has_diverged(data).any(
        [d for d in data["diverged"].dims if d not in medians.dims]
    )
    failed, scale = failed.reindex_like(medians), _scale(data, value, medians, None, maximize)
    finite = scale.clipped(medians.values[np.isfinite(medians.values)])
    low, high = (finite.min(), finite.max()) if finite.size else (1, 1)
    norm = (colors.LogNorm if 0 < 30 * low < high else colors.Normalize)(low, high)
    facets, shades = _facets(data, row, col), colormaps["viridis" if maximize else "viridis_r"]
    figure, grid = canvas.panels(len(facets), len(facets[0]), [], path is None)
    width, height = (_room_for_labels(data, axis) for axis in (x, y))
    size = np.maximum(figure.get_size_inches(), (width * grid.shape[1], height * grid.shape[0]))
    figure.set_size_inches(*np.minimum(size, _MOST_INCHES))
    for axes, (title, at) in zip(grid.flat, itertools.chain(*facets), strict=True):
        place = {dim: at.get(dim, 0) for dim in medians.dims if dim not in (x, y)}
        cells, crosses = (array.isel(place).transpose(y, x).values for array in (medians, failed))
        shown = np.ma.array(scale.clipped(cells), mask=~np.isfinite(cells))
        image = axes.imshow(
            shown, shades.with_extremes(bad="0.85"), norm, aspect="auto", origin="lower"
        )
        axes.plot(*np.nonzero(crosses)[::-1], "x", color="#D55E00")
        for axis, name in ((axes.xaxis, x), (axes.yaxis, y)):
            ticks = np.arange(medians.sizes[name])
            if _is_ordered(data, name):  # A reader can tell what lies between two numbers.
                ticks = ticks[:: math.ceil(len(ticks) / _MOST_TICKS)]
            labels = [
                f"{v:.3g}" if isinstance(v, float) else v for v in medians[name].values[ticks]
            ]
            axis.set_ticks(ticks, [printable(str(v)) for v in labels], parse_math=False, fontsize=8)
            axis.set_label_text(printable(name), parse_math=False)
        for label in axes.get_xticklabels():
            label.set(rotation=45, rotation_mode="anchor", horizontalalignment="right")
        canvas.set_title(axes, title)
    caption = f"median {scale.label}" + "\n×: some runs diverged" * bool(failed.any())
    caption += "\ngrey: no finite result" * (finite.size < medians.size)
    figure.colorbar(image, ax=grid).set_label(caption, parse_math=False)
    return canvas.saved(figure, path)


def profile(data: xr.Dataset, path: Any, over: Any, hue: str, by: Any) -> Figure:
    results = labelled.results(data, by, False, "by")
    results = results.clip(labelled.gap_floor(data)) if labelled.is_gap(by) else results
    others = [dim for dim in results.dims if dim != hue]
    over = labelled.checked_axes("over", over, others)
    _refuse_rest([a for a in _rest(data, results, hue=hue) if a not in over], "part of over")
    costs = results.transpose(hue, ..., "run").values
    costs = (costs if "run" in over else statistics.quantile(costs, 0.5)).reshape(len(costs), -1)
    costs = np.nan_to_num(costs[:, ~np.isnan(costs).all(0)], nan=np.inf, posinf=np.inf)
    if (costs <= 0).any():
        raise ValueError("A profile shows ratios, so by must be positive, as cost_to's is.")
    with np.errstate(invalid="ignore"):
        ratios = costs / costs.min(0)
    factors = np.unique([1, *ratios[np.isfinite(ratios)].clip(max=_LARGEST_FACTOR)])
    factors = np.append(factors, 2 * factors[-1]) if factors[-1] < _LARGEST_FACTOR else factors
    labels = data[hue].values.tolist()
    styles = lines.styles_of({v if isinstance(v, str) else f"{hue} = {v}": (v,) for v in labels})
    figure, ((axes,),) = canvas.panels(1, 1, list(styles), path is None)
    handles, widths = {}, np.linspace(1.1, 2.8, len(styles))[::-1]
    for (label, style), own, width in zip(styles.items(), ratios, widths, strict=True):
        shares = np.mean(own <= factors[:, None], 1)
        (handles[label],) = axes.step(factors, shares, where="post", linewidth=width, **style)
    axes.set(xscale="log", ylabel=f"share of the {costs.shape[1]} problems")
    name = printable(str(results.name or "result"))
    axes.set_xlabel(f"{name}, as a multiple of the lowest", parse_math=False)
    canvas.finish(axes, [(0, 1)], [])
    canvas.add_legend(figure, handles)
    return canvas.saved(figure, path)
