"""The curves of a study, and its performance profile."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from jaxagd._core import checks
from jaxagd._results import canvas, labelled, lines, roles, statistics, tuning
from jaxagd._results.lines import COSTS, Line, Panel, Scale
from jaxagd._results.summary import printable

_MOST_LINES = 2000
_MOST_CHOICES_LISTED = 6  # along one line
_LARGEST_FACTOR = 100  # in a profile, or one blown-up result would squeeze all the others


class View(NamedTuple):
    xscale: str | None
    yscale: str | None
    statistic: str
    maximize: bool


def curves(
    data: xr.Dataset, path: Any, x: str, y: Any, hue: Any, col: Any, row: Any, view: View
) -> Figure:
    axes = labelled.axes_of(data)
    is_cost = checks.choice("x", x, [*labelled.cost_names(data), *axes]) not in axes
    values, point = labelled.quantity(data, y, "y"), "step" if is_cost else x
    if is_cost and "step" not in values.dims:
        raise ValueError(f"y has no axis 'step', so x must be one of {axes}.")
    pooled = [axis for axis in axes if axis not in values.dims]
    failed = labelled.has_diverged(data).any(pooled)
    rest = roles.other_axes(data, values, x=None if is_cost else x, hue=hue, col=col, row=row)
    varied = [hue, *rest] if hue else rest
    _check_count(data, [axis for axis in (*varied, col, row) if axis])
    if is_cost:
        first = data.isel(dict.fromkeys(pooled, 0), drop=True)
        values = labelled.along_runs(first, values, view.maximize).rename(values.name)
        along = labelled.known_cost(first, x).broadcast_like(values)
    else:
        values, along = labelled.results(data, y, view.maximize, "y"), data[x]
    values = values.transpose(..., "run", point)
    scale, chosen = _scale(data, y, values, view, is_cost), _Choices(data, pooled, varied)
    places, keys = _labelled_lines(data, varied, chosen)

    def line(at: dict) -> Line:
        def cell(array: xr.DataArray) -> np.ndarray:
            place = {dim: at.get(dim, 0) for dim in array.dims if dim not in ("run", point)}
            return array.variable.isel(place).transpose("run", point, missing_dims="ignore").values

        points = cell(along), cell(values)
        return Line(*(lines.along_cost(*points) if is_cost else points), cell(failed))

    def panel(title: str, at: dict) -> Panel:
        found = {label: line(at | own) for label, own in places.items()}
        notes = [note for label, own in places.items() for note in chosen.notes(label, at | own)]
        return Panel(title, found, scale, notes=notes)

    panels = [[panel(*facet) for facet in each] for each in roles.facets(data, row, col)]
    every = (pair for each in itertools.chain(*panels) for pair in each.lines.items())
    drawn = {label for label, line in every if not np.isnan(line.y).all()}
    styles = lines.styles_of({label: key for label, key in keys.items() if label in drawn})
    figure = lines.figure(panels, styles, COSTS.get(x, x), path is None, view.xscale)
    return canvas.saved(canvas.with_shared_limits(figure), path)


def _check_count(data: xr.Dataset, axes: list[str]) -> None:
    if (count := math.prod(data.sizes[axis] for axis in axes)) > _MOST_LINES:
        raise ValueError(
            f"This figure would have {count:,} lines, and the limit is {_MOST_LINES:,}. Use "
            "heatmap, tune an axis with best, or select with Study(study.data.sel(...))."
        )


def _scale(data: xr.Dataset, y: Any, values: xr.DataArray, view: View, is_cost: bool) -> Scale:
    is_mean = checks.choice("statistic", view.statistic, ["median", "mean"]) == "mean"
    scale = roles.scale_of(data, y, values, view.yscale, view.maximize)
    if not is_cost and view.yscale is None and not scale.is_log:  # Results seldom fall along x.
        scale = scale._replace(is_log=lines.spans_far(values.values))
    count, band = data.sizes["run"], "95% interval" if is_mean else "10–90% band"
    caption = f"{view.statistic} of {count} runs, {band}" if count > 1 else "one run"
    return scale._replace(label=f"{caption}\n{scale.label}", is_mean=is_mean)


class _Choices:
    """What `best` chose. The legend has it if it is the same all along a line, in every panel."""

    def __init__(self, data: xr.Dataset, pooled: list[str], varied: list[str]) -> None:
        self._varied = varied
        found = tuning.choices(data).items()
        self._arrays = {n: a.variable for n, a in found if not {*a.dims} & {*pooled}}

    def _values(self, at: dict) -> dict[str, np.ndarray]:
        cut = {n: a.isel(at, missing_dims="ignore").values.ravel() for n, a in self._arrays.items()}
        return {name: values for name, values in cut.items() if pd.notna(values).any()}

    def of_line(self, at: dict) -> dict[str, str]:
        line = {axis: at[axis] for axis in self._varied}
        distinct = {n: pd.unique(a[pd.notna(a)]) for n, a in self._values(line).items()}
        return {name: labelled.short_text(a[0]) for name, a in distinct.items() if len(a) == 1}

    def notes(self, label: str, at: dict) -> list[str]:
        """The rest, for one panel."""
        in_legend, texts = self.of_line(at), []
        for name, values in self._values(at).items():
            if name not in in_legend:
                listed = [labelled.short_text(value) for value in values[:_MOST_CHOICES_LISTED]]
                if len(values) > len(listed):
                    listed[-2:] = "…", labelled.short_text(values[-1])
                texts.append(f"{name} = {', '.join(listed)}")
        return [printable((f"{label}: " if label else "") + "; ".join(texts))] if texts else []


def _labelled_lines(
    data: xr.Dataset, varied: list[str], chosen: _Choices
) -> tuple[dict[str, dict], dict[str, tuple]]:
    """For each label, the line's indices along these axes, and its values there."""
    places, keys, labels = {}, {}, [data[axis].values.tolist() for axis in varied]
    for indices in itertools.product(*map(range, map(len, labels))):
        key = tuple(own[index] for own, index in zip(labels, indices, strict=True))
        at = dict(zip(varied, indices, strict=True))
        pairs = zip(varied, key, strict=True)
        label = ", ".join(
            v if isinstance(v, str) else f"{a} = {labelled.text(v)}" for a, v in pairs
        )
        if choices := ", ".join(map(" = ".join, chosen.of_line(at).items())):
            label = f"{label} ({choices})" if label else choices
        label = label if label not in keys else f"{label} {key}"
        places[label], keys[label] = at, key or ("",)
    return places, keys


def profile(data: xr.Dataset, path: Any, over: Any, hue: str, by: Any) -> Figure:
    results = labelled.results(data, by, False, "by")
    results = results.clip(labelled.gap_floor(data)) if labelled.is_gap(by) else results
    others = [dim for dim in results.dims if dim != hue]
    over = labelled.checked_axes("over", over, others)
    roles.refuse_other_axes(
        [a for a in roles.other_axes(data, results, hue=hue) if a not in over], "part of over"
    )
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
        shares = np.sort(own).searchsorted(factors, side="right") / len(own)
        (handles[label],) = axes.step(factors, shares, where="post", linewidth=width, **style)
    axes.set(xscale="log", ylabel=f"share of the {costs.shape[1]} problems")
    name = printable(str(results.name or "result"))
    axes.set_xlabel(f"{name}, as a multiple of the lowest", parse_math=False)
    canvas.finish(axes, [(0, 1)], [])
    canvas.add_legend(figure, handles)
    return canvas.saved(figure, path)
