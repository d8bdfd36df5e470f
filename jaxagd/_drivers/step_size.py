"""Finding 1/L when the smoothness is unknown."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxagd._core import tree
from jaxagd._core.tree import PyTree
from jaxagd.geometry import Geometry
from jaxagd.problems._problem import Problem

GradientFn = Callable[[PyTree], PyTree]

_MAX_BACKTRACKS = 60
_STEADY_GROWTH = 1.1


class StepSize(NamedTuple):
    value: Array
    limit: Array  # keeps the step finite on a linear objective
    growth: Array
    direction: PyTree  # the power iteration's guess at the most curved direction


def _with_length(geometry: Geometry, vector: PyTree, squared_length: Any) -> PyTree:
    factor = tree.ratio(jnp.sqrt(squared_length), jnp.sqrt(geometry.squared_dual_norm(vector)))
    return tree.scale(factor, vector)


def probe(
    step: StepSize, geometry: Geometry, gradient_at: GradientFn, x: PyTree, gradient: PyTree
) -> StepSize:
    """One power iteration on gradient differences, at the distance of a real step.

    `gradient_at` reuses the randomness of `gradient`, so additive noise cancels.
    """
    # A shorter move would leave only rounding in the difference.
    shortest = jnp.finfo(step.value.dtype).eps * geometry.squared_norm(x) / step.value**2
    squared_length = jnp.maximum(geometry.squared_dual_norm(gradient), shortest)
    # The share of the gradient lets a direction in that has only now become unstable.
    direction = tree.add_scaled(step.direction, 0.1, _with_length(geometry, gradient, 1.0))
    nearby = geometry.descend(x, _with_length(geometry, direction, squared_length), step.value)
    change = tree.sub(gradient, gradient_at(nearby))
    distance = jnp.sqrt(geometry.squared_norm(tree.sub(nearby, x)))
    slope = jnp.sqrt(geometry.squared_dual_norm(change))
    measured = jnp.minimum(
        0.9 * distance / slope, jnp.minimum(step.growth * step.value, step.limit)
    )
    value = jnp.where(
        jnp.isfinite(slope), jnp.maximum(measured, 1e-6 * step.value), step.value / 10
    )
    return step._replace(
        value=jnp.where(distance == 0, step.value, value),
        direction=tree.where(jnp.isfinite(slope), _with_length(geometry, change, 1.0), direction),
    )


def first(geometry: Geometry, gradient_at: GradientFn, x: PyTree, probes: int) -> StepSize:
    """A step size from 1 + `probes` gradients around the start."""
    gradient = gradient_at(x)
    slope = jnp.sqrt(geometry.squared_dual_norm(gradient))
    reach = 0.01 * jnp.maximum(jnp.sqrt(geometry.squared_norm(x)), 1)
    guess = jnp.where(slope > 0, tree.ratio(reach, slope), 1)
    step = StepSize(guess, guess * jnp.inf, jnp.full_like(guess, 100), tree.zeros_like(x))
    step = lax.fori_loop(0, probes, lambda _, s: probe(s, geometry, gradient_at, x, gradient), step)
    return step._replace(limit=step.value / jnp.finfo(guess.dtype).eps)


class _Trial(NamedTuple):
    size: Array
    state: Any
    y: PyTree
    strain: Array  # the step size times the curvature between x and y: at most 1 if it fits
    accepted: Array
    verdicts: Array  # gradients spent on judging steps
    repeats: Array


def backtrack(
    step: StepSize,
    problem: Problem,
    x: PyTree,
    gradient: PyTree,
    attempt: Callable[[Array], tuple[Any, PyTree]],
) -> tuple[StepSize, Any, Array, Array]:
    """Shortens the step until f lies under its quadratic model, and lengthens the next one.

    Function values decide where they can. Where they refuse a step, or rounding hides their
    verdict, a gradient decides, so rounding in f cannot make the step collapse.

    Returns the next step size, the state that `attempt` gave, the gradients used to judge steps,
    and the number of repeated attempts.
    """
    geometry, loss = problem.geometry, problem._loss(x)

    def trial(size: Array, verdicts: Array, repeats: Array) -> _Trial:
        state, y = attempt(size)
        move, new_loss = tree.sub(y, x), problem._loss(y)
        allowed = geometry.squared_norm(move) / (2 * size)
        strain = tree.ratio(new_loss - loss - tree.dot(gradient, move), allowed)
        visible = allowed > 20 * jnp.finfo(loss.dtype).eps * jnp.abs(loss)
        accepted = (visible & (strain <= 1)) | (allowed == 0) | ~jnp.isfinite(loss)
        strain = jnp.where(jnp.isfinite(new_loss), jnp.where(allowed == 0, 1, strain), jnp.inf)
        return _Trial(size, state, y, strain, accepted, verdicts, repeats)

    def retry(old: _Trial) -> _Trial:
        move, change = tree.sub(old.y, x), tree.sub(problem.gradient(old.y), gradient)
        strain = old.size * tree.ratio(tree.dot(change, move), geometry.squared_norm(move))
        strain = jnp.where(jnp.isinf(old.strain) | jnp.isnan(strain), jnp.inf, strain)
        kept = old._replace(strain=strain, accepted=jnp.asarray(True), verdicts=old.verdicts + 1)
        shorter = old.size * jnp.clip(0.9 / strain, 0.1, 0.7)
        return lax.cond(
            strain <= 1, lambda: kept, lambda: trial(shorter, kept.verdicts, old.repeats + 1)
        )

    def undecided(current: _Trial) -> Array:
        return ~current.accepted & (current.repeats < _MAX_BACKTRACKS)

    last = lax.while_loop(undecided, retry, trial(step.value, jnp.int32(0), jnp.int32(0)))
    growth = jnp.where(last.size < step.value, _STEADY_GROWTH, step.growth)
    size = jnp.where(
        last.strain * growth < 1, jnp.minimum(growth * last.size, step.limit), last.size
    )
    return step._replace(value=size, growth=growth), last.state, last.verdicts, last.repeats
