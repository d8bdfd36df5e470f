"""A backtracking line search, for exact gradients."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxagd._core import tree
from jaxagd._core.branch import reversible_while, when
from jaxagd._core.node import static
from jaxagd._core.tree import PyTree
from jaxagd._run.power_iteration import measured
from jaxagd._run.step_size import (
    STEADY_GROWTH,
    Accepted,
    GradientFn,
    StepSize,
    StepSizeRule,
    Trial,
    rounding_of,
)
from jaxagd.problems._problem import Problem

_MAX_BACKTRACKS = 60  # It only ends the loop. Each one at least halves the step.
# Set by hand. `benchmarks/constants.py line-search` checks them.
_FIRST_GROWTH = 2.0
# A step fits the quadratic model at a ratio of 1, and still descends up to 2. A mild excess only
# shortens the next step, since under vmap one run's retry costs every run.
_MOST_RATIO = 1.5


class LineSearch(StepSizeRule):
    reversible: bool = static(default=False)  # whether the step needs a reverse derivative
    starts_at_one: bool = static(default=False)  # in coordinates with a curvature near 1

    def init(self, problem: Problem, x0: PyTree, gradient_at: GradientFn) -> tuple[StepSize, int]:
        one = jnp.ones((), tree.dtype(x0))
        if self.starts_at_one:
            limit, previous = one / jnp.finfo(one.dtype).eps, (x0, tree.zeros_like(x0))
            return StepSize(one, limit, _FIRST_GROWTH * one, None, previous), 0
        gradient = gradient_at(x0)
        step = measured(problem.geometry, gradient_at, x0, gradient, probes=1)
        return StepSize(step.value, step.limit, _FIRST_GROWTH * one, None, (x0, gradient)), 2

    def accept(self, state: StepSize, trial: Trial) -> Accepted:
        size, last = _backtrack(state, trial, self.reversible)
        return Accepted(size, last.state, trial.x, trial.gradient, last.checks, last.repeats)


class _Attempt(NamedTuple):
    size: Array
    state: Any
    y: PyTree
    ratio: Array  # the step size times the curvature between x and y
    checks: Array  # gradients spent on judging steps
    repeats: Array


def _backtrack(step: StepSize, trial: Trial, reversible: bool) -> tuple[StepSize, _Attempt]:
    """Shortens the step until f lies near its quadratic model, and sizes the next one.

    Rounding in f cannot make the step collapse: where it hides the change in f, the last two
    gradients give the curvature, and a step is only refused once a new gradient agrees.
    """
    problem, x, gradient = trial.problem, trial.x, trial.gradient
    geometry, loss = problem.geometry, problem.loss(x)
    rounding = rounding_of(loss)
    shift, change = tree.sub((x, gradient), step.previous)
    secant = tree.root(tree.ratio(geometry.squared_dual_norm(change), geometry.squared_norm(shift)))

    def attempt(size: Array, checks: Array, repeats: Array) -> _Attempt:
        state = trial.update(size)
        y = state[0].y
        move = tree.sub(y, x)
        allowed = geometry.squared_norm(move) / (2 * size)
        excess = problem.loss(y) - loss - tree.dot(gradient, move)
        hidden = jnp.maximum(allowed, jnp.abs(excess)) <= rounding
        ratio = jnp.where(
            hidden, jnp.minimum(size * secant, _MOST_RATIO), tree.ratio(excess, allowed)
        )
        ratio = jnp.where(jnp.isfinite(excess), jnp.where(allowed == 0, 1, ratio), jnp.inf)
        return _Attempt(size, state, y, ratio, checks, repeats)

    def retry(old: _Attempt) -> _Attempt:
        move, change = tree.sub(old.y, x), tree.sub(problem.gradient(old.y), gradient)
        ratio = old.size * tree.ratio(tree.dot(change, move), geometry.squared_norm(move))
        ratio = jnp.where(jnp.isinf(old.ratio) | jnp.isnan(ratio), jnp.inf, ratio)
        kept = old._replace(ratio=ratio, checks=old.checks + 1)
        shorter = old.size * 0.9 / jnp.clip(ratio, 1.8, 9)
        # For a convex f, gradients understate the ratio by half at most.
        too_long = 2 * ratio > _MOST_RATIO
        return when(too_long, lambda: attempt(shorter, kept.checks, old.repeats + 1), kept)

    def refused(now: _Attempt) -> Array:
        return (now.ratio > _MOST_RATIO) & (now.repeats < _MAX_BACKTRACKS) & jnp.isfinite(loss)

    start = tree.varying(attempt(step.value, jnp.int32(0), jnp.int32(0)))
    if reversible:
        last = reversible_while(refused, retry, start, _MAX_BACKTRACKS + 1)
    else:
        last = lax.while_loop(refused, retry, start)
    growth = jnp.where((last.repeats > 0) | (last.ratio > 1), STEADY_GROWTH, step.growth)
    size = jnp.minimum(last.size / jnp.maximum(last.ratio, 1 / growth), step.limit)
    new = step._replace(value=size, growth=growth, previous=(x, gradient))
    return new, last
