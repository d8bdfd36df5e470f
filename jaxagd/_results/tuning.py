"""Choosing along some axes with the first half of the runs, and reporting the other half."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxagd._results import labelled, statistics

if TYPE_CHECKING:
    from xarray import DataArray, Dataset


class Choice(NamedTuple):
    over: list[str]
    winners: np.ndarray  # for each cell of the other axes, a flat index into those of `over`
    is_tried: DataArray  # with the axes of `over` first

    def indexers(self) -> dict[str, Any]:
        from xarray import Variable

        count = len(self.over)
        indices = np.unravel_index(self.winners, self.is_tried.shape[:count])
        rest = self.is_tried.dims[count:]
        return {axis: Variable(rest, at) for axis, at in zip(self.over, indices, strict=True)}


def choose(
    data: Dataset, over: Any, by: Any, statistic: Any, maximize: bool, stacklevel: int
) -> Choice:
    over = labelled.checked_axes("over", over, labelled.axes_of(data))
    share = statistics.checked_statistic(statistic)
    choosing = {"run": slice(statistics.choosing_runs(data.sizes["run"]))}
    if labelled.is_gap(by) and _has_own_baselines(data.isel(choosing), over):
        warnings.warn(
            f"f* is unknown, and the problem changes along {over}, so the gaps have no common "
            "baseline. The lowest value was chosen instead. Give each Problem its optimal_value.",
            stacklevel=stacklevel,
        )
        by = "value"
    scores = labelled.results(data, by, maximize, "by").isel(choosing)
    for axis in over:
        if axis not in scores.dims:
            raise ValueError(f"by lacks the axis {axis!r}, so it cannot choose along it.")
    scores = scores.transpose(*over, ...)
    candidates = scores.values.reshape(-1, *scores.shape[len(over) :])
    winners = statistics.ranking(candidates, share, maximize)[0]
    return Choice(over, winners, scores.notnull().all("run"))


def _has_own_baselines(data: Dataset, over: list[str]) -> bool:
    """Whether gaps along these axes are to different lowest values, which each would win on."""
    if labelled.knows_optimum(data):
        return False
    final = labelled.at_last_record(data[["value", "gap"]])
    value, gap = (final[name].where(np.isfinite).variable for name in ("value", "gap"))
    rounding = 4 * np.finfo(value.dtype).eps * (abs(value) + abs(gap))
    highest = (value - gap - rounding).fillna(-np.inf).max(over)
    lowest = (value - gap + rounding).fillna(np.inf).min(over)
    return bool((highest > lowest).any())


def is_chosen(data: Dataset, choice: Choice) -> np.ndarray:
    """For each experiment, over the axes of the study."""
    experiments = data["diverged"].isel(run=0, drop=True)
    numbers = experiments.copy(data=np.arange(experiments.size).reshape(experiments.shape))
    return np.isin(numbers, numbers.isel(choice.indexers()))


def held_out(data: Dataset, choice: Choice, stacklevel: int) -> Dataset:
    """The winners' other runs. Each axis of the choice becomes a coordinate."""
    over, is_tried, indexers = choice.over, choice.is_tried, choice.indexers()
    runs = slice(statistics.choosing_runs(data.sizes["run"]), None)
    picked = data.isel(run=runs).isel(indexers)
    for axis, indexer in indexers.items():
        labels, chosen = data[axis].values, data[axis].values[indexer.values]
        tried = is_tried.any([other for other in over if other != axis]).values
        edges = []
        for cell in np.ndindex(indexer.shape):
            options, winner = labels[tried[:, *cell]].tolist(), np.asarray(chosen)[cell]
            if options and statistics.is_at_edge(winner, options):
                where = labelled.describe(data, indexer.dims, cell)
                edges.append(labelled.text(winner) + (f" at {where}" if where else ""))
        statistics.warn_at_edges(axis, edges, stacklevel + 1)
        if not (has_winner := is_tried.any(over)).all():
            blank = np.nan if labels.dtype.kind in "iufb" else ""
            picked.coords[axis] = indexer.dims, np.where(has_winner, chosen, blank)
    rest = (axis for axis in labelled.axes_of(data) if axis not in over)
    return picked.transpose(*rest, "run", "step", ..., missing_dims="ignore")
