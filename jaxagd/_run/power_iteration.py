"""A step size from differences of gradients with the same randomness, for noisy runs."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxagd._core import tree
from jaxagd._core.branch import when
from jaxagd._core.node import static
from jaxagd._core.tree import PyTree
from jaxagd._methods.variance import is_probe
from jaxagd._run.step_size import Accepted, GradientFn, StepSize, StepSizeRule, Trial
from jaxagd.geometry import Geometry
from jaxagd.problems._problem import Problem

# Set by hand. `benchmarks/constants.py power-iteration` checks them.
_FIRST_PROBES = 8
_GROWTH = 1.25  # at one probe
_CLEAR_SIGNAL = 100.0  # ‖g‖² over the variance
_CLOSE_BY = 0.03  # of a real step


class PowerIteration(StepSizeRule):
    """A cautious one first measures close by, and grows only while the gradient is clear of noise.

    Loud noise makes a real step so long that a loss with bounded gradients looks flat along it.
    Later, noise carries the iterates to places that are more curved than the one that is probed.
    """

    is_cautious: bool = static()

    def init(self, problem: Problem, x0: PyTree, gradient_at: GradientFn) -> tuple[StepSize, int]:
        share = _CLOSE_BY if self.is_cautious else 1.0
        step = measured(problem.geometry, gradient_at, x0, gradient_at(x0), _FIRST_PROBES, share)
        limit = step.value if self.is_cautious else step.limit
        return step._replace(limit=limit, growth=jnp.full_like(limit, _GROWTH)), 1 + _FIRST_PROBES

    def accept(self, state: StepSize, trial: Trial) -> Accepted:
        geometry, is_due = trial.problem.geometry, is_probe(trial.step)

        def probed() -> StepSize:
            step = state
            if self.is_cautious and trial.variance is not None:
                is_clear = (
                    geometry.squared_dual_norm(trial.gradient) > _CLEAR_SIGNAL * trial.variance
                )
                raised = jnp.maximum(step.limit, step.growth * step.value)
                step = step._replace(limit=jnp.where(is_clear, raised, step.limit))
            here = trial.gradient if trial.is_own_probe else trial.gradient_at(trial.x)
            return _probe(step, geometry, trial.gradient_at, trial.x, here)

        new = when(is_due, probed, state)
        calls = is_due * jnp.int32(1 if trial.is_own_probe else 2)
        return Accepted(new, trial.update(new.value), trial.x, trial.gradient, calls)


def measured(
    geometry: Geometry,
    gradient_at: GradientFn,
    x: PyTree,
    gradient: PyTree,
    probes: int,
    share: float = 1.0,
) -> StepSize:
    """A step size from so many further gradients around x."""
    slope = tree.root(geometry.squared_dual_norm(gradient))
    reach = 0.01 * jnp.maximum(tree.root(geometry.squared_norm(x)), 1)
    guess = jnp.where(slope > 0, tree.ratio(reach, slope), 1)
    limit, growth = jnp.full_like(guess, jnp.inf), jnp.full_like(guess, 100)
    step = tree.varying(StepSize(guess, limit, growth, tree.zeros_like(x)))
    step = lax.fori_loop(
        0, probes, lambda _, s: _probe(s, geometry, gradient_at, x, gradient, share), step
    )
    return step._replace(limit=step.value / jnp.finfo(guess.dtype).eps)


def _with_length(geometry: Geometry, vector: PyTree, squared_length: Any) -> PyTree:
    factor = tree.ratio(tree.root(squared_length), tree.root(geometry.squared_dual_norm(vector)))
    return tree.scale(factor, vector)


def _probe(
    step: StepSize,
    geometry: Geometry,
    gradient_at: GradientFn,
    x: PyTree,
    gradient: PyTree,
    share: float = 1.0,
) -> StepSize:
    """One power iteration on gradient differences, at this share of the distance of a real step.

    `gradient_at` reuses the randomness of `gradient`, so additive noise cancels.
    """
    # A shorter move would leave only rounding in the difference.
    shortest = jnp.finfo(step.value.dtype).eps * geometry.squared_norm(x) / step.value**2
    squared_length = jnp.maximum(share**2 * geometry.squared_dual_norm(gradient), shortest)
    # The share of the gradient lets a direction in that has only now become unstable.
    direction = tree.add_scaled(step.direction, 0.1, _with_length(geometry, gradient, 1.0))
    nearby = geometry.descend(x, _with_length(geometry, direction, squared_length), step.value)
    change = tree.sub(gradient, gradient_at(nearby))
    distance = tree.root(geometry.squared_norm(tree.sub(nearby, x)))
    slope = tree.root(geometry.squared_dual_norm(change))
    longest = jnp.minimum(step.growth * step.value, step.limit)
    measured = jnp.where(
        slope > 0, jnp.minimum(0.9 * tree.ratio(distance, slope), longest), longest
    )
    value = jnp.where(
        jnp.isfinite(slope), jnp.maximum(measured, 1e-6 * step.value), step.value / 10
    )
    return step._replace(
        value=jnp.where(distance == 0, step.value, value),
        direction=tree.where(jnp.isfinite(slope), _with_length(geometry, change, 1.0), direction),
    )
