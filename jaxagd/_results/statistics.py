"""The statistics that sweeps and studies share. Runs lie along the last axis of each array."""

import itertools
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxagd._core import checks
from jaxagd._results.intervals import ratio_and_difference

BAND = (0.1, 0.9)
COST_ROUNDING = 1e-7  # Passes are sums of fractions.
_MOST_LISTED = 6  # in a warning


def worst(maximize: bool | None) -> float:
    """What a diverged run counts as."""
    return -np.inf if maximize else np.inf


def quantile(values: np.ndarray, share: float) -> np.ndarray:
    """NumPy's default, except that it is infinite and not NaN next to an infinite value."""
    ordered, place = np.sort(values, -1).astype(float), share * (values.shape[-1] - 1)
    low, high = ordered[..., int(np.floor(place))], ordered[..., int(np.ceil(place))]
    with np.errstate(invalid="ignore"):
        between = np.where(low == high, low, (1 - place % 1) * low + place % 1 * high)
    return np.where(np.isnan(ordered[..., -1]), np.nan, between)


def median_and_band(values: np.ndarray) -> list[np.ndarray]:
    return [quantile(values, share) for share in (0.5, *BAND)]


def median_of_survivors(values: np.ndarray) -> np.ndarray:
    """NaN unless most are finite. A failure has no rank, since more may be better or worse."""
    count = np.count_nonzero(is_finite := np.isfinite(values), -1, keepdims=True)
    ordered = np.sort(np.where(is_finite, values, np.inf)).astype(float)
    middle = np.take_along_axis(ordered, np.concatenate([count - 1, count], -1) // 2, -1)
    return np.where(2 * count[..., 0] > values.shape[-1], middle.mean(-1), np.nan)


def checked_statistic(statistic: Any) -> float | None:
    """The quantile, or None for the mean."""
    if isinstance(statistic, str):
        return {"mean": None, "median": 0.5}[
            checks.choice("statistic", statistic, ["mean", "median"])
        ]
    wanted = '"mean", "median" or a quantile from 0 to 1'
    return checks.number("statistic", statistic, lambda q: (q >= 0) & (q <= 1), wanted)


def choosing_runs(runs: int) -> int:
    if runs < 2:
        raise ValueError("Tuning chooses on half of the runs, so it needs at least 2.")
    return runs // 2


def ranking(finals: np.ndarray, share: float | None, maximize: bool) -> np.ndarray:
    """The candidates along the first axis, best first. One that is NaN was left out, and is last.

    A diverged run is infinitely bad. Ties go to the fewest of those, and then to the others' mean.
    """
    scores = (-finals if maximize else finals).astype(float)
    failed = scores == np.inf
    keys = [np.where(failed, 0, scores).sum(-1), failed.sum(-1)]
    keys += [] if share is None else [quantile(scores, 1 - share if maximize else share)]
    return np.lexsort([*keys, np.isnan(scores).any(-1)], axis=0)


def is_at_edge(chosen: Any, tried: Sequence) -> bool:
    is_ordered = not any(isinstance(value, str | bool | np.bool_) for value in tried)
    return is_ordered and min(tried) < max(tried) and chosen in (min(tried), max(tried))


def warn_at_edges(name: str, described: Iterable[str], stacklevel: int) -> None:
    if edges := list(itertools.islice(described, _MOST_LISTED + 1)):
        listed = "; ".join(edges[:_MOST_LISTED] + ["and more"] * (len(edges) > _MOST_LISTED))
        warnings.warn(
            f"The best {name} is at the edge of its grid ({listed}). "
            "A wider grid may find a better one.",
            stacklevel=stacklevel,
        )


def compared(
    finals: np.ndarray, values: np.ndarray, labels: Sequence, stacklevel: int
) -> np.ndarray:
    """The six numbers of `ratio_and_difference`, [number, ...], of `finals` [2, ..., run].

    `values` is the objective, [2, ..., run, record], which shows whether anything was random.
    """
    if (failed := np.isinf(finals).reshape(2, -1).sum(1)).any():
        counts = " and ".join(f"{n} of {label!r}" for n, label in zip(failed, labels, strict=True))
        warnings.warn(
            f"Runs diverged or have no finite result ({counts}), so their means are not finite.",
            stacklevel=stacklevel,
        )
    is_fixed = ((values == values[..., :1, :]) | np.isnan(values)).all((0, -2, -1))
    is_fixed = is_fixed & (values.shape[-2] > 1)
    numbers = ratio_and_difference(finals.reshape(2, -1, finals.shape[-1]), np.ravel(is_fixed))
    return numbers.reshape(6, *is_fixed.shape)


def warn_of_unknown_optimum(stacklevel: int) -> None:
    warnings.warn(
        "f* is unknown, so these are gaps to the lowest value seen, which are too small. Give the "
        "Problem its optimal_value.",
        stacklevel=stacklevel,
    )


def rounding_floor(optimum: Any, values: np.ndarray, gaps: np.ndarray) -> Any:
    """A gap below this is rounding. It may be zero or negative, so it has no ratio or logarithm."""
    size = np.where(np.abs(optimum) > 0, optimum, np.fmin.reduce(values, None))
    floor = np.finfo(values.dtype).eps * np.abs(size)
    return np.where((floor > 0) & (floor < np.inf), floor, np.min(gaps, where=gaps > 0, initial=1))
