"""Inexact oracles: the paper's two worst-case models, and a user's own."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import checks, tree
from jaxagd._core.snapshot import HoldsFunctions, Snapshot
from jaxagd._core.tree import PyTree, Scalar
from jaxagd.noise import _random
from jaxagd.noise._base import Noise, Objective, is_zero


class Oracle(HoldsFunctions, Noise):
    fn: Snapshot
    known_variance: Scalar | None

    def draw(self, key: Array, problem: Objective) -> Array:
        return key

    def gradient(self, problem: Objective, x: PyTree, sample: Array, step: Array) -> PyTree:
        return checks.matches("The oracle fn", self.fn(sample, x, *problem.args), x)

    def variance(self, problem: Objective, step: Scalar = 1) -> Scalar | None:
        return self.known_variance

    def prepared_for_problem(self, problem: Objective) -> Noise:
        checks.signature("The oracle fn", self.fn.function(), "key", "x", args=len(problem.args))
        return self.traced_on(fn=(_random.key_type(), problem.x0, *problem.args))


class Adversarial(Noise):
    delta: Scalar
    is_random: ClassVar[bool] = False

    def gradient(self, problem: Objective, x: PyTree, sample: None, step: Array) -> PyTree:
        geometry, exact = problem.geometry, problem.gradient(x)
        step_size = 1.0 if problem.smoothness is None else 1 / problem.smoothness
        downhill = tree.sub(geometry.descend(x, exact, step_size), x)
        width = sum(jnp.asarray(geometry.support(tree.scale(s, downhill))) for s in (1, -1))
        return tree.add_scaled(exact, tree.ratio(self.delta, width), downhill)

    def is_exact(self, problem: Objective) -> bool:
        extent = problem.geometry.max_divergence(problem.x0)
        if not checks.is_traced(extent) and not np.isfinite(extent):
            raise ValueError(
                "adversarial noise is defined on a bounded set. Give the problem one, such as "
                "geometry=jaxagd.geometry.l2_ball(radius)."
            )
        return is_zero(self.delta)


class ShiftedPoint(Noise):
    """With f M-smooth, the gradient at distance r from x is an (M·r², 2M) oracle."""

    delta: Scalar

    def draw(self, key: Array, problem: Objective) -> PyTree:
        return _random.normal(key, problem.x0)

    def gradient(self, problem: Objective, x: PyTree, sample: PyTree, step: Array) -> PyTree:
        direction = jax.tree.map(tree.like, sample, x)
        squared = self.delta / problem.smoothness / problem.geometry.squared_norm(direction)
        return problem.gradient(tree.add_scaled(x, tree.root(squared), direction))

    def smoothness(self, problem: Objective) -> Scalar:
        return 2 * problem.smoothness

    def is_exact(self, problem: Objective) -> bool:
        if problem.smoothness is None:
            raise ValueError(
                "inexact noise needs the problem's smoothness, or lipschitz= if f is not smooth."
            )
        return is_zero(self.delta)


class Subgradient(Noise):
    """With f G-Lipschitz, any subgradient is a (δ, 2G²/δ) oracle, for every δ > 0."""

    delta: Scalar
    lipschitz: Scalar
    is_random: ClassVar[bool] = False

    def gradient(self, problem: Objective, x: PyTree, sample: None, step: Array) -> PyTree:
        return problem.gradient(x)

    def variance(self, problem: Objective, step: Scalar = 1) -> float:
        return 0.0

    def smoothness(self, problem: Objective) -> Scalar:
        return 2 * self.lipschitz**2 / self.delta


def oracle(fn: Callable[..., PyTree], variance: Scalar | None = None) -> Noise:
    """Your own noisy gradient.

    Args:
        fn: `fn(key, x, *args)` returns the gradient; the same key must give the same randomness.
        variance: E‖η‖², if you know it.

    >>> noisy = oracle(lambda key, x: x + 0.1 * jax.random.normal(key, x.shape))
    >>> problem = ja.Problem(lambda x: x @ x / 2, jnp.ones(3), smoothness=1)
    >>> bool(ja.solve(problem, noise=noisy).value < 1e-3)
    True
    """
    known = None if variance is None else checks.non_negative("variance", variance)
    return Oracle(Snapshot.live(checks.function("fn", fn)), known)


def adversarial(delta: Scalar) -> Noise:
    """d'Aspremont's model: |⟨η, y − z⟩| ≤ delta for all y and z in a bounded feasible set.

    This adversary spends the whole allowance against the direction of the projected gradient step.
    """
    return Adversarial(checks.non_negative("delta", delta))


def inexact(delta: Scalar, *, lipschitz: Scalar | None = None) -> Noise:
    """The (δ, L) oracle of Devolder, Glineur and Nesterov. Methods take their L from it.

    For a smooth problem it returns the gradient at a random point √(delta/smoothness) away, and L
    is twice the smoothness. Give `lipschitz`, a bound on the subgradients, for a non-smooth
    problem: it then returns a subgradient, and L = 2·lipschitz²/delta.

    >>> problem = ja.Problem(lambda x: jnp.abs(x - 1).sum(), jnp.zeros(4))
    >>> solution = ja.solve(problem, ja.agd_plus(), noise=inexact(1e-3, lipschitz=2))
    >>> bool(solution.value < 0.01)
    True
    """
    if lipschitz is None:
        return ShiftedPoint(checks.non_negative("delta", delta))
    return Subgradient(checks.positive("delta", delta), checks.positive("lipschitz", lipschitz))
