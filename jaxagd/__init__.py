"""Accelerated convex optimisation with noisy gradients, in JAX.

`sweep` and `study` make many runs, `simulate` one, and `solve` runs to a tolerance. `optim` holds
the methods as optax transformations.
"""

from jaxagd import (
    bounds,
    data,
    geometry,
    noise,
    optim,
    problems,
)
from jaxagd._core.version import __version__
from jaxagd._methods.accelerated import agd, agd_plus, axgd
from jaxagd._methods.adaptive import adaptive
from jaxagd._methods.agnes import agnes
from jaxagd._methods.auto import auto
from jaxagd._methods.base import Method, Setting
from jaxagd._methods.fixed_horizon import ac_sa, to_agd_plus
from jaxagd._methods.gd import gd
from jaxagd._methods.mu_agd_plus import mu_agd_plus
from jaxagd._results.compare import Comparison
from jaxagd._results.result import SweepResult, load
from jaxagd._results.study import Study
from jaxagd._results.summary import Summary
from jaxagd._run.algorithm import Algorithm, algorithm
from jaxagd._run.from_optax import from_optax
from jaxagd._run.oracle import Oracle
from jaxagd._run.simulate import Trajectory, simulate
from jaxagd._run.status import Status
from jaxagd._run.stepper import Stepper, StepperState, stepper
from jaxagd._solve.solve import Solution, solve
from jaxagd._sweep.experiment import Experiment
from jaxagd._sweep.grid import Grid, grid
from jaxagd._sweep.study import study
from jaxagd._sweep.sweep import sweep
from jaxagd._sweep.tune import tune
from jaxagd.problems._problem import Problem

__all__ = [
    "Algorithm",
    "Comparison",
    "Experiment",
    "Grid",
    "Method",
    "Oracle",
    "Problem",
    "Setting",
    "Solution",
    "Status",
    "Stepper",
    "StepperState",
    "Study",
    "Summary",
    "SweepResult",
    "Trajectory",
    "__version__",
    "ac_sa",
    "adaptive",
    "agd",
    "agd_plus",
    "agnes",
    "algorithm",
    "auto",
    "axgd",
    "bounds",
    "data",
    "from_optax",
    "gd",
    "geometry",
    "grid",
    "load",
    "mu_agd_plus",
    "noise",
    "optim",
    "problems",
    "simulate",
    "solve",
    "stepper",
    "study",
    "sweep",
    "to_agd_plus",
    "tune",
]
