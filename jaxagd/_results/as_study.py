"""Tuning and comparing the methods of a sweep, which is a study over methods and noise levels."""

import dataclasses
from typing import Any, TypeVar

import numpy as np

from jaxagd._results import labelled, statistics, tuning
from jaxagd._results.compare import NUMBERS, Comparison, compared
from jaxagd._results.runs import SweepArrays, check_recorded, costs_of_runs, grids, index_of, is_gap

R = TypeVar("R", bound=SweepArrays)
_METRIC = "metric"


def _data_and_variable(runs: SweepArrays, name: str | None) -> tuple[Any, str]:
    """The data of the study, and the name of the quantity in it. A metric may have any name."""
    from jaxagd._results.dataset import study_data

    if name not in runs.metrics:
        return study_data(runs, {}), name or "gap"
    return study_data(runs, {_METRIC: runs.metrics[name]}), _METRIC


def compare(
    runs: SweepArrays, first: str, second: str, y: str | None, maximize: bool | None
) -> Comparison:
    pair = [index_of(runs, first), index_of(runs, second)]
    check_recorded(runs, y, "y")
    data, variable = _data_and_variable(runs, y)
    found = compared(data, "method", pair, variable, bool(maximize), stacklevel=4)
    finals = labelled.results(data.isel(method=pair), variable, bool(maximize), "y").values
    numbers, failed = np.array([found[name] for name in NUMBERS]), np.isinf(finals)
    if maximize is None and variable == _METRIC:  # A failure must not count as a record accuracy.
        numbers[:, failed.any((0, 2))] = np.nan
    comparison = Comparison(numbers[0], numbers[1], numbers[2], failed.sum(-1))
    vars(comparison).update(zip(NUMBERS[3:], numbers[3:], strict=True))
    return comparison


def best(runs: R, by: str | None, maximize: bool) -> R:
    check_recorded(runs, by, "by")
    if not (families := grids(runs)):
        return runs
    # The methods share their optimum, so the value ranks them as the gap would.
    by = "value" if is_gap(runs, by) else by
    without_optimum = dataclasses.replace(runs, _find_optimal_value=lambda: 0)
    data, variable = _data_and_variable(without_optimum, by)
    family_of = {label: family for family, members in families.items() for label in members}
    candidates: dict[str, list[int]] = {}
    for index, label in enumerate(runs.methods):
        candidates.setdefault(family_of.get(label, label), []).append(index)
    winners, chosen = [], {}
    for name, indices in candidates.items():
        choice = tuning.choose(data.isel(method=indices), "method", variable, "mean", maximize, 4)
        winners.append(np.take(indices, choice.winners))
        if name in families:
            chosen[name] = [families[name][runs.methods[index]] for index in winners[-1]]
            _warn_at_edges(runs, name, winners[-1])
    return _held_out(runs, np.array(winners), tuple(candidates), chosen)


def _warn_at_edges(runs: SweepArrays, family: str, winners: np.ndarray) -> None:
    settings = {runs.methods.index(label): s for label, s in grids(runs)[family].items()}

    def is_at_edge(keyword: str, level: int) -> bool:
        chosen, values = settings[winners[level]], runs.values[winners[level], level]
        along = (i for i, s in settings.items() if s | {keyword: chosen[keyword]} == chosen)
        is_ignored = all(np.array_equal(runs.values[index, level], values) for index in along)
        if is_ignored and np.isfinite(values).any():
            return False
        return statistics.is_at_edge(chosen[keyword], [s[keyword] for s in settings.values()])

    for keyword in settings[winners[0]]:
        edges = (
            f"{settings[winners[index]][keyword]:g} at level {level:g}"
            for index, level in enumerate(runs.noise_levels)
            if is_at_edge(keyword, index)
        )
        statistics.warn_at_edges(f"{keyword} of {family!r}", edges, stacklevel=5)


def _held_out(runs: R, winners: np.ndarray, methods: tuple[str, ...], chosen: dict) -> R:
    """`winners` is [method, level]."""
    half = statistics.choosing_runs(count := runs.status.shape[-1])
    cells = (winners, np.arange(len(runs.noise_levels)))
    reported = (*cells, slice(half, None))
    costs = {name: costs_of_runs(runs, name) for name in runs._costs_of_runs}

    def find_optimal_value() -> Any:
        optimum = runs.optimal_value
        return optimum[half:] if np.ndim(optimum) else optimum

    return dataclasses.replace(
        runs,
        _find_optimal_value=find_optimal_value,
        methods=methods,
        values=runs.values[reported],
        restart_steps=runs.restart_steps[reported],
        status=runs.status[reported],
        settings=runs.settings | {"grids": {}, "chosen": chosen, "runs": count - half},
        metrics={name: values[reported] for name, values in runs.metrics.items()},
        gradient_calls=runs.gradient_calls[cells],
        passes=runs.passes[cells],
        _costs_of_runs={name: cost[reported] for name, cost in costs.items()},
    )
