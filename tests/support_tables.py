"""Tries every pair of parts. As a script, it writes docs/reference/support.md."""

import functools

import jax
from every_part import METHODS, NOISES, REGIONS, X, Y
from helpers import ROOT

import jaxagd as ja

PAGE = ROOT / "docs" / "reference" / "support.md"
_TEXT = """# Supported combinations

The tests trace a step of every pair below. A ✓ marks a pair that passes, and a ✗ one that is
refused with an error that gives the reason. Each part is also run in at least one combination, on
which `sweep`, `simulate` and `stepper` must agree. "Your own" stands for a subclass from outside
the package. `make examples` writes this page.

## Methods and geometries

`agd`, `agnes` and `mu_agd_plus` take projected gradient steps, which need the Euclidean norm.
`from_optax` needs a set to project onto, or a penalty that has a subgradient.
`mu_agd_plus` also needs a strongly convex problem.

{}

## Methods and noise models

These runs are in an l2 ball.

{}

## Noise models and geometries

These runs use `agd_plus`. Models that sample rows also need a problem with rows of data.

{}
"""
_NAMES = {
    "own": "your own",
    "entropic": "entropic_simplex",
    "mirror": "from_mirror_map",
    "projection": "from_projection",
    "prox": "from_prox",
    "reshuffle": "minibatch in epochs",
}


def _mark(method, region, noise):
    problem = _problem(region)
    try:
        run = ja.stepper(problem, METHODS[method], noise=noise and NOISES[noise](0.3), steps=2)
    except ValueError:
        return "✗"
    answer = jax.eval_shape(lambda: run.step(run.init())[0].y)
    assert (answer.shape, answer.dtype) == (problem.x0.shape, problem.x0.dtype)
    return "✓"


@functools.cache
def _problem(region):
    return ja.problems.least_squares(X, Y, geometry=REGIONS[region])


def _listed(names):
    *others, last = (_NAMES.get(name, name) for name in names)
    return f"{', '.join(others)} and {last}"


def _table(rows, columns, mark):
    """Columns with the same marks are shown as one."""
    groups = {}
    for column in columns:
        groups.setdefault(tuple(mark(row, column) for row in rows), []).append(column)
    if list(groups) == [("✓",) * len(rows)]:
        return f"Each of {_listed(rows)} passes with each of {_listed(columns)}."
    titles = [", ".join(_NAMES.get(name, name) for name in group) for group in groups.values()]
    lines = [["", *titles], ["---"] * (1 + len(groups))]
    lines += [[_NAMES.get(row, row), *marks] for row, *marks in zip(rows, *groups, strict=True)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def page():
    return _TEXT.format(
        _table(REGIONS, METHODS, lambda region, method: _mark(method, region, None)),
        _table(NOISES, METHODS, lambda noise, method: _mark(method, "l2_ball", noise)),
        _table(REGIONS, NOISES, lambda region, noise: _mark("agd_plus", region, noise)),
    )


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
