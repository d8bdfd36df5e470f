"""How often the 95% intervals of `compare` cover the truth, on simulated pairs of runs."""

import numpy as np

import jaxagd as ja
from benchmarks.common import TINY, markdown, publish

RUNS = (5, 10, 25, 50, 100)


def _rates(first, second):
    return lambda rng, shape: (rng.random(shape) < first, rng.random(shape) < second), first, second


def _paired_rates(rng, shape):
    shared = rng.random(shape)
    return shared < 0.8, shared < 0.7


def _paired_lognormal(rng, shape):
    shared, own, other = rng.normal(size=(3, *shape))
    return np.exp(shared + own), np.exp(shared + other / 4)


def _rare_ties(rng, shape):
    usual = rng.chisquare(3, shape)
    return usual * (1 + (rng.random(shape) < 0.1)), usual


def _rarely_stuck(rng, shape):
    """A stuck run ends a hundred times higher than the others."""
    usual, other = rng.normal(1, 0.1, (2, *shape))
    return usual * np.where(rng.random(shape) < 0.05, 100, 1), other


def _independent(first, second):
    return lambda rng, shape: (first(rng, shape), second(rng, shape))


def _lognormal(spread):
    return lambda rng, shape: rng.lognormal(0, spread, shape)


def _chi_squared(degrees):
    return lambda rng, shape: rng.chisquare(degrees, shape)


def _pareto(index):
    return lambda rng, shape: 1 + rng.pareto(index, shape)


def _steps(mean):
    return lambda rng, shape: 10.0 * (1 + rng.poisson(mean, shape))


def _normal(mean):
    return lambda rng, shape: rng.normal(mean, 1, shape)


# Each draws two arrays of results, and has their two true means.
CASES = {
    "Successes, 10% and 10%": _rates(0.1, 0.1),
    "Successes, 50% and 20%": _rates(0.5, 0.2),
    "Successes, 95% and 70%": _rates(0.95, 0.7),
    "Successes, paired, 80% and 70%": (_paired_rates, 0.8, 0.7),
    "Steps in tens, with ties": (_independent(_steps(0.5), _steps(0.2)), 15, 12),
    "Tied in nine runs of ten": (_rare_ties, 3.3, 3),
    "Normal": (_independent(_normal(10), _normal(9)), 10, 9),
    "χ², 1 and 10 degrees": (_independent(_chi_squared(1), _chi_squared(10)), 1, 10),
    "Lognormal, paired": (_paired_lognormal, np.e, np.exp(17 / 32)),
    "Lognormal, σ = 2 and 2": (_independent(_lognormal(2), _lognormal(2)), np.e**2, np.e**2),
    "Lognormal, σ = 2 and 0.1": (
        _independent(_lognormal(2), _lognormal(0.1)),
        np.e**2,
        np.e**0.005,
    ),
    "Pareto, index 1.5 and 1.5": (_independent(_pareto(1.5), _pareto(1.5)), 3, 3),
    "Pareto, index 2.5 and 5": (_independent(_pareto(2.5), _pareto(5)), 5 / 3, 5 / 4),
    "Pareto, index 1.5 and 5": (_independent(_pareto(1.5), _pareto(5)), 3, 5 / 4),
    "Stuck in one run of twenty": (_rarely_stuck, 5.95, 1),
}


def coverage(case: str, runs: int, trials: int) -> tuple[float, float, float]:
    """Of the ratio and of the difference, and the share of ratios whose interval is unbounded."""
    draw, first, second = CASES[case]
    rng = np.random.default_rng(runs)
    finals = np.array(draw(rng, (trials, runs)), float)[..., None]
    values, status = rng.random(finals.shape), np.ones(finals.shape[:3])
    levels, restarts = tuple(range(trials)), np.full((*status.shape, 2), -1)
    arrays = (np.array([1]), values, restarts, status)
    result = ja.SweepResult(("a", "b"), levels, *arrays, {}, lambda: 0.0, {"result": finals})
    found, ratio, difference = result.compare("a", "b", "result"), first / second, first - second
    return (
        np.mean((found.low <= ratio) & (ratio <= found.high)),
        np.mean((found.difference_low <= difference) & (difference <= found.difference_high)),
        np.mean(np.isinf(found.high)),
    )


if __name__ == "__main__":
    rows = []
    for case in CASES:
        found = (coverage(case, runs, trials=2 if TINY else 1000) for runs in RUNS)
        rows.append([case, *(f"{r:.0%}, {d:.0%} ({unbounded:.0%})" for r, d, unbounded in found)])
    publish(
        "coverage",
        markdown(["Results", *(f"{n} runs" for n in RUNS)], rows),
    )
