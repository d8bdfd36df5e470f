"""Errors that are added to the exact gradient and do not depend on the point."""

import functools
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import checks, tree
from jaxagd._core.node import static
from jaxagd._core.tracing import vectorized
from jaxagd._core.tree import PyTree, Scalar
from jaxagd.noise import _random
from jaxagd.noise._base import Facts, InGradientOnly, Noise, Objective, is_zero

_LEAST_SHARE = 0.99  # of its stated variance, that heavy-tailed noise delivers


@functools.cache
def _mean_squared_maximum(size: int) -> float:
    """E max zᵢ² over independent standard normals, as ∫ 2t·P(max |zᵢ| > t) dt."""
    grid = np.linspace(0, 10, 4001)
    exceeds = 1 - np.array([math.erf(t / math.sqrt(2)) for t in grid]) ** size
    return float(np.trapezoid(2 * grid * exceeds, grid))


def gaussian_variance(std: Scalar, problem: Objective) -> Scalar | None:
    size, norm = tree.size(problem.x0), problem.geometry.norm
    if norm == "l2":
        return float(size) * std**2
    return _mean_squared_maximum(size) * std**2 if norm == "l1" else None


class Additive(InGradientOnly):
    level: PyTree

    def error(self, sample: PyTree, x: PyTree, step: Array) -> PyTree:
        """η at a level of 1."""
        return sample

    def gradient(self, problem: Objective, x: PyTree, sample: PyTree, step: Array) -> PyTree:
        return tree.add_scaled(problem.gradient(x), self.level, self.error(sample, x, step))

    def is_exact(self, problem: Objective) -> bool:
        return is_zero(self.level)


class Gaussian(Additive):
    def draw(self, key: Array, problem: Objective) -> PyTree:
        return _random.normal(key, problem.x0)

    def facts_for(self, problem: Objective, step: Scalar = 1) -> Facts:
        return Facts(problem.smoothness, gaussian_variance(self.level, problem))


class Decaying(Gaussian):
    power: Scalar

    def _shrinkage(self, step: Scalar, x: PyTree) -> Array:
        return jnp.asarray(step).astype(tree.dtype(x)) ** (-self.power / 2)

    def error(self, sample: PyTree, x: PyTree, step: Array) -> PyTree:
        return tree.scale(self._shrinkage(step, x), jax.tree.map(tree.like, sample, x))

    def facts_for(self, problem: Objective, step: Scalar = 1) -> Facts:
        variance = gaussian_variance(self.level * self._shrinkage(step, problem.x0), problem)
        return Facts(problem.smoothness, variance, variance_decay=self.power)


class Uniform(Additive):
    def draw(self, key: Array, problem: Objective) -> PyTree:
        return _random.uniform(key, problem.x0)

    def facts_for(self, problem: Objective, step: Scalar = 1) -> Facts:
        size = tree.size(problem.x0)
        unit = {"l2": size / 3, "l1": size / (size + 2)}.get(problem.geometry.norm)
        return Facts(problem.smoothness, None if unit is None else unit * self.level**2)


def _delivered_share(degrees: Scalar) -> Array:
    """The share of Student's variance that is left when U takes only 2²³ values.

    Near 2 degrees of freedom, much of the variance lies further out than any of them reaches. This
    is the mean of U^(−2/ν) over those values, with an integral for all but the first terms.
    """
    power, terms = 2 / jnp.asarray(degrees), 64
    head = jnp.sum((jnp.arange(terms, dtype=power.dtype) + 0.5) ** -power)
    return 1 + 2 ** (23 * (power - 1)) * ((1 - power) * head - terms ** (1 - power)) / power


class HeavyTailed(Additive):
    """Bailey's formula: √(ν(U^(−2/ν) − 1))·cos(πV) is Student's t for uniform U and V."""

    degrees: Scalar

    def draw(self, key: Array, problem: Objective) -> PyTree:
        radii, angles = _random.uniform(key, (problem.x0, problem.x0))
        return (
            jax.tree.map(lambda u: -2 * jnp.log(jnp.abs(u)), radii),
            jax.tree.map(lambda v: jnp.cos(jnp.pi * v), angles),
        )

    def _squared_factor(self, degrees: Array) -> Array:
        boost = jnp.maximum(_LEAST_SHARE / _delivered_share(self.degrees), 1).astype(np.float32)
        return boost * (degrees - 2)

    def error(self, sample: PyTree, x: PyTree, step: Array) -> PyTree:
        def scaled(exponential: Array, cosine: Array) -> Array:
            return jnp.sqrt(factor * jnp.expm1(exponential / degrees)) * cosine

        degrees = jnp.asarray(self.degrees, np.float32)
        factor = self._squared_factor(degrees)
        return jax.tree.map(scaled, *sample)

    def facts_for(self, problem: Objective, step: Scalar = 1) -> Facts:
        variance = tree.size(problem.x0) * self.level**2 if problem.geometry.norm == "l2" else None
        return Facts(problem.smoothness, variance, tail_index=self.degrees)


