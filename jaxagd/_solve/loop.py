"""Stepping until a tolerance is met, in the problem's own coordinates or in better ones."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxagd._core import tree
from jaxagd._core.branch import when
from jaxagd._core.tree import PyTree, Scalar
from jaxagd._run import step_size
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
    size = step_size.unit(z) if framed.problem.smoothness is None else None
    state = RunState(None, size, None, extra_calls)
    return state._replace(method=framed.rule.init(z, framed.setting(state, 1)))


def _run_until(last_step: Scalar, runner: Runner, key: Array, loop: Loop) -> Loop:
    runner = _in_frame(runner, loop.frame)
    problem = runner.problem

    def advance(old: Loop) -> Loop:
        step = old.steps + 1
        state, x, gradient = runner.step(old.state, step, runner.source.draw(key, step), key)
        y = state.method.y
        # 0·v is NaN exactly where v is not finite, and the sum cannot overflow.
        is_finite = tree.total(lambda a, b: 0 * a + 0 * b, y, gradient) == 0
        if runner.noise is None and problem.grad is None:
            # Autodiff has computed the value anyway, and log(−1) has a finite gradient.
            is_finite &= jnp.isfinite(problem.loss(x))
        history = None if old.history is None else old.history.at[old.steps].set(problem.value(y))
        state = state._replace(method=tree.where(is_finite, state.method, old.state.method))
        return old._replace(state=state, steps=step, is_finite=is_finite, history=history)

    def is_unfinished(now: Loop) -> Array:
        return now.is_finite & (now.steps < last_step)

    end = lax.while_loop(is_unfinished, advance, loop._replace(frame=None))
    return end._replace(frame=loop.frame)


def run(runner: Runner, key: Array, tol: Array | None, loop: Loop) -> Loop:
    if tol is None and loop.frame is None:
        return _run_until(runner.horizon, runner, key, loop)

    def stretch(old: Loop) -> Loop:
        if old.frame is not None and not is_fixed(runner.problem):
            # Under vmap a finished run still passes through here, and must ask for nothing.
            old = _refreshed(runner, old, is_unfinished(old) & (old.steps >= old.next_refresh))
        # A check costs a gradient, so checks thin out: the run overshoots by an eighth at most.
        interval = jnp.clip(old.steps // 8, 1, _LONGEST_CHECK_INTERVAL)
        if old.frame is not None and not is_fixed(runner.problem):
            interval = jnp.maximum(interval, jnp.minimum(old.steps + 1, 3))
        room = jnp.minimum(runner.horizon, old.next_refresh) - old.steps
        length = room if tol is None else jnp.minimum(interval, room)
        new = _run_until(old.steps + length, runner, key, old)
        return new if tol is None else _checked(runner, new, tol)

    def is_unfinished(now: Loop) -> Array:
        return now.is_finite & ~now.converged & (now.steps < runner.horizon)

    return lax.while_loop(is_unfinished, stretch, tree.varying(loop, tol))


def _refreshed(runner: Runner, old: Loop, is_due: Array) -> Loop:
    def refresh() -> tuple:
        x = answer(runner, old)
        frame = frame_at(runner.problem, x)
        grown = jnp.minimum(_REFRESH_GROWTH * old.steps.astype(jnp.float32), 2**30)
        later = jnp.maximum(grown.astype(jnp.int32), old.steps) + _FIRST_REFRESH
        return _started_in(frame, runner, x, old.state.extra_calls), frame, later

    kept = (old.state, old.frame, old.next_refresh)
    state, frame, later = when(is_due, refresh, kept)
    return old._replace(state=state, frame=frame, next_refresh=later)


def _checked(runner: Runner, loop: Loop, tol: Array) -> Loop:
    problem, x = runner.problem, answer(runner, loop)
    gradient = problem.gradient(x)
    bound = gap_bound(problem, loop, x, gradient)
    residual = gradient_mapping(problem.geometry, x, gradient, plain_step_size(runner, loop))
    calls = loop.state.extra_calls + 1 + _needs_final_prox(runner)
    return loop._replace(
        state=loop.state._replace(extra_calls=calls),
        converged=jnp.where(jnp.isfinite(bound), bound, residual) <= tol,
    )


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
