"""Drawing panels of lines, each the median of some runs with their band."""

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
from jaxagd._results.statistics import COST_ROUNDING, median_and_band, quantile
from jaxagd._results.summary import printable

COSTS = {"step": "step", "gradient_calls": "gradient calls", "passes": "passes over the data"}
# Okabe and Ito's colour-blind-safe set, with a wine red in place of their faint yellow.
_PALETTE = ("#000000", "#E69F00", "#009E73", "#0072B2", "#CC79A7", "#D55E00", "#56B4E9", "#882255")
_DASHES = ("-", "--", "-.", ":")
_MOST_SHADES = 24  # of an ordered scale, that can still be told apart by their order
_RESTART_MARKERS = {"first restart": "o", "second restart": "s"}
_MOST_POINTS = 2000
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

    @classmethod
    def of(
        cls, label: str, values: np.ndarray, asked: str | None, maximize: bool, floor: Any = None
    ) -> "Scale":
        """`values` is [..., point]. Only a gap has a `floor`."""
        checks.choice("yscale", asked, [None, "linear", "log"])
        if floor is not None:
            return cls(label, asked != "linear", float(floor), maximize)
        finite = values[np.isfinite(values)]
        least, most = finite.min(initial=np.inf), finite.max(initial=0)
        if asked == "log" and least <= 0:
            raise ValueError(f"yscale='log' needs positive numbers, but y reaches {least:g}.")
        with warnings.catch_warnings(action="ignore"):
            falls = np.nanmedian(values[..., -1]) < np.nanmedian(values[..., 0])
        is_wide = 0 < (_LOG_FALL if falls else _LOG_SPAN) * float(least) < most and not maximize
        return cls(label, bool(is_wide) if asked is None else asked == "log", maximize=maximize)

    def clipped(self, values: Any) -> np.ndarray:
        return np.clip(values, self.floor, LARGEST_DRAWN).astype(float)


class Panel(NamedTuple):
    title: str
    lines: dict[str, Line]
    scale: Scale
    bounds: Mapping[str, tuple] = {}  # curves to draw as they are


def is_numeric(values: Sequence) -> bool:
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

    if not are_distinct():
        styles = {label: style(index) for index, label in enumerate(keys)}
    if not are_distinct() or (is_ordered and len(hues) > _MOST_SHADES):
        warnings.warn(
            f"{len(keys)} lines are too many for distinct styles, so some look alike. Call best() "
            "first, or draw fewer.",
            stacklevel=4,
        )
    return styles


def figure(
    rows: Sequence[Sequence[Panel]], styles: dict[str, dict], xlabel: str, managed: bool
) -> Figure:
    drawn, grid = canvas.panels(len(rows), len(rows[0]), list(styles), managed)
    handles = {label: Line2D([], [], **style) for label, style in styles.items() if label}
    for row, row_axes in zip(rows, grid, strict=True):
        for panel, axes in zip(row, row_axes, strict=True):
            handles |= _draw_panel(axes, panel, styles)
            canvas.set_title(axes, panel.title)
        row_axes[0].set_ylabel(row[0].scale.label, fontsize=9, parse_math=False)
    for axes in grid[-1]:
        axes.set_xlabel(printable(xlabel), parse_math=False)
    canvas.add_legend(drawn, handles)
    return drawn


def _draw_panel(axes: Axes, panel: Panel, styles: dict[str, dict]) -> dict[str, Line2D]:
    """Returns legend entries for the marks it drew."""
    extras: dict[str, Line2D] = {}
    lines, scale, failures, spans = panel.lines, panel.scale, [], []
    is_along_runs = all(line.diverged.ndim == 1 for line in lines.values())
    axes.set(
        yscale="log" if scale.is_log else "linear", xscale="log" if is_along_runs else "linear"
    )
    if not is_along_runs:
        _scale_x(axes, [x for line in lines.values() if line.x is not None for x in line.x])
    # Each line is thinner than the last, so that methods which coincide all stay visible.
    widths = np.linspace(1.1, 2.8, len(lines))[::-1]
    for (label, line), width in zip(lines.items(), widths, strict=True):
        if not len(shown := _shown_points(line)):
            continue
        style = styles[label]
        median, low, high = median_and_band(scale.clipped(line.y[:, shown]).T)
        shade = {"color": style["color"], "alpha": 0.15, "linewidth": 0}
        if line.x is None:
            axes.axhline(median[0], **style)
            axes.axhspan(low[0], high[0], **shade)
        else:
            x = [line.x[i] if is_numeric([line.x[i]]) else canvas.inert(line.x[i]) for i in shown]
            look = {"linewidth": width} if is_along_runs and len(x) > 1 else {"marker": "."}
            axes.plot(x, median, **look, **style)
            if len(line.y) > 1:
                axes.fill_between(x, low, high, **shade)
            extras |= _mark_restarts(axes, line.restarts, x, median, style["color"])
        spans.append(_span(line, shown, low, high, scale))
        if (failed := line.diverged).any():
            whose = f"{printable(label)}: " if label else ""
            failures.append(f"{whose}{failed.sum()} of {failed.size} diverged")
    for index, (label, (x, curve)) in enumerate(panel.bounds.items()):
        dots, shown = (0, (1, 1.5) if index == 0 else (3 * index, 1.5)), _thinned(np.arange(len(x)))
        extras[label] = axes.plot(x[shown], curve[shown], color="0.45", linestyle=dots)[0]
        spans.append((np.inf, float(scale.clipped(curve.max()))))
    canvas.finish(axes, spans, failures)
    return extras


def _scale_x(axes: Axes, tried: list) -> None:
    positive = [value for value in tried if is_numeric(tried) and value > 0]
    if positive and min(tried) >= 0 and 10 * min(positive) <= max(positive):
        options = {"linthresh": min(positive)} if min(tried) == 0 else {}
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


def _span(line: Line, shown: np.ndarray, low: Any, high: Any, scale: Scale) -> tuple[float, float]:
    """What must be in view. Runs that blow up leave it."""
    if line.diverged.ndim == 2:
        stable = ~line.diverged[:, shown] & (abs(line.y[:, shown]) < LARGEST_DRAWN)
        points = np.flatnonzero(2 * stable.sum(0) > len(stable))  # whose median is a stable run's
        values = scale.clipped(line.y[:, shown])
        bands = [median_and_band(values[stable[:, at], at]) for at in points]
        ends = np.append(bands, quantile(values.T[points], 0.5))
        return ends.min(initial=np.inf), ends.max(initial=-np.inf)
    blown_up = abs(scale.clipped(line.y[:, shown[0]]).min()) * (1e3 if scale.is_log else 2)
    is_cut = line.diverged.any() and not scale.maximize
    lowest = np.min(low, where=low > -LARGEST_DRAWN, initial=high.max())
    return lowest, min(blown_up, high.max()) if is_cut else high.max()


def _mark_restarts(
    axes: Axes, restarts: np.ndarray | None, x: list, y: np.ndarray, colour: str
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
