"""Accelerated convex optimisation with noisy gradients, in JAX.

`solve` makes one run, `sweep` makes many, and `optim` holds the methods as optax transformations.
"""

from jaxagd import bounds, data, geometry, noise, optim, problems
from jaxagd._core.version import __version__
from jaxagd._drivers.solve import Solution, solve
from jaxagd._drivers.status import Status
from jaxagd._methods.ac_sa import ac_sa
from jaxagd._methods.agd import agd
from jaxagd._methods.agd_plus import agd_plus
from jaxagd._methods.auto import auto
from jaxagd._methods.axgd import axgd
from jaxagd._methods.base import Method, Setting
from jaxagd._methods.gd import gd
from jaxagd._methods.mu_agd_plus import mu_agd_plus
from jaxagd._methods.to_agd_plus import to_agd_plus
from jaxagd._sweeps.result import SweepResult, load
from jaxagd._sweeps.sweep import sweep
from jaxagd.problems._problem import Problem

__all__ = [
    "Method",
    "Problem",
    "Setting",
    "Solution",
    "Status",
    "SweepResult",
    "__version__",
    "ac_sa",
    "agd",
    "agd_plus",
    "auto",
    "axgd",
    "bounds",
    "data",
    "gd",
    "geometry",
    "load",
    "mu_agd_plus",
    "noise",
    "optim",
    "problems",
    "solve",
    "sweep",
    "to_agd_plus",
]
