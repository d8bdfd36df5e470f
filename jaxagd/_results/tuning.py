"""Choosing along some axes with the first half of the runs, and reporting the other half."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxagd._results import labelled, statistics

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_IS_CHOICE = "chosen_by_best"  # an attribute of the coordinate
_IGNORED = "{}_is_ignored"


class Choice(NamedTuple):
    over: list[str]
    winners: np.ndarray  # for each cell of the other axes, a flat index into those of `over`
    is_tried: DataArray  # with the axes of `over` first
    ignores: dict[str, np.ndarray]  # for each of those, the cells in which it changes nothing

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
    is_tried = scores.notnull().all("run")
    has_result = (abs(scores) < np.inf).any("run") | ~is_tried
    if not has_result.all() and {*labelled.axes_of(data)} <= {*scores.dims}:
        # Where all runs failed, what they recorded before that tells the settings apart.
        values = data["value"].isel(choosing).reset_coords(drop=True)
        totals = values.where(np.isfinite).astype(float).sum("step", min_count=1)
        scores = scores.where(has_result, totals.fillna(np.inf))
    ignores = {axis: _ignores(scores.values, over, axis, winners) for axis in over}
    return Choice(over, winners, is_tried, ignores)


def _ignores(scores: np.ndarray, over: list[str], axis: str, winners: np.ndarray) -> np.ndarray:
    """Whether each value of the axis that was tried gives the winner's own runs, not all failed."""
    best: list[Any] = list(np.unravel_index(winners, scores.shape[: len(over)]))
    cells, place = np.indices(winners.shape, sparse=True), over.index(axis)
    of_winner = scores[*best, *cells]
    best[place] = np.arange(scores.shape[place]).reshape(-1, *[1] * winners.ndim)
    along_axis = scores[*best, *cells]
    alike = np.count_nonzero((along_axis == of_winner).all(-1), 0)
    tried = np.count_nonzero(~np.isnan(along_axis).any(-1), 0)
    return (alike == tried) & (tried > 1) & np.isfinite(of_winner).any(-1)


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
        statistics.warn_at_edges(axis, _edges(data, choice, axis), stacklevel + 1)
        if not (has_winner := is_tried.any(over)).all():
            chosen = np.where(has_winner, chosen, np.nan if labels.dtype.kind in "iufb" else "")
        picked.coords[axis] = indexer.dims, chosen, {_IS_CHOICE: 1}
        if choice.ignores[axis].any():
            picked.coords[_IGNORED.format(axis)] = indexer.dims, choice.ignores[axis]
    rest = (axis for axis in labelled.axes_of(data) if axis not in over)
    return picked.transpose(*rest, "run", "step", ..., missing_dims="ignore")


def _edges(data: Dataset, choice: Choice, axis: str) -> Iterator[str]:
    """The choices that are the least or the greatest value that was tried."""
    labels, indexer = data[axis].variable, choice.indexers()[axis]
    if labels.dtype.kind not in "iuf":
        return
    is_tried = choice.is_tried.variable.any([other for other in choice.over if other != axis])
    tried = labels.to_base_variable().set_dims(is_tried.sizes).where(is_tried)
    low, high = tried.fillna(np.inf).min(axis).values, tried.fillna(-np.inf).max(axis).values
    chosen = labels.values[indexer.values]
    is_edge = (low < high) & ((chosen == low) | (chosen == high)) & ~choice.ignores[axis]
    for cell in np.argwhere(is_edge):
        where = labelled.describe(data, indexer.dims, cell.tolist())
        yield labelled.text(np.asarray(chosen)[*cell]) + (f" at {where}" if where else "")


def choices(data: Dataset) -> dict[str, DataArray]:
    """What `best` chose along each axis. It is NaN where it made no choice that matters."""
    found = {}
    for name, values in data.coords.items():
        if values.attrs.get(_IS_CHOICE):
            is_ignored = data.coords.get(_IGNORED.format(name), False) == 1
            is_blank = is_ignored | (values == "" if values.dtype.kind in "UO" else False)
            values = values.where(~is_blank) if np.any(is_blank) else values
            found[str(name)] = values.reset_coords(drop=True)
    return found
