"""A step size from the run's own gradients, where the noise model allows no others.

Successive gradients that agree show a step that is too short, and ones that point against each
other show one that is too long (Kesten, 1958). Only a product beyond the noise counts.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxagd._core import tree
from jaxagd._core.tree import PyTree
from jaxagd._run.step_size import STEADY_GROWTH, Accepted, GradientFn, StepSizeRule, Trial
from jaxagd.problems._problem import Problem

# Set by hand. `benchmarks/constants.py oscillation` checks them.
_CUT = 0.5
_SIGNIFICANCE = 3.0  # standard deviations
_MOST_GROWTH = 100.0  # over the first step. At a boundary, the gradients agree for ever.


class OscillationState(NamedTuple):
    value: Array
    limit: Array
    previous: PyTree  # gradient


class Oscillation(StepSizeRule):
    def init(self, problem: Problem, x0: PyTree, gradient_at: GradientFn) -> tuple:
        one = jnp.ones((), tree.dtype(x0))
        return OscillationState(one, one, tree.zeros_like(x0)), 0

    def accept(self, state: OscillationState, trial: Trial) -> Accepted:
        geometry, gradient, variance = trial.problem.geometry, trial.gradient, trial.variance
        assert variance is not None
        energy = geometry.squared_dual_norm(gradient)
        reach = jnp.maximum(geometry.squared_norm(trial.x), 1)
        first = jnp.where(energy > 0, tree.root(tree.ratio(reach, energy + variance)), 1)
        both = tree.add_scaled(gradient, 1, state.previous), tree.sub(gradient, state.previous)
        product = jnp.subtract(*map(geometry.squared_dual_norm, both)) / 4
        # Correlated noise gives a product of up to about half its variance.
        doubt = variance * (0.5 + _SIGNIFICANCE / tree.size(gradient) ** 0.5)
        factor = jnp.where(product < -doubt, _CUT, jnp.ones_like(product))
        factor = jnp.where(product > doubt, STEADY_GROWTH, factor)
        # Momentum turns back now and then at any step size, so after a cut the step stays short.
        limit = jnp.where(factor < 1, state.value * (1 + _CUT) / 2, state.limit)
        later = (jnp.minimum(factor * state.value, limit), limit)
        value, limit = tree.where(trial.step == 1, (first, _MOST_GROWTH * first), later)
        new = OscillationState(value, limit, gradient)
        return Accepted(new, trial.update(value), trial.x, gradient)
