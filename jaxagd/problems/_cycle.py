"""The paper's hard instance."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxagd._core import checks
from jaxagd.geometry._base import Euclidean, Geometry, or_euclidean
from jaxagd.geometry._metric import Metric
from jaxagd.problems._problem import Insight, Problem, built_in


# Written with slices, each of these is one pass over x. With jnp.roll, XLA copies x first.
def _cycle_value(x: Array) -> Array:
    closing = x[:1] - x[-1:]
    return jnp.sum(jnp.concatenate([closing, x[1:] - x[:-1]]) ** 2) / 2 - closing[0]


def _cycle_gradient(x: Array) -> Array:
    return lax.platform_dependent(x, cpu=_gradient_by_slices, default=_gradient_by_lookup)


def _gradient_by_lookup(x: Array) -> Array:
    """On a GPU this fuses with the step, where a concatenation is a launch of its own."""
    node = jnp.arange(len(x), dtype=jnp.int32)
    before, after = (x.at[(node + i) % len(x)].get(mode="promise_in_bounds") for i in (-1, 1))
    return (
        2 * x - before - after - (node == 0).astype(x.dtype) + (node == len(x) - 1).astype(x.dtype)
    )


def _gradient_by_slices(x: Array) -> Array:
    first, last = 2 * x[:1] - x[-1:] - x[1:2] - 1, 2 * x[-1:] - x[-2:-1] - x[:1] + 1
    return jnp.concatenate([first, 2 * x[1:-1] - x[:-2] - x[2:], last])


def _optimal_value(problem: Problem) -> float:
    n = len(problem.x0)
    if isinstance(problem.geometry, Euclidean | Metric):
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
    functions, insight = (_cycle_value, _cycle_gradient), Insight(None, _optimal_value)
    return built_in(functions, start, (), (smoothness, 0.0), geometry, insight)
