"""Fit a linear model to a table."""

import argparse
import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxagd._cli import model, options
from jaxagd._results.summary import align, write_csv
from jaxagd._run.status import Status
from jaxagd._solve.solve import Solution, solve
from jaxagd.problems._problem import Problem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    model.add_arguments(parser)
    group = parser.add_argument_group("solving and output")
    group.add_argument(
        "--tol",
        type=options.positive,
        metavar="T",
        help="relative to the loss at zero (default: 1e-11, or 1e-5 in float32)",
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
    solution = _solve(fitted.problem, arguments.tol, arguments.steps)
    if solution.status == Status.DIVERGED:
        raise ValueError("The fit overflowed. Try --standardise, or rescale the target.")
    if solution.status != Status.CONVERGED:
        options.note(
            f"Not converged after {int(solution.steps)} steps. "
            "Raise --steps or --tol, or try --standardise."
        )
    weights, intercept = fitted.in_original_units(solution.x)
    report: dict[str, Any] = {
        "status": solution.status.name,
        "value": float(solution.value),
        "certificate": float(solution.certificate) if np.isfinite(solution.certificate) else None,
        "steps": int(solution.steps),
        "rows": len(fitted.table.y),
        "target": fitted.table.target,
        "intercept": intercept,
        "coefficients": dict(zip(fitted.table.features, weights.tolist(), strict=True)),
    }
    terms = [*report["coefficients"].items(), *([("(intercept)", intercept)] if intercept else [])]
    if arguments.csv:
        write_csv(arguments.csv, [("column", "coefficient"), *terms])
    print(json.dumps(report) if arguments.json else _as_text(report, terms))
    return 0


def _solve(problem: Problem, tol: float | None, steps: int) -> Solution:
    tol = tol or (1e-11 if problem.x0.dtype == np.float64 else 1e-5)
    # A certificate is in the units of the loss, and a gradient mapping in their square root.
    unit = max(float(problem.value(problem.x0)), 1e-30)
    certified = np.isfinite(solve(problem, steps=1, tol=0.0).certificate)
    first = solve(problem, steps=steps, tol=tol * (unit if certified else math.sqrt(unit)))
    if first.status != Status.CONVERGED or not np.isfinite(first.certificate):
        return first
    # A gap of ε pins the coefficients only to √ε. As many steps again double their digits.
    longer = solve(problem, steps=min(2 * int(first.steps), steps), tol=0.0)
    better = longer.certificate <= first.certificate
    return dataclasses.replace(longer, status=Status.CONVERGED) if better else first


def _as_text(report: dict[str, Any], terms: list[tuple[str, float]]) -> str:
    bound = (
        ""
        if report["certificate"] is None
        else f", within {report['certificate']:.1e} of the optimum"
    )
    table = align([("column", "coefficient"), *((name, f"{value:.6g}") for name, value in terms)])
    return (
        f"{report['status']} after {report['steps']} steps on {report['rows']} rows.\n"
        f"Objective {report['value']:.12g}{bound}.\n\n{table}"
    )
