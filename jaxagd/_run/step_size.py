"""Finding 1/L when the smoothness is unknown."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxagd._core import tree
from jaxagd._core.branch import reversible_while, when
from jaxagd._core.tree import PyTree
from jaxagd.geometry import Geometry
from jaxagd.problems._problem import Problem

GradientFn = Callable[[PyTree], PyTree]

_MAX_BACKTRACKS = 60
STEADY_GROWTH = 1.1  # once a step has been too long
# A step fits the quadratic model at a strain of 1, and still descends up to 2. A mild excess only
# shortens the next step, since under vmap one run's retry costs every run.
_MOST_STRAIN = 1.5
_CLEAR_SIGNAL = 100.0
_CLOSE_BY = 0.03


class StepSize(NamedTuple):
    value: Array
    limit: Array  # keeps the step finite on a linear objective
    growth: Array
    direction: PyTree  # under noise: the power iteration's guess at the most curved direction
    previous: tuple[PyTree, PyTree] | None = None  # when exact: the last query and its gradient


def _with_length(geometry: Geometry, vector: PyTree, squared_length: Any) -> PyTree:
    factor = tree.ratio(tree.root(squared_length), tree.root(geometry.squared_dual_norm(vector)))
    return tree.scale(factor, vector)


def probe(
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


def raise_limit(step: StepSize, slope: Array, variance: Array) -> StepSize:
    """Lets the step grow only while the gradient stands clear of its noise.

    Later, noise carries the iterates to places that are more curved than the one that is probed.
    """
    is_clear = slope > _CLEAR_SIGNAL * variance
    return step._replace(
        limit=jnp.where(is_clear, jnp.maximum(step.limit, step.growth * step.value), step.limit)
    )


def first(
    geometry: Geometry, gradient_at: GradientFn, x: PyTree, is_exact: bool, is_wary: bool
) -> tuple[StepSize, int]:
    """A step size from gradients around the start, and how many it took.

    A wary one is measured close by, and is its own limit. Loud noise makes a real step so long that
    a loss with bounded gradients looks flat along it.
    """
    gradient, probes = gradient_at(x), 1 if is_exact else 8
    slope = tree.root(geometry.squared_dual_norm(gradient))
    reach = 0.01 * jnp.maximum(tree.root(geometry.squared_norm(x)), 1)
    guess = jnp.where(slope > 0, tree.ratio(reach, slope), 1)
    limit, growth = jnp.full_like(guess, jnp.inf), jnp.full_like(guess, 100)
    step = tree.varying(StepSize(guess, limit, growth, tree.zeros_like(x)))
    share = _CLOSE_BY if is_wary else 1.0
    step = lax.fori_loop(
        0, probes, lambda _, s: probe(s, geometry, gradient_at, x, gradient, share), step
    )
    if is_exact:
        step = step._replace(direction=None, previous=(x, gradient))
    limit = step.value if is_wary else step.value / jnp.finfo(guess.dtype).eps
    growth = jnp.full_like(guess, 2 if is_exact else 1.25)
    return step._replace(limit=limit, growth=growth), 1 + probes


def unit(x: PyTree) -> StepSize:
    """For exact gradients in coordinates that were chosen to have a curvature near 1."""
    one = jnp.ones((), tree.dtype(x))
    return StepSize(one, one / jnp.finfo(one.dtype).eps, 2 * one, None, (x, tree.zeros_like(x)))


def rounding_of(loss: Array) -> Array:
    """The change in a loss that rounding alone may explain."""
    return 20 * jnp.finfo(loss.dtype).eps * jnp.abs(loss)


class _Trial(NamedTuple):
    size: Array
    state: Any
    y: PyTree
    strain: Array  # the step size times the curvature between x and y
    verdicts: Array  # gradients spent on judging steps
    repeats: Array


def backtrack(
    step: StepSize,
    problem: Problem,
    x: PyTree,
    gradient: PyTree,
    attempt: Callable[[Array], tuple[Any, PyTree]],
    reversible: bool,
) -> tuple[StepSize, Any, Array, Array]:
    """Shortens the step until f lies near its quadratic model, and sizes the next one.

    Rounding in f cannot make the step collapse: where it hides the change in f, the last two
    gradients give the curvature, and a step is only refused once a new gradient agrees.

    Returns the next step size, the state that `attempt` gave, the gradients used to judge steps,
    and the number of repeated attempts.
    """
    geometry, loss = problem.geometry, problem.loss(x)
    rounding = rounding_of(loss)
    shift, change = tree.sub((x, gradient), step.previous)
    secant = tree.root(tree.ratio(geometry.squared_dual_norm(change), geometry.squared_norm(shift)))

    def trial(size: Array, verdicts: Array, repeats: Array) -> _Trial:
        state, y = attempt(size)
        move = tree.sub(y, x)
        allowed = geometry.squared_norm(move) / (2 * size)
        excess = problem.loss(y) - loss - tree.dot(gradient, move)
        hidden = jnp.maximum(allowed, jnp.abs(excess)) <= rounding
        strain = jnp.where(
            hidden, jnp.minimum(size * secant, _MOST_STRAIN), tree.ratio(excess, allowed)
        )
        strain = jnp.where(jnp.isfinite(excess), jnp.where(allowed == 0, 1, strain), jnp.inf)
        return _Trial(size, state, y, strain, verdicts, repeats)

    def retry(old: _Trial) -> _Trial:
        move, change = tree.sub(old.y, x), tree.sub(problem.gradient(old.y), gradient)
        strain = old.size * tree.ratio(tree.dot(change, move), geometry.squared_norm(move))
        strain = jnp.where(jnp.isinf(old.strain) | jnp.isnan(strain), jnp.inf, strain)
        kept = old._replace(strain=strain, verdicts=old.verdicts + 1)
        shorter = old.size * 0.9 / jnp.clip(strain, 1.8, 9)
        # For a convex f, gradients understate the strain by half at most.
        too_long = 2 * strain > _MOST_STRAIN
        return when(too_long, lambda: trial(shorter, kept.verdicts, old.repeats + 1), kept)

    def refused(now: _Trial) -> Array:
        return (now.strain > _MOST_STRAIN) & (now.repeats < _MAX_BACKTRACKS) & jnp.isfinite(loss)

    start = tree.varying(trial(step.value, jnp.int32(0), jnp.int32(0)))
    if reversible:
        last = reversible_while(refused, retry, start, _MAX_BACKTRACKS + 1)
    else:
        last = lax.while_loop(refused, retry, start)
    growth = jnp.where((last.repeats > 0) | (last.strain > 1), STEADY_GROWTH, step.growth)
    size = jnp.minimum(last.size / jnp.maximum(last.strain, 1 / growth), step.limit)
    new = step._replace(value=size, growth=growth, previous=(x, gradient))
    return new, last.state, last.verdicts, last.repeats
