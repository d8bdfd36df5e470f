"""Gradients estimated from values of the objective."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import checks, tree
from jaxagd._core.tree import PyTree, Scalar
from jaxagd.noise import _random
from jaxagd.noise._base import Noise, Objective


class Spsa(Noise):
    radius: Scalar
    value_std: Scalar

    def draw(self, key: Array, problem: Objective) -> tuple[PyTree, Array]:
        """The direction, and the difference of two standard errors."""
        direction, coin = _random.uniform(key, (problem.x0, np.zeros(())))
        return jax.tree.map(jnp.sign, direction), 2**0.5 * _random.normal_quantile(coin)

    def gradient(self, problem: Objective, x: PyTree, sample: PyTree, step: Array) -> PyTree:
        direction, error = jax.tree.map(tree.like, sample[0], x), sample[1]
        ahead, behind = (
            problem.loss(tree.add_scaled(x, s * self.radius, direction)) for s in (1, -1)
        )
        return tree.scale((ahead - behind + self.value_std * error) / (2 * self.radius), direction)

    def data_share(self, problem: Objective) -> float:
        return 2.0

    def level_relative_to_gradient(self, problem: Objective) -> Scalar:
        """Exact for a quadratic f whose values have no noise."""
        return (tree.size(problem.x0) - 1) ** 0.5


def spsa(radius: Scalar, *, value_std: Scalar = 0.0) -> Noise:
    """Simultaneous perturbation (Spall, 1992): a gradient from two values of f.

    With Δ a vector of random signs, it is Δ·(f(x + radius·Δ) − f(x − radius·Δ))/(2·radius).
    f needs no derivative, but must be finite within `radius` of the feasible set. Each gradient
    counts as two passes. In n dimensions a stable step is n times shorter than 1/L; `auto` and
    `agnes` allow for that.

    Args:
        radius: The size of the perturbation in each coordinate. In float32, keep it above about
            a thousandth of x, or the difference is lost to rounding.
        value_std: The standard deviation of independent normal noise on each value.

    >>> problem = ja.Problem(lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(3))
    >>> ja.solve(problem, noise=spsa(0.1)).x.round(3).tolist()
    [1.0, 1.0, 1.0]
    """
    return Spsa(checks.positive("radius", radius), checks.non_negative("value_std", value_std))
