"""Checks the claims of the paper's experiments against the sweeps of `jaxagd reproduce all`."""

import functools
from pathlib import Path

import numpy as np

import jaxagd as ja
from benchmarks.common import ARGUMENTS, TINY, markdown, publish

RESULTS = Path(*ARGUMENTS or ["figures"])
PLAIN = ("AGD", "AXGD", "AGD+")
RESTARTED = tuple(f"{name}, restarts" for name in PLAIN)
FIGURES = ("cycle", "simplex", "lasso", "logistic", "linear")
HIGH = (1e-3, 1e-1)


@functools.cache
def _stand_in() -> ja.SweepResult:
    """With `--tiny`, one short sweep with the right labels stands for every figure."""
    methods = dict.fromkeys(["GD", "TO-AGD+", *PLAIN, *RESTARTED], ja.gd())
    return ja.sweep(ja.problems.cycle(4), methods, runs=2, steps=2)


def final(figure: str, method: str, level: float) -> np.ndarray:
    result = _stand_in() if TINY else ja.load(RESULTS / f"{figure}.npz")
    gaps = result.gap[result.methods.index(method), result.noise_levels.index(level), :, -1]
    return np.maximum(gaps, 1e-16)


def ratios(figure, tops, bottoms, levels, statistic=np.mean) -> np.ndarray:
    """Each of the `tops` over its partner in `bottoms`, at each level."""
    pairs = np.broadcast(np.array(tops, ndmin=1), np.array(bottoms, ndmin=1))
    return np.array(
        [
            statistic(final(figure, top, level)) / statistic(final(figure, bottom, level))
            for top, bottom in pairs
            for level in levels
        ]
    )


def claim(
    text: str, measure: str, values: np.ndarray, low: float = 0, high: float = np.inf
) -> list:
    inside = (low <= values) & (values <= high)
    outcome = "holds" if inside.all() else "partly" if inside.any() else "**does not hold**"
    span = " to ".join(dict.fromkeys(f"{v:.2g}" for v in (values.min(), values.max())))
    wanted = (
        f"≤ {high:g}" if not low else f"≥ {low:g}" if high == np.inf else f"{low:g} to {high:g}"
    )
    return [text, measure, wanted, span, outcome]


def claims() -> list[list]:
    calm, to, std = "AGD+, restarts", "TO-AGD+", np.std
    gd_means = np.concatenate([ratios(f, RESTARTED, "GD", (1e-5, *HIGH)) for f in FIGURES])
    gd_spreads = np.concatenate([ratios(f, RESTARTED, "GD", (1e-5, *HIGH), std) for f in FIGURES])
    short = np.concatenate([ratios(f"cycle-short-{k}", to, calm, HIGH) for k in (100, 500)])
    return [
        claim(
            "Cycle: accelerated methods behave alike",
            "AGD, AXGD ÷ AGD+, all σ",
            ratios("cycle", PLAIN[:2], "AGD+", (0, 1e-5, *HIGH)),
            0.5,
            2,
        ),
        claim(
            "Cycle: under noise GD has the lower mean",
            "accelerated ÷ GD, σ ≥ 1e-3",
            ratios("cycle", PLAIN, "GD", HIGH),
            low=1,
        ),
        claim(
            "…and the lower spread",
            "the same, of std",
            ratios("cycle", PLAIN, "GD", HIGH, std),
            low=1,
        ),
        claim(
            "Restarts change nothing without noise",
            "with ÷ without, σ = 0",
            ratios("cycle", RESTARTED, PLAIN, [0]),
            0.999,
            1.001,
        ),
        claim(
            "…and little at low noise",
            "the same, σ = 1e-5",
            ratios("cycle", RESTARTED, PLAIN, [1e-5]),
            0.5,
            2,
        ),
        claim(
            "At higher noise they cut the mean",
            "the same, σ ≥ 1e-3",
            ratios("cycle", RESTARTED, PLAIN, HIGH),
            high=1,
        ),
        claim(
            "…and the spread",
            "the same, of std",
            ratios("cycle", RESTARTED, PLAIN, HIGH, std),
            high=1,
        ),
        claim(
            "…and generally beat TO-AGD+",
            "restarted ÷ TO-AGD+, σ ≥ 1e-3",
            ratios("cycle", RESTARTED, to, HIGH),
            high=1,
        ),
        claim(
            "At short horizons TO-AGD+ at best matches them",
            "TO-AGD+ ÷ restarted AGD+, σ ≥ 1e-3",
            short,
            low=0.9,
        ),
        claim(
            "The simplex limits accumulation",
            "AGD+ on it ÷ unconstrained, σ = 0.1",
            final("simplex", "AGD+", 0.1).mean(keepdims=True) / final("cycle", "AGD+", 0.1).mean(),
            high=1,
        ),
        claim(
            "…so restarts matter less there",
            "with ÷ without, σ ≥ 1e-3",
            ratios("simplex", RESTARTED, PLAIN, HIGH),
            0.5,
            2,
        ),
        claim(
            "LASSO: AGD is faster at low noise",
            "AGD ÷ AGD+, σ ≤ 1e-5",
            ratios("lasso", "AGD", "AGD+", (0, 1e-5)),
            high=1,
        ),
        claim(
            "…marginally better at σ = 1e-3",
            "the same",
            ratios("lasso", "AGD", "AGD+", [1e-3]),
            0.5,
            1,
        ),
        claim(
            "…and much worse at σ = 0.1", "the same", ratios("lasso", "AGD", "AGD+", [0.1]), low=2
        ),
        claim(
            "LASSO: restarts do not improve the mean",
            "with ÷ without, σ ≥ 1e-3",
            ratios("lasso", RESTARTED, PLAIN, HIGH),
            low=0.9,
        ),
        claim(
            "…but cut the spread at high noise",
            "the same, of std, σ = 0.1",
            ratios("lasso", RESTARTED, PLAIN, [0.1], std),
            high=1,
        ),
        claim(
            "LASSO: TO-AGD+ is the more stable",
            "TO-AGD+ ÷ restarted AGD+, std, σ ≥ 1e-3",
            ratios("lasso", to, calm, HIGH, std),
            high=1,
        ),
        claim(
            "Logistic: accelerated methods are alike at low noise",
            "AGD, AXGD ÷ AGD+, σ ≤ 1e-5",
            ratios("logistic", PLAIN[:2], "AGD+", (0, 1e-5)),
            0.5,
            2,
        ),
        claim(
            "…where restarts change little",
            "with ÷ without, σ ≤ 1e-5",
            ratios("logistic", RESTARTED, PLAIN, (0, 1e-5)),
            0.5,
            2,
        ),
        claim(
            "…and at higher noise they help",
            "with ÷ without, σ ≥ 1e-3",
            ratios("logistic", RESTARTED, PLAIN, HIGH),
            high=1,
        ),
        claim(
            "Linear regression behaves likewise",
            "with ÷ without, σ ≥ 1e-3",
            ratios("linear", RESTARTED, PLAIN, HIGH),
            high=1,
        ),
        claim(
            "With restarts, no method is behind GD in mean",
            "restarted ÷ GD, all problems, σ > 0",
            gd_means,
            high=1.1,
        ),
        claim("…or in spread", "the same, of std", gd_spreads, high=1.1),
    ]


if __name__ == "__main__":
    publish(
        "claims",
        markdown(["Claim", "Ratio", "If true", "Measured", "Outcome"], claims()),
    )
