"""Stepping until a tolerance is met, in the problem's own coordinates or in better ones."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxagd._core import tree
from jaxagd._core.branch import when
from jaxagd._core.tree import PyTree, Scalar
from jaxagd._run import hindsight, step_size
from jaxagd._run.hindsight import Hindsight
from jaxagd._run.runner import Runner, RunState
from jaxagd._solve.certificate import certificate, gradient_mapping
from jaxagd.problems._frames import Frame, frame_at, is_fixed
from jaxagd.problems._problem import Problem

_LONGEST_CHECK_INTERVAL = 20
_FIRST_REFRESH = 2
_REFRESH_GROWTH = 1.6  # Each new frame restarts the momentum, so they come ever more rarely.


class Loop(NamedTuple):
    state: RunState
    frame: Frame | None
    next_refresh: Array
    steps: Array
    is_finite: Array
    converged: Array
    history: Array | None


def begin(runner: Runner, key: Array, history_length: int, preconditioned: bool) -> Loop:
    problem, zero = runner.problem, jnp.int32(0)
    frame, next_refresh = None, jnp.int32(jnp.iinfo(jnp.int32).max)
    if preconditioned:
        frame = frame_at(problem, problem.x0)
        state = _started_in(frame, runner, problem.x0, zero)
        next_refresh = next_refresh if is_fixed(problem) else jnp.int32(_FIRST_REFRESH)
    else:
        state = runner.init(key)
    history = jnp.zeros(history_length, tree.dtype(problem.x0)) if history_length else None
    loop = Loop(state, frame, next_refresh, zero, jnp.asarray(True), jnp.asarray(False), history)
    return tree.varying(loop, runner, key)


def _in_frame(runner: Runner, frame: Frame | None) -> Runner:
    if frame is None:
        return runner
    return dataclasses.replace(runner, problem=frame.view(runner.problem))


def _started_in(frame: Frame, runner: Runner, x: PyTree, extra_calls: Array) -> RunState:
    framed, z = _in_frame(runner, frame), frame.start(x)
    unit = Hindsight.unit if hindsight.suits(runner.problem) else step_size.unit
    size = unit(z) if framed.problem.smoothness is None else None
    state = RunState(None, size, None, extra_calls)
    return state._replace(method=framed.rule.init(z, framed.setting(state, 1)))


def _run_until(
    last_step: Scalar, runner: Runner, key: Array, loop: Loop, tol: Array | None = None
) -> Loop:
    """With `tol`, it stops at the first query that meets it."""
    framed = _in_frame(runner, loop.frame)
    problem = framed.problem

    def advance(old: Loop) -> Loop:
        step = old.steps + 1
        state, x, gradient = framed.step(old.state, step, framed.source.draw(key, step), key)
        # 0·v is NaN exactly where v is not finite, and the sum cannot overflow.
        is_finite = tree.total(lambda a, b: 0 * a + 0 * b, state.method.y, gradient) == 0
        if isinstance(state.step_size, Hindsight):
            is_finite &= jnp.isfinite(state.step_size.accepted.loss)
        elif runner.noise is None and problem.grad is None:
            # Autodiff has computed the value anyway, and log(−1) has a finite gradient.
            is_finite &= jnp.isfinite(problem.loss(x))
        new = old._replace(state=state, frame=loop.frame, steps=step, is_finite=is_finite)
        if tol is not None:
            new = _stopped_at_query(runner, new, tol)
        if old.history is not None:
            value, size = problem.value(new.state.method.y), state.step_size
            if isinstance(size, Hindsight):  # as `_vetted` would leave it
                value = jnp.where(size.has_risen(value), size.accepted.loss, value)
            new = new._replace(history=old.history.at[old.steps].set(value))
        method = tree.where(is_finite, new.state.method, old.state.method)
        return new._replace(state=state._replace(method=method), frame=None)

    def is_unfinished(now: Loop) -> Array:
        return now.is_finite & ~now.converged & (now.steps < last_step)

    end = lax.while_loop(is_unfinished, advance, loop._replace(frame=None))
    return end._replace(frame=loop.frame)


def run(runner: Runner, key: Array, tol: Array | None, loop: Loop) -> Loop:
    if tol is None and loop.frame is None:
        return _run_until(runner.horizon, runner, key, loop)
    refreshes = loop.frame is not None and not is_fixed(runner.problem)
    checks_queries = isinstance(loop.state.step_size, Hindsight)

    def stretch(old: Loop) -> Loop:
        if refreshes:
            # Under vmap a finished run still passes through here, and must ask for nothing.
            old = _refreshed(runner, old, is_unfinished(old) & (old.steps >= old.next_refresh))
        last_step = jnp.minimum(runner.horizon, old.next_refresh)
        if tol is None or checks_queries:
            return _run_until(last_step, runner, key, old, tol)
        # A check costs a gradient, so checks thin out: the run overshoots by an eighth at most.
        interval = jnp.clip(old.steps // 8, 1, _LONGEST_CHECK_INTERVAL)
        if refreshes:
            interval = jnp.maximum(interval, jnp.minimum(old.steps + 1, 3))
        last_step = old.steps + jnp.minimum(interval, last_step - old.steps)
        return _checked(runner, _run_until(last_step, runner, key, old), tol)

    def is_unfinished(now: Loop) -> Array:
        return now.is_finite & ~now.converged & (now.steps < runner.horizon)

    return _vetted(runner, lax.while_loop(is_unfinished, stretch, tree.varying(loop, tol)))


def _with_answer(loop: Loop, y: PyTree) -> Loop:
    return loop._replace(state=loop.state._replace(method=loop.state.method._replace(y=y)))


def _vetted(runner: Runner, loop: Loop) -> Loop:
    """No gradient has judged the last move yet, so take it back if it went uphill."""
    size, y = loop.state.step_size, loop.state.method.y
    if not isinstance(size, Hindsight):
        return loop
    has_risen = size.has_risen(_in_frame(runner, loop.frame).problem.value(y))
    return _with_answer(loop, tree.where(has_risen & ~loop.converged, size.accepted.x, y))


def _stopped_at_query(runner: Runner, loop: Loop, tol: Array) -> Loop:
    """With no constraint or penalty, a query is as good an answer as any, and costs no check."""
    assert isinstance(loop.state.step_size, Hindsight)
    assert loop.frame is not None
    query = loop.state.step_size.accepted
    x = loop.frame.to_x(query.x)
    converged = loop.is_finite & (_residual(runner, loop, x, query.plain_gradient) <= tol)
    y = tree.where(converged, query.x, loop.state.method.y)
    return _with_answer(loop._replace(converged=converged), y)


def _refreshed(runner: Runner, old: Loop, is_due: Array) -> Loop:
    def refresh() -> tuple:
        x = answer(runner, _vetted(runner, old))
        frame = frame_at(runner.problem, x)
        grown = jnp.minimum(_REFRESH_GROWTH * old.steps.astype(jnp.float32), 2**30)
        later = jnp.maximum(grown.astype(jnp.int32), old.steps) + _FIRST_REFRESH
        return _started_in(frame, runner, x, old.state.extra_calls), frame, later

    kept = (old.state, old.frame, old.next_refresh)
    state, frame, later = when(is_due, refresh, kept)
    return old._replace(state=state, frame=frame, next_refresh=later)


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
    bound = certificate(problem, x, gradient)
    if loop.frame is None:
        return bound
    return jnp.fmin(bound, dataclasses.replace(loop.frame, problem=problem).gap_bound(x))


def plain_step_size(runner: Runner, loop: Loop) -> Array:
    """A step size that suits the problem's own coordinates."""
    size = _in_frame(runner, loop.frame).setting(loop.state, 1).step_size
    return size if loop.frame is None else size * loop.frame.shortest() ** 2


def _needs_final_prox(runner: Runner) -> bool:
    averaged = not runner.rule.ends_with_prox
    return averaged and runner.problem.geometry.has_penalty and runner.noise is None


def answer(runner: Runner, loop: Loop) -> PyTree:
    """The method's answer, cleared of what averaging leaves behind."""
    problem, y = runner.problem, loop.state.method.y
    geometry = problem.geometry
    if loop.frame is not None:
        return loop.frame.to_x(y)
    if _needs_final_prox(runner):
        # An average of sparse points is not sparse. One proximal step gives the exact zeros.
        stepped = geometry.descend(y, problem.gradient(y), plain_step_size(runner, loop))
        value = problem.value(y)
        worse = problem.value(stepped) > value + 100 * jnp.finfo(value.dtype).eps * jnp.abs(value)
        return tree.where(worse, y, stepped)
    if runner.rule.ends_with_prox or geometry.has_penalty or geometry.norm != "l2":
        return y
    return geometry.prox(y, 0.0)  # Rounding lets a long average drift out of the set.