class StudentT(HeavyTailed):
    """The level is the scale, which exists where the standard deviation does not."""

    has_variance: bool = static()

    def _squared_factor(self, degrees: Array) -> Array:
        return degrees

    def facts_for(self, problem: Objective, step: Scalar = 1) -> Facts:
        facts = super().facts_for(problem)
        if facts.variance is None or not self.has_variance:
            return facts._replace(variance=None)
        return facts._replace(variance=facts.variance * self.degrees / (self.degrees - 2))


class Multiplicative(Gaussian):
    def gradient(self, problem: Objective, x: PyTree, sample: PyTree, step: Array) -> PyTree:
        exact = problem.gradient(x)
        return tree.add_scaled(
            exact, self.level * tree.root(tree.squared_norm(exact) / tree.size(x)), sample
        )

    def facts_for(self, problem: Objective, step: Scalar = 1) -> Facts:
        return Facts(problem.smoothness, relative_level=self.level)


class Bias(Additive):
    is_random: ClassVar[bool] = False

    def gradient(self, problem: Objective, x: PyTree, sample: PyTree, step: Array) -> PyTree:
        return tree.add_scaled(problem.gradient(x), 1, tree.spread(self.level, x))

    def facts_for(self, problem: Objective, step: Scalar = 1) -> Facts:
        offset = tree.spread(self.level, problem.x0)
        return Facts(problem.smoothness, problem.geometry.squared_dual_norm(offset))

    def is_exact(self, problem: Objective) -> bool:
        checks.spreads("offset", self.level, problem.x0)
        return is_zero(self.level)


def gaussian(std: Scalar) -> Noise:
    """Independent normal noise with standard deviation `std` in each coordinate: E‖η‖² = n·std².

    >>> gaussian(0.5).variance(ja.problems.cycle(100))
    25.0
    """
    return Gaussian(checks.non_negative("The noise std", std))


def multiplicative(level: Scalar) -> Noise:
    """Normal noise in proportion to the gradient: E‖η‖² = level²·‖∇f(x)‖², in the l2 norm."""
    return Multiplicative(checks.non_negative("The noise level", level))


def decaying(std: Scalar, power: Scalar = 1.0) -> Noise:
    """Gaussian noise whose variance at step k is std²/k^power in each coordinate."""
    return Decaying(checks.non_negative("The noise std", std), checks.non_negative("power", power))


def uniform(bound: Scalar) -> Noise:
    """Independent noise, uniform on [−bound, bound] in each coordinate: E‖η‖² = n·bound²/3."""
    return Uniform(checks.non_negative("The noise bound", bound))


def heavy_tailed(
    std: Scalar | None = None, degrees: Scalar = 3.0, *, scale: Scalar | None = None
) -> Noise:
    """Student's t noise in each coordinate. Its tails end where 24 random bits do.

    Args:
        std: The standard deviation, which needs more than 2 degrees. Below 2.8 degrees the noise
            is scaled up, to make good the variance that its cut tails lose.
        degrees: The degrees of freedom. At 2 or fewer the variance is infinite, and 1 is Cauchy's
            distribution.
        scale: In place of `std`: the noise is scale·t, for any degrees from 0.5.
    """
    if (std is None) == (scale is None):
        raise TypeError("heavy_tailed needs either std or scale, and not both.")
    if std is not None:
        wanted = "above 2, for a finite variance (for fewer, give scale= in place of std)"
        degrees = checks.number("degrees", degrees, lambda x: x > 2, wanted)
        return HeavyTailed(checks.non_negative("The noise std", std), degrees)
    degrees = checks.number("degrees", degrees, lambda x: x >= 0.5, "at least 0.5")
    has_variance = vectorized.is_known(degrees) and vectorized.holds(lambda x: x > 2, degrees)
    return StudentT(checks.non_negative("scale", scale), degrees, has_variance)


def bias(offset: PyTree) -> Noise:
    """The same error at every step: a number for each coordinate, or an array or pytree like x."""
    return Bias(checks.all_finite("offset", checks.arrays("offset", offset)))
