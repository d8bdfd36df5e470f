"""From a file and the model options to a problem, and back to coefficients in the file's units."""

import argparse
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxagd import data, geometry, problems
from jaxagd._cli import options
from jaxagd._cli.design import Design
from jaxagd._cli.separation import require_minimiser
from jaxagd.problems._problem import Problem

REGRESSIONS = ("least-squares", "huber")


class Units(NamedTuple):
    """The problem sees (X − shift)/scale, then any constant, and (y − level)/unit."""

    shift: np.ndarray
    scale: np.ndarray  # with an entry for the intercept
    level: float
    unit: float

    def original(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the intercept. Centring brings one even if none is fitted."""
        unscaled = (np.asarray(x, float).T * self.unit / self.scale).T
        weights, intercept = np.split(unscaled, [len(self.shift)])
        return weights + 0.0, self.level + intercept.sum(0) - self.shift @ weights


class Model(NamedTuple):
    table: data.Dataset
    problem: Problem
    design: Design
    units: Units


def build(arguments: argparse.Namespace, precondition: bool) -> Model:
    """`precondition` changes to units of size 1, in ways that leave the answer as it is."""
    table = _read(arguments)
    design, shift, scale = _design(table, arguments, precondition)
    penalised = np.arange(len(scale)) < len(shift)
    y, level, unit = table.y, 0.0, 1.0
    if precondition and arguments.loss in REGRESSIONS:
        level = float(np.median(y)) if arguments.intercept else 0.0
        unit = _power_of_two(np.abs(y - level).max())
        y = (y - level) / unit
    ridge, stretch = arguments.ridge * penalised, np.ones(len(scale))
    if precondition:
        stretch = _stretch(design, ridge, penalised, unit if _joint_set(arguments) else None)
        design = design.scaled(stretch).without_rounding()
    is_penalised = arguments.ridge or arguments.l1 or _joint_set(arguments)
    if arguments.loss not in REGRESSIONS and not is_penalised:
        require_minimiser(design, y, *_limits(arguments, penalised))
    loss: Any = getattr(problems, arguments.loss.replace("-", "_"))
    if arguments.loss == "huber":
        loss = functools.partial(loss, delta=arguments.delta / unit)
    region = _geometry(arguments, penalised, stretch, unit)
    X = design.for_problem(jnp.result_type(float))
    problem = loss(X, y, ridge=ridge / stretch / stretch, geometry=region)
    return Model(table, problem, design, Units(shift, scale * stretch, level, unit))


def _read(arguments: argparse.Namespace) -> data.Dataset:
    names = (
        "target",
        "positive",
        "drop",
        "keep",
        "header",
        "decimal",
        "encoding",
        "skip_incomplete",
    )
    table = data.read(
        arguments.data,
        binary=arguments.loss == "logistic",
        labels=arguments.loss == "multinomial",
        # Beside an intercept, a full set of categories would be collinear.
        categorical="baseline"
        if arguments.categorical and arguments.intercept
        else arguments.categorical,
        sparse=True,
        **{name: getattr(arguments, name) for name in names},
    )
    for note in table.notes:
        options.note(note)
    return table


def _design(
    table: data.Dataset, arguments: argparse.Namespace, precondition: bool
) -> tuple[Design, np.ndarray, np.ndarray]:
    design = Design.of(table.X)
    shift, scale = np.zeros(len(table.features)), np.ones(len(table.features))
    if arguments.standardise or (precondition and arguments.intercept):
        design = design.shifted(shift := design.means())
    if arguments.standardise:
        design = design.scaled(scale := np.where((spread := design.lengths()) > 0, spread, 1))
    if arguments.intercept:
        design, scale = design.with_constant(), np.append(scale, 1)
    return design, shift, scale


def _power_of_two(size: Any) -> Any:
    """Scaling by it loses no digit, so a weight at a bound comes back exactly there."""
    return np.ldexp(1.0, np.frexp(size)[1])


def _stretch(design: Design, ridge: np.ndarray, penalised: np.ndarray, unit: Any) -> np.ndarray:
    """Gives each unknown a curvature near 1. A joint set, given `unit`, keeps its own units."""
    lengths = _power_of_two(np.hypot(design.lengths(), np.sqrt(ridge)))
    return lengths if unit is None else np.where(penalised, unit, unit / lengths[penalised].max())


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
    arguments: argparse.Namespace, penalised: np.ndarray, stretch: np.ndarray, unit: float
) -> geometry.Geometry | None:
    shape = (-1, 1) if arguments.loss == "multinomial" else (-1,)
    if arguments.l1:
        return geometry.l1_penalty((arguments.l1 * penalised / stretch / unit).reshape(shape))
    if arguments.box:
        limits = _limits(arguments, penalised)
        return geometry.box(*((limit * stretch / unit).reshape(shape) for limit in limits))
    joint = _joint_set(arguments)
    if joint is None or not arguments.intercept:
        return joint
    return geometry.from_projection(lambda w: w.at[:-1].set(joint.prox(w[:-1], 0.0)))
