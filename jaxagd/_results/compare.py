"""Whether one method's error is really below another's."""

import warnings
from typing import NamedTuple

import numpy as np

from jaxagd._results.runs import Runs, diverged, index_of, rounding_floor

_CONFIDENCE = 0.95
_RESAMPLES = 2000
_CELLS_AT_ONCE = 2**22


class Comparison(NamedTuple):
    """The mean final gap of one method over that of another, for each noise level.

    Attributes:
        ratio: Below 1 where the first method wins. A diverged run has an infinite gap.
        low: The lower end of a 95% interval.
        high: Its upper end.
        diverged: The runs of each of the two methods that diverged, [2, level].
    """

    ratio: np.ndarray
    low: np.ndarray
    high: np.ndarray
    diverged: np.ndarray


def compare(runs: Runs, first: str, second: str) -> Comparison:
    pair = [index_of(runs, first), index_of(runs, second)]
    failed = diverged(runs)[pair]
    gaps = np.maximum(runs.gap[pair, ..., -1].astype(float), rounding_floor(runs))
    if failed.any():
        counts = " and ".join(
            f"{f.sum()} of {label!r}" for f, label in zip(failed, (first, second), strict=True)
        )
        warnings.warn(f"Runs diverged ({counts}), so their mean gaps are infinite.", stacklevel=3)
    if runs.optimal_value is None:
        warnings.warn(
            "f* is unknown, so the ratio is of gaps to the lowest value seen, which overstates "
            "it. Give the Problem its optimal_value.",
            stacklevel=3,
        )
    gaps[failed] = np.inf
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio, low, high = np.transpose([_interval(*level) for level in gaps.swapaxes(0, 1)])
    return Comparison(ratio, low, high, failed.sum(-1))


def _log_ratio(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log(mean/mean) along the last axis, and its standard error by the delta method."""
    above, below = first.mean(-1, keepdims=True), second.mean(-1, keepdims=True)
    error = np.std(first / above - second / below, axis=-1) / np.sqrt(first.shape[-1])
    return np.log(above / below)[..., 0], error


def _interval(first: np.ndarray, second: np.ndarray) -> tuple[float, float, float]:
    """The studentised bootstrap over pairs of runs. Percentiles are too narrow on skewed errors."""
    ratio, count = first.mean() / second.mean(), len(first)
    if count < 2:
        return ratio, 0, np.inf
    centre, error = _log_ratio(first, second)
    if not error > 1e-14:  # The runs are all alike, or a mean is infinite.
        return ratio, ratio, ratio
    rng, rows = np.random.default_rng(0), max(1, _CELLS_AT_ONCE // count)
    pivots = []
    for start in range(0, _RESAMPLES, rows):
        picks = rng.integers(count, size=(min(rows, _RESAMPLES - start), count))
        centres, errors = _log_ratio(first[picks], second[picks])
        pivots.append(np.nan_to_num((centres - centre) / errors))
    tails = [(1 + _CONFIDENCE) / 2, (1 - _CONFIDENCE) / 2]
    with np.errstate(over="ignore"):
        quantiles = np.quantile(np.concatenate(pivots), tails, method="closest_observation")
        low, high = np.exp(centre - error * quantiles)
    return ratio, low, high
