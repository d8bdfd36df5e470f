"""Accelerated convex optimisation with noisy gradients, in JAX.

`sweep` makes many runs, `simulate` one, and `solve` runs to a tolerance. `optim` holds the methods
as optax transformations.
"""

from jaxagd import (
    _pickles,  # noqa: F401
    bounds,
    data,
    geometry,
    noise,
    optim,
    problems,
)
from jaxagd._core.version import __version__
from jaxagd._methods.ac_sa import ac_sa
from jaxagd._methods.adaptive import adaptive
from jaxagd._methods.agd import agd
from jaxagd._methods.agd_plus import agd_plus
from jaxagd._methods.agnes import agnes
from jaxagd._methods.auto import auto
from jaxagd._methods.axgd import axgd
from jaxagd._methods.base import Method, Setting
from jaxagd._methods.from_optax import from_optax
from jaxagd._methods.gd import gd
from jaxagd._methods.mu_agd_plus import mu_agd_plus
from jaxagd._methods.to_agd_plus import to_agd_plus
from jaxagd._results.compare import Comparison
from jaxagd._results.result import SweepResult, load
from jaxagd._results.summary import Summary
from jaxagd._run.simulate import Trajectory, simulate
from jaxagd._run.status import Status
from jaxagd._run.stepper import Stepper, StepperState, stepper
from jaxagd._solve.solve import Solution, solve
from jaxagd._sweep.grid import Grid, grid
from jaxagd._sweep.sweep import sweep
from jaxagd.problems._problem import Problem

__all__ = [
    "Comparison",
    "Grid",
    "Method",
    "Problem",
    "Setting",
    "Solution",
    "Status",
    "Stepper",
    "StepperState",
    "Summary",
    "SweepResult",
    "Trajectory",
    "__version__",
    "ac_sa",
    "adaptive",
    "agd",
    "agd_plus",
    "agnes",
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
    "sweep",
    "to_agd_plus",
]
