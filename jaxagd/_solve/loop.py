"""Stepping until a tolerance is met, in the problem's own coordinates or in better ones."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxagd._core import tree
from jaxagd._core.branch import when
from jaxagd._core.tree import PyTree, Scalar
from jaxagd._run.divergence import checked_steps, first_step_size
from jaxagd._run.line_search import LineSearch
from jaxagd._run.runner import Runner, RunState
from jaxagd._run.secant import Secant
from jaxagd._solve.certificate import certificate, gradient_mapping
from jaxagd.problems._preconditioners import (
    Preconditioned,
    Preconditioner,
    has_continuous_curvature,
    has_fixed_curvature,
    preconditioner_at,
)
from jaxagd.problems._problem import GradientRounding, Problem

# Each new preconditioner restarts the momentum, so they come ever more rarely. The numbers were set
# by hand, and `benchmarks/constants.py preconditioner` checks them.
_REFRESH_GROWTH, _REFRESH_DELAY = 1.6, 2
_NEVER = jnp.iinfo(jnp.int32).max


class Loop(NamedTuple):
    state: RunState
    preconditioner: Preconditioner | None
    next_refresh: Array
    steps: Array
    is_finite: Array
    converged: Array
    history: Array | None
    first_step_size: Array
    rounding: GradientRounding | None
    earlier_values: Array | None  # under noise, at `divergence.checked_steps`


def begin(runner: Runner, key: Array, history_length: int, preconditioned: bool) -> Loop:
    problem, zero, preconditioner, refresh = runner.problem, jnp.int32(0), None, _NEVER
    x0 = problem.x0
    if preconditioned and has_fixed_curvature(problem):
        preconditioner = preconditioner_at(problem, x0)
    elif preconditioned:  # The loop makes the first one too, so that it is compiled only once.
        preconditioner, refresh = tree.zeros_like(preconditioner_at.eval_shape(problem, x0)), 0
    inner = _inner(runner, preconditioner)
    state = inner.init(key, preconditioner.start(x0) if preconditioner else x0)
    history = jnp.zeros(history_length, tree.dtype(x0)) if history_length else None
    size = _in_own_coordinates(first_step_size(inner, state, key), preconditioner)
    flags = (jnp.asarray(True), jnp.asarray(False))
    earlier = None if runner.noise is None else jnp.full(2, jnp.inf, tree.dtype(x0))
    rounding = tree.cast_numbers(problem.rounding_of_gradient(), tree.dtype(x0))
    loop = Loop(
        state, preconditioner, jnp.int32(refresh), zero, *flags, history, size, rounding, earlier
    )
    return tree.varying(loop, runner, key)


def _inner(runner: Runner, preconditioner: Preconditioner | None) -> Runner:
    """The runner that steps."""
    if preconditioner is None:
        return runner
    model = runner.problem
    search = Secant() if has_continuous_curvature(model) else LineSearch(starts_at_one=True)
    return dataclasses.replace(runner, problem=Preconditioned(model, preconditioner), search=search)


def _run_until(
    last_step: Scalar, runner: Runner, key: Array, loop: Loop, tol: Array | None = None
) -> Loop:
    """With `tol`, it stops at the first query that meets it."""
    inner = _inner(runner, loop.preconditioner)
    problem, rule = inner.problem, inner.step_size_rule

    def advance(old: Loop) -> Loop:
        step = old.steps + 1
        state, x, gradient = inner.step(old.state, step, inner.source.draw(key, step), key)
        # 0·v is NaN exactly where v is not finite, and the sum cannot overflow.
        is_finite = tree.total(lambda a, b: 0 * a + 0 * b, state.method.y, gradient) == 0
        if rule.evaluates_queries:
            is_finite &= jnp.isfinite(state.step_size.accepted.loss)
        elif runner.noise is None and problem.grad is None:
            # Autodiff has computed the value anyway, and log(−1) has a finite gradient.
            is_finite &= jnp.isfinite(problem.loss(x))
        new = old._replace(
            state=state, preconditioner=loop.preconditioner, steps=step, is_finite=is_finite
        )
        if tol is not None:
            new = _stopped_at_query(runner, new, tol)
        if old.history is not None:
            y = new.state.method.y
            value = rule.vouched_for(state.step_size, y, problem.value(y))[1]
            new = new._replace(history=old.history.at[old.steps].set(value))
        if (earlier := old.earlier_values) is not None:
            is_due = step == checked_steps(runner.horizon)

            def noted() -> Array:
                return jnp.where(is_due, problem.value(state.method.y), earlier)

            new = new._replace(earlier_values=when(is_due.any(), noted, earlier))
        method = tree.where(is_finite, new.state.method, old.state.method)
        return new._replace(state=state._replace(method=method), preconditioner=None)

    def is_unfinished(now: Loop) -> Array:
        return now.is_finite & ~now.converged & (now.steps < last_step)

    end = lax.while_loop(is_unfinished, advance, loop._replace(preconditioner=None))
    return end._replace(preconditioner=loop.preconditioner)


def run(runner: Runner, key: Array, tol: Array | None, loop: Loop) -> Loop:
    if tol is None and loop.preconditioner is None:
        return _run_until(runner.horizon, runner, key, loop)
    refreshes = loop.preconditioner is not None and not has_fixed_curvature(runner.problem)
    checks_queries = _inner(runner, loop.preconditioner).step_size_rule.evaluates_queries

    def stretch(old: Loop) -> Loop:
        if refreshes:
            # Under vmap a finished run still passes through here, and must ask for nothing.
            old = _refreshed(runner, key, old, is_unfinished(old) & (old.steps >= old.next_refresh))
        last_step = jnp.minimum(runner.horizon, old.next_refresh)
        if tol is None or checks_queries:
            new = _run_until(last_step, runner, key, old, tol)
            return _vouched_for(runner, new) if checks_queries else new
        # A check costs a gradient, so checks thin out: the run overshoots by an eighth at most.
        interval = jnp.maximum(old.steps // 8, 1)
        if refreshes:
            interval = jnp.maximum(interval, jnp.minimum(old.steps + 1, 3))
        last_step = old.steps + jnp.minimum(interval, last_step - old.steps)
        return _checked(runner, _run_until(last_step, runner, key, old), tol)

    def is_unfinished(now: Loop) -> Array:
        return now.is_finite & ~now.converged & (now.steps < runner.horizon)

    return lax.while_loop(is_unfinished, stretch, tree.varying(loop, tol))


def _with_answer(loop: Loop, y: PyTree) -> Loop:
    return loop._replace(state=loop.state._replace(method=loop.state.method._replace(y=y)))


def _vouched_for(runner: Runner, loop: Loop) -> Loop:
    inner, y = _inner(runner, loop.preconditioner), loop.state.method.y
    safe = inner.step_size_rule.vouched_for(loop.state.step_size, y, inner.problem.value(y))[0]
    return _with_answer(loop, tree.where(loop.converged, y, safe))


def _stopped_at_query(runner: Runner, loop: Loop, tol: Array) -> Loop:
    """With no constraint or penalty, a query is as good an answer as any, and costs no check."""
    assert loop.preconditioner is not None
    query = loop.state.step_size.accepted
    x = loop.preconditioner.to_x(query.x)
    converged = loop.is_finite & (_residual(runner, loop, x, query.plain_gradient) <= tol)
    y = tree.where(converged, query.x, loop.state.method.y)
    return _with_answer(loop._replace(converged=converged), y)


def _refreshed(runner: Runner, key: Array, old: Loop, is_due: Array) -> Loop:
    def refresh() -> tuple:
        x = tree.where(old.steps == 0, runner.problem.x0, answer(runner, old))
        preconditioner = preconditioner_at(runner.problem, x)
        state = _inner(runner, preconditioner).init(key, preconditioner.start(x))
        grown = jnp.minimum(_REFRESH_GROWTH * old.steps.astype(jnp.float32), 2**30)
        later = jnp.maximum(grown.astype(jnp.int32), old.steps) + _REFRESH_DELAY
        size = jnp.where(old.steps == 0, preconditioner.shortest() ** 2, old.first_step_size)
        return state._replace(extra_calls=old.state.extra_calls), preconditioner, later, size

    kept = (old.state, old.preconditioner, old.next_refresh, old.first_step_size)
    state, preconditioner, later, size = when(is_due, refresh, kept)
    return old._replace(
        state=state, preconditioner=preconditioner, next_refresh=later, first_step_size=size
    )


def _checked(runner: Runner, loop: Loop, tol: Array) -> Loop:
    x = answer(runner, loop)
    converged = _residual(runner, loop, x, runner.problem.gradient(x)) <= tol
    calls = loop.state.extra_calls + 1 + _needs_final_prox(runner)
    return loop._replace(state=loop.state._replace(extra_calls=calls), converged=converged)


def _residual(runner: Runner, loop: Loop, x: PyTree, gradient: PyTree) -> Array:
    """What `tol` is compared with."""
    problem = runner.problem
    bound = gap_bound(problem, loop, x, gradient)
    mapping = gradient_mapping(problem.geometry, x, gradient, plain_step_size(runner, loop))
    return jnp.where(jnp.isfinite(bound), bound, mapping)


def gap_bound(problem: Problem, loop: Loop, x: PyTree, gradient: PyTree) -> Array:
    bound = certificate(problem, x, gradient, loop.rounding and loop.rounding.at(x))
    if loop.preconditioner is None:
        return bound
    return jnp.fmin(bound, loop.preconditioner.gap_bound(problem, x))


def plain_step_size(runner: Runner, loop: Loop) -> Array:
    """A step size that suits the problem's own coordinates."""
    if runner.method.sizes_its_own_steps:
        return loop.first_step_size
    size = _inner(runner, loop.preconditioner).step_size_rule.propose(loop.state.step_size)
    return _in_own_coordinates(size, loop.preconditioner)


def _in_own_coordinates(size: Array, preconditioner: Preconditioner | None) -> Array:
    return size if preconditioner is None else size * preconditioner.shortest() ** 2


def _needs_final_prox(runner: Runner) -> bool:
    averaged = not runner.method.ends_with_prox
    return averaged and runner.problem.geometry.has_penalty and runner.noise is None


def answer(runner: Runner, loop: Loop) -> PyTree:
    """The method's answer, cleared of what averaging leaves behind."""
    problem, y = runner.problem, loop.state.method.y
    geometry = problem.geometry
    if loop.preconditioner is not None:
        return loop.preconditioner.to_x(y)
    if _needs_final_prox(runner):
        # An average of sparse points is not sparse. One proximal step gives the exact zeros.
        stepped = geometry.descend(y, problem.gradient(y), plain_step_size(runner, loop))
        value = problem.value(y)
        worse = problem.value(stepped) > value + 100 * jnp.finfo(value.dtype).eps * jnp.abs(value)
        return tree.where(worse, y, stepped)
    if runner.method.ends_with_prox or geometry.has_penalty or geometry.norm != "l2":
        return y
    return geometry.prox(y, 0.0)  # Rounding lets a long average drift out of the set.
