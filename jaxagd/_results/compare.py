"""Whether one method's error is really below another's."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxagd._results.runs import Runs, diverged, index_of, is_gap, recorded, rounding_floor

_CONFIDENCE = 0.95
_RESAMPLES = 2000
_CELLS_AT_ONCE = 2**22


class _Ratio(NamedTuple):
    ratio: np.ndarray
    low: np.ndarray
    high: np.ndarray
    diverged: np.ndarray


class Comparison(_Ratio):
    """The mean final result of one method against that of another, for each noise level.

    It unpacks as its first four attributes.

    Attributes:
        ratio: The first mean over the second. For gaps, it is below 1 where the first method wins.
        low: The lower end of a 95% interval.
        high: Its upper end.
        diverged: The runs of each of the two methods that diverged, [2, level].
        difference: The first mean less the second.
        difference_low: The lower end of its 95% interval.
        difference_high: Its upper end.
    """

    difference: np.ndarray
    difference_low: np.ndarray
    difference_high: np.ndarray


def compare(
    runs: Runs, first: str, second: str, y: str | None, maximize: bool | None
) -> Comparison:
    pair = [index_of(runs, first), index_of(runs, second)]
    finals, failed = recorded(runs, y)[pair, ..., -1].astype(float), diverged(runs)[pair]
    if y in runs.metrics:  # A failure must not count as a record accuracy.
        failed |= np.isnan(runs.metrics[y][pair, ..., -1])
    worst = np.nan if maximize is None and y in runs.metrics else -np.inf if maximize else np.inf
    finals[failed] = worst
    if failed.any():
        counts = " and ".join(
            f"{f.sum()} of {label!r}" for f, label in zip(failed, (first, second), strict=True)
        )
        outcome = "NaN" if np.isnan(worst) else "infinite"
        warnings.warn(f"Runs diverged ({counts}), so their means are {outcome}.", stacklevel=3)
    if is_gap(runs, y):
        finals = np.maximum(finals, rounding_floor(runs))
        if runs.optimal_value is None:
            warnings.warn(
                "f* is unknown, so the ratio is of gaps to the lowest value seen, which overstates "
                "it. Give the Problem its optimal_value.",
                stacklevel=3,
            )
    levels = finals.swapaxes(0, 1)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        ratio, low, high = np.transpose([_ratio(*level) for level in levels])
        differences = np.transpose([_interval(_difference, *level) for level in levels])
    comparison = Comparison(ratio, low, high, failed.sum(-1))
    comparison.difference, comparison.difference_low, comparison.difference_high = differences
    return comparison


def _log_ratio(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log(mean/mean) along the last axis, and its standard error by the delta method."""
    above, below = first.mean(-1, keepdims=True), second.mean(-1, keepdims=True)
    error = np.std(first / above - second / below, axis=-1) / np.sqrt(first.shape[-1])
    return np.log(above / below)[..., 0], np.where(error > 1e-14, error, 0)


def _difference(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.mean(first - second, -1), np.std(first - second, -1) / np.sqrt(first.shape[-1])


def _ratio(first: np.ndarray, second: np.ndarray) -> tuple[float, float, float]:
    ratio, both = first.mean() / second.mean(), np.concatenate([first, second])
    if (both < 0).any() and (both > 0).any():  # A resampled mean may then be zero.
        return ratio, -np.inf, np.inf
    _, low, high = np.exp(_interval(_log_ratio, first, second))
    return (ratio, ratio, ratio) if low == high else (ratio, low, high)


def _interval(statistic: Callable, first: np.ndarray, second: np.ndarray) -> tuple[float, ...]:
    """The studentised bootstrap over pairs of runs. Percentiles are too narrow on skewed errors."""
    (centre, error), count = statistic(first, second), len(first)
    if count < 2:
        return centre, -np.inf, np.inf
    if not error > 0:  # The runs are all alike, or a mean is infinite.
        return centre, centre, centre
    rng, rows = np.random.default_rng(0), max(1, _CELLS_AT_ONCE // count)
    pivots = []
    for start in range(0, _RESAMPLES, rows):
        picks = rng.integers(count, size=(min(rows, _RESAMPLES - start), count))
        centres, errors = statistic(first[picks], second[picks])
        pivots.append(np.nan_to_num((centres - centre) / errors))
    tails = [(1 + _CONFIDENCE) / 2, (1 - _CONFIDENCE) / 2]
    quantiles = np.quantile(np.concatenate(pivots), tails, method="closest_observation")
    return centre, *(centre - error * quantiles)
