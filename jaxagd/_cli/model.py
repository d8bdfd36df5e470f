"""From a file and the model options to a problem, and back to coefficients in the file's units."""

import argparse
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxagd import data, geometry, problems
from jaxagd._cli import options
from jaxagd._cli.separation import is_separable
from jaxagd.problems._problem import Problem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data", type=Path, metavar="DATA", help="CSV, TSV, LIBSVM, npz, Parquet or xlsx"
    )
    parser.add_argument(
        "--loss", required=True, choices=["least-squares", "logistic"], help="what to minimise"
    )
    group = parser.add_argument_group("reading", "A COLUMN is a name, or a position from 1.")
    group.add_argument("--target", metavar="COLUMN", help="default: the last column")
    group.add_argument("--positive", metavar="CLASS", help="the class that counts as 1")
    for flag, purpose in (
        ("--drop", "leave these out"),
        ("--keep", "use these, though they look like ids"),
    ):
        group.add_argument(
            flag, nargs="+", action="extend", default=[], metavar="COLUMN", help=purpose
        )
    group.add_argument("--header", action=argparse.BooleanOptionalAction, help="default: detected")
    group.add_argument(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="a point or a comma (default: detected)",
    )
    group.add_argument("--encoding", metavar="NAME", help="default: Unicode, or else Windows-1252")
    group = parser.add_argument_group("model")
    group.add_argument(
        "--standardise",
        "--standardize",
        action="store_true",
        help="centre and scale the columns; penalties and constraints act on the scaled weights",
    )
    group.add_argument(
        "--intercept", action="store_true", help="add one, never penalised or constrained"
    )
    group.add_argument(
        "--ridge",
        type=options.non_negative,
        default=0.0,
        metavar="W",
        help="add W/2 times the squared l2 norm",
    )
    one = group.add_mutually_exclusive_group()
    one.add_argument(
        "--l1", type=options.non_negative, default=0.0, metavar="W", help="add W times the l1 norm"
    )
    one.add_argument(
        "--l1-ball", type=options.positive, metavar="R", help="keep the l1 norm within R"
    )
    one.add_argument(
        "--l2-ball", type=options.positive, metavar="R", help="keep the l2 norm within R"
    )
    one.add_argument(
        "--box", type=float, nargs=2, metavar=("LOW", "HIGH"), help="bound each weight"
    )
    one.add_argument(
        "--non-negative",
        dest="box",
        action="store_const",
        const=(0, np.inf),
        help="keep each weight at 0 or above",
    )
    one.add_argument("--simplex", action="store_true", help="non-negative weights that sum to 1")


class Model(NamedTuple):
    """The problem's columns are (X − shift)/scale, then a constant if there is an intercept."""

    table: data.Dataset
    problem: Problem
    shift: np.ndarray
    scale: np.ndarray  # with an entry for the intercept

    def in_original_units(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        """The coefficients and the intercept. Centring brings one even if none is fitted."""
        weights, intercept = np.split(np.asarray(x, float) / self.scale, [len(self.shift)])
        return weights + 0.0, float(intercept.sum() - weights @ self.shift)


def build(arguments: argparse.Namespace, precondition: bool) -> Model:
    """`precondition` rescales the unknowns where that leaves the problem's answer as it is."""
    table = _read(arguments)
    X, is_logistic = table.X, arguments.loss == "logistic"
    constant = np.ptp(X, axis=0) == 0
    centred = arguments.standardise or (precondition and arguments.intercept)
    shift = np.where(constant, X[0], X.mean(0)) if centred else np.zeros(X.shape[1])
    scale = np.where(constant, 1, X.std(0)) if arguments.standardise else np.ones(X.shape[1])
    X, penalised = (X - shift) / scale, np.ones(X.shape[1])
    if arguments.intercept:
        X = np.column_stack([X, np.ones(len(X))])
        scale, penalised = np.append(scale, 1), np.append(penalised, 0)
    ridge, stretch = arguments.ridge * penalised, np.ones(len(scale))
    if precondition:
        stretch = _stretch(X, ridge, penalised, _joint_set(arguments) is not None)
    X = X / stretch
    region = _geometry(arguments, penalised, stretch)
    if is_logistic and not (arguments.ridge or arguments.l1 or _joint_set(arguments)):
        _require_minimiser(X, table.y, *_limits(arguments, penalised))
    loss = problems.logistic if is_logistic else problems.least_squares
    problem = loss(
        X.astype(jnp.result_type(float)), table.y, ridge=ridge / stretch**2, geometry=region
    )
    return Model(table, problem, shift, scale * stretch)


def _read(arguments: argparse.Namespace) -> data.Dataset:
    names = ("target", "positive", "drop", "keep", "header", "decimal", "encoding")
    choices = {name: getattr(arguments, name) for name in names}
    table = data.read(arguments.data, binary=arguments.loss == "logistic", **choices)
    for note in table.notes:
        options.note(note)
    return table


def _stretch(X: np.ndarray, ridge: np.ndarray, penalised: np.ndarray, joint: bool) -> np.ndarray:
    """Gives each unknown unit curvature. A joint set lets only the intercept be rescaled."""
    lengths = np.sqrt(np.mean(X**2, axis=0) + ridge)
    lengths[lengths == 0] = 1
    return np.where(penalised, 1, 1 / lengths[penalised > 0].max()) if joint else lengths


def _joint_set(arguments: argparse.Namespace) -> geometry.Geometry | None:
    if arguments.l1_ball:
        return geometry.l1_ball(arguments.l1_ball)
    if arguments.l2_ball:
        return geometry.l2_ball(arguments.l2_ball)
    return geometry.simplex() if arguments.simplex else None


def _limits(arguments: argparse.Namespace, penalised: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, high = arguments.box or (-np.inf, np.inf)
    if not low <= high:
        raise ValueError(f"--box needs LOW at most HIGH, got {low} and {high}.")
    return np.where(penalised, low, -np.inf), np.where(penalised, high, np.inf)


def _geometry(
    arguments: argparse.Namespace, penalised: np.ndarray, stretch: np.ndarray
) -> geometry.Geometry | None:
    if arguments.l1:
        return geometry.l1_penalty(arguments.l1 * penalised / stretch)
    if arguments.box:
        return geometry.box(*(limit * stretch for limit in _limits(arguments, penalised)))
    joint = _joint_set(arguments)
    if joint is None or not arguments.intercept:
        return joint
    return geometry.from_projection(lambda w: w.at[:-1].set(joint.prox(w[:-1], 0.0)))


def _require_minimiser(X: np.ndarray, y: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    if is_separable(X, y, np.isinf(lower), np.isinf(upper)):
        raise ValueError(
            "The classes are separable, wholly or in part, so no minimiser of the logistic loss "
            "exists: the weights would grow for ever. Add a penalty, such as --ridge 0.001."
        )
