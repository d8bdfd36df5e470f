"""The paper's hard instance."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxagd._core import checks
from jaxagd.geometry._base import Geometry, or_euclidean
from jaxagd.problems import _reference
from jaxagd.problems._functions import Functions
from jaxagd.problems._problem import Problem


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


@jax.tree_util.register_pytree_node_class
class Cycle(Problem):
    def __init__(self, n: int, geometry: Geometry) -> None:
        self.args = ()
        self._restore_functions(None)
        smoothness = {"l2": 4.0, "l1": 2.0}.get(geometry.norm)
        self._set_up(np.zeros(n, jnp.result_type(float)), smoothness, 0.0, geometry, None)

    def _restore_functions(self, stored: Any) -> None:
        self._functions = Functions.built_in(_cycle_value, _cycle_gradient)

    def _find_optimal_value(self) -> float:
        n = len(self.x0)
        if self.geometry.leaves_points_unconstrained:
            return -(n - 1) / (2 * n)
        # f(x) = ‖Dx − e₁‖²/2 − 1/2, where D takes the differences around the cycle.
        identity = np.eye(n)
        differences = identity - np.roll(identity, 1, axis=0)
        return _reference.least_squares_value(differences, identity[0], self.geometry) - 0.5


def cycle(n: int = 100, *, geometry: Geometry | None = None) -> Problem:
    """xᵀAx/2 − (x₁ − xₙ), where A is the Laplacian of a cycle with n nodes.

    >>> cycle(100).optimal_value
    -0.495
    """
    return Cycle(checks.count("n", n, least=2), or_euclidean(geometry))
