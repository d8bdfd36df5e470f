"""Drawing panels of lines, each the median or the mean of some runs, with a band."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxagd._core import checks
from jaxagd._results import canvas
from jaxagd._results.canvas import LARGEST_DRAWN
from jaxagd._results.intervals import mean_and_interval
from jaxagd._results.statistics import COST_ROUNDING, median_and_band, quantile
from jaxagd._results.summary import printable

COSTS = {"step": "step", "gradient_calls": "gradient calls", "passes": "passes over the data"}
# Okabe and Ito's colour-blind-safe set, with a wine red in place of their faint yellow.
_PALETTE = ("#000000", "#E69F00", "#009E73", "#0072B2", "#CC79A7", "#D55E00", "#56B4E9", "#882255")
_DASHES = ("-", "--", "-.", ":")
_MOST_SHADES = 24  # of an ordered scale, that can still be told apart by their order
_RESTART_MARKERS = {"first restart": "o", "second restart": "s"}
_MOST_POINTS, _MOST_MARKED_POINTS = 2000, 100
_MOST_IN_A_LEGEND, _SAMPLES_OF_A_SCALE = 100, 9
# A quantity gets a logarithmic axis if it falls over the first factor, or spans the second.
_LOG_FALL, _LOG_SPAN = 30, 1e4


class Line(NamedTuple):
    x: Any  # None draws a horizontal line
    y: np.ndarray  # [run, point], with NaN where nothing was recorded
    diverged: np.ndarray  # [run] for a curve along runs, and like `y` for their final results
    restarts: np.ndarray | None = None  # [run, restart], as the x at which each came, or infinity


def along_cost(costs: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The x and y of a line, from [run, record]. Each run is read at its last record within x.

    It ends at the most that every run has spent, or the longest runs would pass for them all.
    """
    is_shared = ~np.isnan(values).any(0)
    costs = np.broadcast_to(costs, values.shape)
    if not is_shared.any() or (costs == costs[0])[:, is_shared].all():
        return costs[0], values
    is_recorded = ~np.isnan(values)
    first = costs.min(1, where=is_recorded, initial=np.inf).max()
    last = costs.max(1, where=is_recorded, initial=0).min()
    x = np.unique(np.clip(costs[:, is_shared].mean(0), first, last))
    x = x[x >= first]
    rows = zip(costs, values, is_recorded, strict=True)
    within = x * (1 + COST_ROUNDING)
    return x, np.array(
        [y[has][cost[has].searchsorted(within, "right") - 1] for cost, y, has in rows]
    )


class Scale(NamedTuple):
    """What the y axis shows."""

    label: str
    is_log: bool
    floor: float = -LARGEST_DRAWN
    maximize: bool = False
    is_mean: bool = False

    @classmethod
    def of(
        cls, label: str, values: np.ndarray, asked: str | None, maximize: bool, floor: Any = None
    ) -> "Scale":
        """`values` is [..., run, point]. Only a gap has a `floor`."""
        checks.choice("yscale", asked, [None, "linear", "log"])
        if floor is not None:
            return cls(label, asked != "linear", float(floor), maximize)
        if asked == "log" and not (np.isfinite(values) & (values > 0)).any():
            raise ValueError("yscale='log' needs positive numbers, but y has none.")
        with warnings.catch_warnings(action="ignore"):
            falls = np.nanmedian(values[..., -1]) < np.nanmedian(values[..., 0])
        is_wide = spans_far(values, _LOG_FALL if falls else _LOG_SPAN) and not maximize
        return cls(label, is_wide if asked is None else asked == "log", maximize=maximize)

    def clipped(self, values: Any) -> np.ndarray:
        return np.clip(values, self.floor, LARGEST_DRAWN).astype(float)

    def line_and_band(self, values: np.ndarray) -> list[np.ndarray]:
        """For values [run, point]."""
        if self.is_mean:
            return list(map(self.clipped, mean_and_interval(values.T.astype(float))))
        return median_and_band(self.clipped(values).T)

    def can_show(self, values: np.ndarray) -> np.ndarray:
        return (abs(values) < LARGEST_DRAWN) & ((values > 0) | (not self.is_log))


def spans_far(values: np.ndarray, factor: float = _LOG_FALL) -> bool:
    """Whether values [..., run, point] are positive, but for a few runs, and span this factor."""
    if (np.isfinite(values) & (values <= 0)).any():
        values = quantile(values.swapaxes(-1, -2), 0.5)
    finite = values[np.isfinite(values)]
    return bool(finite.size and 0 < factor * float(finite.min()) < finite.max())


class Panel(NamedTuple):
    title: str
    lines: dict[str, Line]
    scale: Scale
    bounds: Mapping[str, tuple] = {}  # curves to draw as they are
    notes: Sequence[str] = ()


