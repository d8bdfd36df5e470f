"""95% intervals for a mean, and for the ratio and the difference of two means, from paired runs.

No one method covers on every kind of result, so a comparison takes the hull of several: Student's,
the studentised bootstrap's, and those for ties, skew and heavy tails where the runs call for them.
The constants were set by how often the hull covers, in benchmarks/statistics/interval_coverage.py.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_TAILS = (0.025, 0.975)
_RESAMPLES = 2000
_NUMBERS_AT_ONCE = 2**22
_MANY_RUNS = 30  # Fewer cannot show that a result is neither skewed nor heavy-tailed.
_WIDE_SPREAD = 0.9  # of the logarithms of the runs' ratios
# Hill's estimate of one over the tail index, from the top runs. It is heavy above this, or above
# this share of the estimate from all the runs, which a power law would match.
_HEAVY_TAIL = 0.5
_BEYOND = 3.0  # a made-up largest run lies this many such units beyond the largest
_BOUNDLESS = 1e30  # times the results. An end so far off says only that there is none.
_UNKNOWN = np.array([[-np.inf], [np.inf]])
_ENDS = np.array([1, 2, 4, 5])  # among the six numbers of a comparison
Statistic = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def mean_and_interval(values: np.ndarray) -> list[np.ndarray]:
    """The mean along the last axis, and the ends of Student's interval."""
    with np.errstate(all="ignore"):
        mean = values.mean(-1)
        ends = _student(_difference, values, np.zeros(1))
    return [mean, *np.where(np.isfinite(ends), ends, mean)]


