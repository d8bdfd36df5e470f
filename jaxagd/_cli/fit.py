"""Fit a linear model to a table."""

import argparse
import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxagd._cli import diagnosis, model, model_options, options
from jaxagd._results.summary import align, write_csv
from jaxagd._run.status import Status
from jaxagd._solve.solve import Solution, solve
from jaxagd.problems._problem import Problem

_MOST_DOUBLINGS = 4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    model_options.add_arguments(parser)
    group = parser.add_argument_group("solving and output")
    group.add_argument(
        "--tol",
        type=options.positive,
        metavar="T",
        help="relative to the loss with no features (default: 1e-11, or 1e-5 in float32)",
    )
    group.add_argument(
        "--steps",
        type=options.count,
        default=200_000,
        metavar="N",
        help="at most (default: 200000)",
    )
    options.add_precision(group)
    group.add_argument("--json", action="store_true", help="print one JSON object")
    group.add_argument("--csv", type=Path, metavar="FILE", help="also export the coefficients")


def run(arguments: argparse.Namespace) -> int:
    options.configure_jax(arguments)
    if arguments.csv:
        options.check_outputs([arguments.csv], arguments.data)
    fitted = model.build(arguments, precondition=True)
    _note_missing_intercept(fitted, arguments)
    solution, last_change = _solve(fitted.problem, arguments.tol, arguments.steps)
    if solution.status == Status.DIVERGED:
        raise ValueError("The fit overflowed. Try --standardise, or rescale the target.")
    if solution.status != Status.CONVERGED:
        options.note(
            f"Not converged after {int(solution.steps)} steps. "
            "Raise --steps or --tol, or try --standardise."
        )
    for doubt in diagnosis.doubts(fitted, np.asarray(solution.x), last_change):
        options.note(doubt)
    report = _report(fitted, solution)
    terms = list(report["coefficients"].items())
    terms += [("(intercept)", report["intercept"])] if np.any(report["intercept"]) else []
    header = ("column", *map(str, report.get("classes", ["coefficient"])))
    rows = [(name, *np.ravel(values).tolist()) for name, values in terms]
    if arguments.csv:
        write_csv(arguments.csv, [header, *rows])
    print(json.dumps(report) if arguments.json else _as_text(report, header, rows))
    return 0


def _note_missing_intercept(fitted: model.Model, arguments: argparse.Namespace) -> None:
    if arguments.intercept or arguments.loss not in model.REGRESSIONS:
        return
    (low, high), y = fitted.design.extremes(), fitted.table.y / fitted.units.unit
    if abs(y.mean()) > y.std() and not np.any((low == high) & (low != 0)):
        options.note(
            f"The target's mean is {fitted.table.y.mean():.3g}, but the fit goes through the "
            "origin. Add --intercept unless that is what you want."
        )


def _solve(problem: Problem, tol: float | None, steps: int) -> tuple[Solution, np.ndarray]:
    """The solution, and how far the last doubling of its steps moved it."""
    eps = float(np.finfo(problem.x0.dtype).eps)
    doublings, tol = 1 if tol else _MOST_DOUBLINGS, tol or (1e-11 if eps < 1e-10 else 1e-5)
    # A certificate is in the units of the loss, and a gradient mapping in their square root.
    unit = max(float(problem.value(problem.x0)), eps**2)
    certified = np.isfinite(solve(problem, steps=1, tol=0.0).certificate)
    best = solve(problem, steps=steps, tol=tol * (unit if certified else math.sqrt(unit)))
    taken, change = int(best.steps), np.zeros(problem.x0.shape)
    # A gap of ε pins the coefficients only to √ε, and less if the features explain little.
    for _ in range(doublings if best.status == Status.CONVERGED else 0):
        longer = solve(problem, steps=(taken := min(2 * taken + 10, steps)), tol=0.0)
        if not longer.value <= best.value + 100 * eps * unit:
            break
        change = np.asarray(longer.x) - np.asarray(best.x)
        best = dataclasses.replace(longer, status=Status.CONVERGED)
        if np.abs(change).max() <= eps**0.75 * np.abs(best.x).max():
            break
    return best, change


def _report(fitted: model.Model, solution: Solution) -> dict[str, Any]:
    weights, intercept = fitted.units.original(solution.x)
    value, bound = (float(v) * fitted.units.unit**2 for v in (solution.value, solution.certificate))
    classes = np.unique(fitted.table.y).tolist() if weights.ndim > 1 else []
    classes = [int(c) if isinstance(c, float) and c.is_integer() else c for c in classes]
    return {
        "status": solution.status.name,
        "value": value,
        "certificate": bound if np.isfinite(bound) else None,
        "steps": int(solution.steps),
        "rows": len(fitted.table.y),
        "target": fitted.table.target,
        **({"classes": classes} if classes else {}),
        "intercept": intercept.tolist(),
        "coefficients": dict(zip(fitted.table.features, weights.tolist(), strict=True)),
    }


def _as_text(report: dict[str, Any], header: tuple[str, ...], rows: list[tuple]) -> str:
    bound = report["certificate"]
    within = "" if bound is None else f", within {bound:.1e} of the optimum"
    table = align([header, *((name, *(f"{v:.6g}" for v in values)) for name, *values in rows)])
    return (
        f"{report['status']} after {report['steps']} steps on {report['rows']} rows.\n"
        f"Objective {report['value']:.12g}{within}.\n\n{table}"
    )