def is_numeric(values: Sequence | np.ndarray) -> bool:
    if isinstance(values, np.ndarray) and values.dtype != object:
        return values.dtype.kind in "iuf"
    return not any(value is None or isinstance(value, str | bool | np.bool_) for value in values)


def style(index: int) -> dict[str, Any]:
    dashes = _DASHES[index // len(_PALETTE) % len(_DASHES)]
    return {"color": _PALETTE[index % len(_PALETTE)], "linestyle": dashes}


def styles_of(keys: Mapping[str, tuple]) -> dict[str, dict]:
    """For each label. The first of its key gives the colour, and the rest the dashes."""
    hues = list(dict.fromkeys(key[0] for key in keys.values()))
    rests = list(dict.fromkeys(key[1:] for key in keys.values()))
    is_ordered = is_numeric(hues) and len(hues) > 1
    if is_ordered:  # The scale ends before its faint yellow.
        shades = np.argsort(np.argsort(hues))
        colours = [matplotlib.colormaps["viridis"](0.88 * s / (len(hues) - 1)) for s in shades]
    else:
        colours = [style(index)["color"] for index in range(len(hues))]
    styles = {
        label: {
            "color": colours[hues.index(key[0])],
            "linestyle": _DASHES[rests.index(key[1:]) % len(_DASHES)],
        }
        for label, key in keys.items()
    }

    def are_distinct() -> bool:
        return len({tuple(each.values()) for each in styles.values()}) == len(styles)

    is_continuous = is_ordered and len(hues) > _MOST_SHADES
    if not are_distinct() and not is_continuous:
        styles = {label: style(index) for index, label in enumerate(keys)}
    if not are_distinct() or is_continuous:
        warnings.warn(
            f"{len(keys)} lines are too many for distinct styles, so some look alike. Call best() "
            "first, or draw fewer.",
            stacklevel=4,
        )
    return styles


def figure(
    rows: Sequence[Sequence[Panel]],
    styles: dict[str, dict],
    xlabel: str,
    managed: bool,
    xscale: str | None = None,
) -> Figure:
    listed = list(styles)
    if len(listed) > _MOST_IN_A_LEGEND:
        listed = [
            listed[i] for i in np.linspace(0, len(listed) - 1, _SAMPLES_OF_A_SCALE, dtype=int)
        ]
    drawn, grid = canvas.panels(len(rows), len(rows[0]), listed, managed)
    handles = {label: Line2D([], [], **styles[label]) for label in listed if label}
    for row, row_axes in zip(rows, grid, strict=True):
        for panel, axes in zip(row, row_axes, strict=True):
            handles |= _draw_panel(axes, panel, styles, xscale)
            canvas.set_title(axes, panel.title)
        row_axes[0].set_ylabel(row[0].scale.label, fontsize=9, parse_math=False)
    for axes in grid[-1]:
        axes.set_xlabel(printable(xlabel), parse_math=False)
    canvas.add_legend(drawn, handles)
    return drawn


def _draw_panel(
    axes: Axes, panel: Panel, styles: dict[str, dict], xscale: str | None
) -> dict[str, Line2D]:
    """Returns legend entries for the marks it drew."""
    extras: dict[str, Line2D] = {}
    lines, scale, failures, spans = panel.lines, panel.scale, [], []
    is_along_runs = all(line.diverged.ndim == 1 for line in lines.values())
    axes.set_yscale("log" if scale.is_log else "linear")
    _scale_x(axes, [line.x for line in lines.values() if line.x is not None], xscale, is_along_runs)
    # Each line is thinner than the last, so that methods which coincide all stay visible.
    widths = np.linspace(1.1, 2.8, len(lines))[::-1]
    for (label, line), width in zip(lines.items(), widths, strict=True):
        if not len(shown := _shown_points(line)):
            continue
        style = styles[label]
        median, low, high = scale.line_and_band(line.y[:, shown])
        shade = {"color": style["color"], "alpha": 0.15, "linewidth": 0}
        if line.x is None:
            axes.axhline(median[0], **style)
            axes.axhspan(low[0], high[0], **shade)
        else:
            x = _positions(line.x, shown)
            is_curve = len(x) > (1 if is_along_runs else _MOST_MARKED_POINTS)
            look = {"linewidth": width} if is_curve else {"marker": "."}
            axes.plot(x, median, **look, **style)
            if len(line.y) > 1:
                axes.fill_between(x, low, high, **shade)
            extras |= _mark_restarts(axes, line.restarts, x, median, style["color"])
        spans.append(_span(line, shown, (median, low, high), scale))
        whose = f"{printable(label)}: " if label else ""
        if (failed := line.diverged).any():
            failures.append(f"{whose}{failed.sum()} of {failed.size} diverged")
        if scale.is_log and (median <= 0).any():
            failures.append(f"{whose}off the axis where it is 0 or less")
    for index, (label, (x, curve)) in enumerate(panel.bounds.items()):
        dots, shown = (0, (1, 1.5) if index == 0 else (3 * index, 1.5)), _thinned(np.arange(len(x)))
        extras[label] = axes.plot(x[shown], curve[shown], color="0.45", linestyle=dots)[0]
        spans.append((np.inf, float(scale.clipped(curve.max()))))
    canvas.finish(axes, spans, [*panel.notes, *failures])
    return extras


def _positions(x: Any, shown: np.ndarray) -> Any:
    if is_numeric(x):
        return np.asarray(x)[shown]
    return [x[index] if is_numeric([x[index]]) else canvas.inert(x[index]) for index in shown]


def _scale_x(axes: Axes, of_lines: list, asked: str | None, is_cost: bool) -> None:
    """A logarithmic axis has a linear stretch if it must show 0."""
    checks.choice("xscale", asked, [None, "linear", "log"])
    tried = np.concatenate([[], *of_lines]) if all(map(is_numeric, of_lines)) else np.array([-1])
    positive = tried[tried > 0]
    can_be_log = len(positive) and not (tried < 0).any()
    if asked == "log" and not can_be_log and len(tried):
        raise ValueError("xscale='log' needs an x of numbers that are not negative, nor all 0.")
    is_wide = can_be_log and (is_cost or 10 * positive.min() <= positive.max())
    if can_be_log and (asked == "log" or (asked is None and is_wide)):
        options = {"linthresh": positive.min()} if (tried == 0).any() else {}
        axes.set_xscale("symlog" if options else "log", **options)


def _shown_points(line: Line) -> np.ndarray:
    """Those that every run has, or the runs that last longest would pass for them all."""
    shown = np.flatnonzero(~np.isnan(line.y).any(0))
    if line.diverged.ndim == 1:
        return _thinned(shown)
    is_ordered = line.x is not None and is_numeric(line.x)
    return shown[np.argsort(np.asarray(line.x)[shown])] if is_ordered else shown


def _thinned(places: np.ndarray) -> np.ndarray:
    if len(places) <= _MOST_POINTS:
        return places
    return places[np.unique(np.geomspace(1, len(places), _MOST_POINTS).round().astype(int)) - 1]


def _span(line: Line, shown: np.ndarray, drawn: tuple, scale: Scale) -> tuple[float, float]:
    """What must be in view, given the line and the ends of its band. Runs that blow up leave it."""
    if line.diverged.ndim == 2:
        return _span_of_results(line.y[:, shown], line.diverged[:, shown], drawn[0], scale)
    ends, high = np.concatenate(drawn), drawn[2].max()
    lowest = np.min(
        ends, where=scale.can_show(ends), initial=high if high > 0 or not scale.is_log else np.inf
    )
    blown_up = abs(scale.clipped(line.y[:, shown[0]]).min()) * (1e3 if scale.is_log else 2)
    is_cut = line.diverged.any() and not scale.maximize
    return lowest, min(blown_up, high) if is_cut else high


def _span_of_results(
    results: np.ndarray, failed: np.ndarray, middle: np.ndarray, scale: Scale
) -> tuple[float, float]:
    """The bands of the stable runs, at the points where the line is theirs."""
    is_stable = ~failed & (abs(results) < LARGEST_DRAWN)
    counts, ordered = is_stable.sum(0), np.sort(np.where(is_stable, results, np.nan), 0)
    is_theirs = counts == len(results) if scale.is_mean else 2 * counts > len(results)
    found = [middle[is_theirs]]
    for count in np.unique(counts[is_theirs]):
        found += scale.line_and_band(ordered[:count, counts == count])
    ends = np.concatenate(found)
    ends = ends[scale.can_show(ends)]
    return ends.min(initial=np.inf), ends.max(initial=-np.inf)


def _mark_restarts(
    axes: Axes, restarts: np.ndarray | None, x: Any, y: np.ndarray, colour: str
) -> dict[str, Line2D]:
    """Marks the median of each restart that at least half of the runs made."""
    extras = {}
    places = () if restarts is None else np.median(restarts, 0)
    for (label, marker), place in zip(_RESTART_MARKERS.items(), places, strict=False):
        if x[0] <= place <= x[-1]:
            look: Any = {"marker": marker, "mfc": "white", "markersize": 5, "linestyle": ""}
            axes.plot(place, np.interp(place, x, y), color=colour, zorder=3, **look)
            extras[label] = Line2D([], [], color="0.3", **look)
    return extras