def ratio_and_difference(pairs: np.ndarray, is_fixed: np.ndarray) -> np.ndarray:
    """Each, then its two ends, [6, cell], for results [2, cell, run].

    `is_fixed` says that a cell's runs are one run, with nothing random.
    """
    with np.errstate(all="ignore"):
        means = pairs.mean(-1)
        found = np.repeat([means[0] / means[1], means[0] - means[1]], 3, 0)
        is_binary = ((pairs == 0) | (pairs == 1)).all((0, 2))
        is_alike = ~np.ptp(pairs, -1).any(0) & ~is_binary
        is_exact = ~np.isfinite(pairs).all((0, 2)) | (is_alike & is_fixed)
        is_unknown = ~is_exact & (is_alike | (pairs.shape[-1] < 2))
        found[np.ix_(_ENDS, is_unknown)] = np.tile(_UNKNOWN, (2, 1))
        cells = np.flatnonzero(~is_exact & ~is_unknown)
        size = max(_NUMBERS_AT_ONCE // (_RESAMPLES * pairs.shape[-1]), 1)
        for start in range(0, len(cells), size):
            some = cells[start : start + size]
            found[np.ix_(_ENDS, some)] = _ends(pairs[:, some], is_binary[some])
    return found


def _ends(pairs: np.ndarray, is_binary: np.ndarray) -> np.ndarray:
    """Of the ratio and of the difference, [4, cell]."""
    ratios = np.exp(_hull(_log_ratio, pairs, is_binary, np.log(_BOUNDLESS)))
    size = np.where(is_binary, 1, abs(pairs).max((0, 2)))
    differences = _hull(_difference, pairs, is_binary, _BOUNDLESS * size)
    has_both_signs = (pairs < 0).any((0, 2)) & (pairs > 0).any((0, 2))  # A mean may then be zero.
    low, high = np.where(has_both_signs, _UNKNOWN, ratios)
    low, high = low * pairs[0].any(-1), np.where(pairs[1].any(-1), high, np.inf)
    return np.array([low, high, *differences])


def _hull(statistic: Statistic, pairs: np.ndarray, is_binary: np.ndarray, reach: Any) -> np.ndarray:
    """An end is infinite if it lies beyond this reach of the estimate."""
    low, high = _student(statistic, *pairs)
    for cells, (own_low, own_high) in _further_intervals(statistic, pairs, is_binary):
        low[cells], high[cells] = np.fmin(low[cells], own_low), np.fmax(high[cells], own_high)
    ends, centre = np.array([low, high]), statistic(*pairs)[0]
    is_far = np.isfinite(centre) & (abs(ends - centre) > reach)
    return np.where(is_far | ~np.isfinite(ends), _UNKNOWN, ends)


def _log_ratio(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log(mean/mean) along the last axis, and its standard error by the delta method."""
    above, below = first.mean(-1, keepdims=True), second.mean(-1, keepdims=True)
    error = _difference(first / above, second / below)[1]
    return np.log(above / below)[..., 0], np.where(error > 1e-14, error, 0 * error)


def _difference(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = first.shape[-1]
    return np.mean(first - second, -1), np.std(first - second, -1) / np.sqrt(max(count - 1, 1))


def _further_intervals(
    statistic: Statistic, pairs: np.ndarray, is_binary: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each comes after the cells that call for it."""
    count, differences = pairs.shape[-1], np.sort(pairs[0] - pairs[1])
    extremes = np.where(is_binary, [[0], [1]], [pairs.min((0, 2)), pairs.max((0, 2))]).T
    distinct = 1 + np.count_nonzero(np.diff(differences), -1)
    has_ties = is_binary | (2 * distinct <= count) | (differences == 0).any(-1)
    # A made-up win for each side, as in Bonett and Price's interval for paired rates.
    with_wins = np.concatenate([pairs, [extremes, extremes[:, ::-1]]], -1)
    yield has_ties, _student(statistic, *with_wins[:, has_ties])
    yield ~is_binary, _bootstrap(statistic, *pairs[:, ~is_binary])

    cells = np.flatnonzero((extremes[:, 0] > 0) | (extremes[:, 1] < 0))  # of one sign
    sizes, signs, is_few = np.abs(pairs[:, cells]), np.sign(extremes[cells, :1]), count < _MANY_RUNS
    logs = np.log(sizes)
    is_wide = is_few | (np.std(logs[0] - logs[1], -1) > _WIDE_SPREAD)
    means = signs[is_wide] * _lognormal_means(logs[:, is_wide])
    yield cells[is_wide], np.quantile(statistic(*means[..., None])[0], _TAILS, -1)
    for side in (0, 1):
        # A sample that lacks its tail looks tame, so allow for one more run, beyond its largest.
        ordered = np.sort(logs[side])
        top = ordered[:, -max(count // 5, 4) - 1 :]
        tail, whole = np.mean(top[:, 1:] - top[:, :1], -1), np.mean(ordered - ordered[:, :1], -1)
        is_heavy = is_few | (tail > _HEAVY_TAIL * np.minimum(whole, 1))
        beyond = np.take_along_axis(sizes, sizes[side].argmax(-1)[None, :, None], -1)
        beyond[side] *= np.exp(_BEYOND * tail)[:, None]
        extended = signs * np.concatenate([sizes, beyond], -1)
        yield cells[is_heavy], _student(statistic, *extended[:, is_heavy])


def _student(statistic: Statistic, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    from scipy.special import stdtrit

    centre, error = statistic(first, second)
    return centre + np.multiply.outer(stdtrit(first.shape[-1] - 1, _TAILS), error)


def _bootstrap(statistic: Statistic, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    (centre, error), count = statistic(first, second), first.shape[-1]
    rng, rows = np.random.default_rng(0), max(1, _NUMBERS_AT_ONCE // count)
    pivots = [np.zeros((len(first), 1))]
    for start in range(0, _RESAMPLES, rows):
        picks = rng.integers(count, size=(min(rows, _RESAMPLES - start), count))
        centres, errors = statistic(first[:, picks], second[:, picks])
        has_spread = errors > 1e-9 * error[:, None]  # Ties have none.
        pivots.append(np.where(has_spread, (centres - centre[:, None]) / errors, np.nan))
    return centre - error * _quantiles_without_nan(np.hstack(pivots), _TAILS[::-1])


def _quantiles_without_nan(rows: np.ndarray, shares: tuple) -> np.ndarray:
    """[share, row]. NumPy's `nanquantile` takes the rows one by one."""
    ordered, last = np.sort(rows), np.count_nonzero(~np.isnan(rows), -1) - 1
    places = np.outer(last, shares)
    below, above = (
        np.take_along_axis(ordered, each.astype(int), -1) for each in (places, np.ceil(places))
    )
    return (below + places % 1 * (above - below)).T


def _lognormal_means(logs: np.ndarray) -> np.ndarray:
    """Draws of the means, [2, cell, draw], from the generalised pivots of a bivariate fit."""
    rng, count = np.random.default_rng(0), logs.shape[-1]
    centred = (logs - logs.mean(-1, keepdims=True)).swapaxes(0, 1)
    values, vectors = np.linalg.eigh(centred @ centred.swapaxes(1, 2))
    bartlett = np.zeros((_RESAMPLES, 2, 2))  # the root of a Wishart matrix
    bartlett[:, [0, 1], [0, 1]] = np.sqrt(rng.chisquare([count, count - 1], (_RESAMPLES, 2)))
    bartlett[:, 1, 0] = rng.normal(size=_RESAMPLES)
    factors = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    roots = np.einsum("cik,djk->icdj", factors, np.linalg.inv(bartlett), optimize=True)
    shifts = (roots * rng.normal(size=(_RESAMPLES, 2))).sum(-1) / count**0.5
    return np.exp(np.minimum(logs.mean(-1)[..., None] + shifts + (roots**2).sum(-1) / 2, 700))
