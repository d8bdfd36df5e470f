"""The paper's hard instance."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import checks
from jaxagd.geometry._base import Euclidean, Geometry, or_euclidean
from jaxagd.problems._problem import Insight, Problem


# Written with slices, each of these is one pass over x. With jnp.roll, XLA copies x first.
def _cycle_value(x: Array) -> Array:
    closing = x[:1] - x[-1:]
    return jnp.sum(jnp.concatenate([closing, x[1:] - x[:-1]]) ** 2) / 2 - closing[0]


def _cycle_gradient(x: Array) -> Array:
    first, last = 2 * x[:1] - x[-1:] - x[1:2] - 1, 2 * x[-1:] - x[-2:-1] - x[:1] + 1
    return jnp.concatenate([first, 2 * x[1:-1] - x[:-2] - x[2:], last])


def _optimal_value(problem: Problem) -> float:
    n = len(problem.x0)
    if isinstance(problem.geometry, Euclidean):
        return -(n - 1) / (2 * n)
    from jaxagd.problems import _reference

    # f(x) = ‖Dx − e₁‖²/2 − 1/2, where D takes the differences around the cycle.
    identity = np.eye(n)
    differences = identity - np.roll(identity, 1, axis=0)
    return _reference.least_squares_value(differences, identity[0], problem.geometry) - 0.5


def cycle(n: int = 100, *, geometry: Geometry | None = None) -> Problem:
    """xᵀAx/2 − (x₁ − xₙ), where A is the Laplacian of a cycle with n nodes.

    >>> cycle(100).optimal_value
    -0.495
    """
    n, geometry = checks.count("n", n, least=2), or_euclidean(geometry)
    smoothness = {"l2": 4.0, "l1": 2.0}.get(geometry.norm)
    start = np.zeros(n, jnp.result_type(float))
    problem = Problem(
        _cycle_value, start, grad=_cycle_gradient, smoothness=smoothness, geometry=geometry
    )
    problem._insight = Insight(find_optimal_value=_optimal_value)
    return problem
