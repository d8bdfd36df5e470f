"""Stepping until a tolerance is met, in the problem's own coordinates or in better ones."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxagd._core import tree
from jaxagd._core.branch import when
from jaxagd._core.tree import PyTree, Scalar
from jaxagd._run.divergence import Limits, checked_steps, is_noise_unknown, limits, without_limits
from jaxagd._run.kernel import Kernel, RunState
from jaxagd._run.step_size import LineSearch
from jaxagd._solve.certificate import certificate, gradient_mapping
from jaxagd._solve.secant import Secant, SecantState
from jaxagd.problems._preconditioners import (
    Preconditioned,
    Preconditioner,
    has_continuous_curvature,
    has_fixed_curvature,
    preconditioner_at,
)
from jaxagd.problems._problem import GradientRounding, Problem

# Each new preconditioner restarts the momentum, so they come ever more rarely. The numbers were set
# by hand. Renewing it at a fixed interval takes 1.4 times as long on logistic fits.
_REFRESH_GROWTH, _REFRESH_DELAY = 1.6, 2
_NEVER = jnp.iinfo(jnp.int32).max


class Carry(NamedTuple):
    state: RunState
    preconditioner: Preconditioner | None
    next_refresh: Array
    steps: Array
    is_finite: Array
    converged: Array
    history: Array | None
    limits: Limits
    checks: Array  # gradients spent on `tol`
    rounding: GradientRounding | None
    earlier_values: Array | None  # under noise, at `divergence.checked_steps`


def begin(kernel: Kernel, key: Array, history_length: int, preconditioned: bool) -> Carry:
    problem, zero, preconditioner, refresh = kernel.problem, jnp.int32(0), None, _NEVER
    x0 = problem.x0
    if preconditioned and has_fixed_curvature(problem):
        preconditioner = preconditioner_at(problem, x0)
    elif preconditioned:  # The loop makes the first one too, so that it is compiled only once.
        preconditioner, refresh = tree.zeros_like(preconditioner_at.eval_shape(problem, x0)), 0
    inner = _inner(kernel, preconditioner)
    state = inner.init(key, preconditioner.start(x0) if preconditioner else x0)
    history = jnp.zeros(history_length, tree.dtype(x0)) if history_length else None
    # A preconditioned run knows its L, or takes back any step that goes uphill.
    first = without_limits(kernel) if preconditioned else limits(kernel, state, key)
    flags = (jnp.asarray(True), jnp.asarray(False))
    earlier = None
    if kernel.noise is not None or is_noise_unknown(kernel):
        earlier = jnp.full(_checked_steps(kernel).shape, jnp.inf, tree.dtype(x0))
    rounding = tree.cast_numbers(problem.rounding_of_gradient(), tree.dtype(x0))
    loop = Carry(
        state,
        preconditioner,
        jnp.int32(refresh),
        zero,
        *flags,
        history,
        first,
        zero,
        rounding,
        earlier,
    )
    return tree.varying(loop, kernel, key)


def _checked_steps(kernel: Kernel) -> Array:
    return checked_steps(kernel.horizon, is_noise_unknown(kernel))


def _inner(kernel: Kernel, preconditioner: Preconditioner | None) -> Kernel:
    """The kernel that steps."""
    if preconditioner is None:
        return kernel
    problem = Preconditioned(kernel.problem, preconditioner)
    algorithm = dataclasses.replace(kernel.algorithm, search=LineSearch(starts_at_one=True))  # type: ignore[call-arg]
    is_secant = problem.smoothness is None and has_continuous_curvature(kernel.problem)
    return Kernel(problem, Secant() if is_secant else algorithm, None, kernel.horizon)


def _run_until(
    last_step: Scalar, kernel: Kernel, key: Array, loop: Carry, tol: Array | None = None
) -> Carry:
    """With `tol`, it stops at the first query that meets it."""
    inner = _inner(kernel, loop.preconditioner)
    problem, is_secant = inner.problem, isinstance(loop.state.step_size, SecantState)

    def advance(old: Carry) -> Carry:
        step = old.steps + 1
        state, (x, gradient) = inner.step(old.state, step, inner.source.draw(key, step), key)
        # 0·v is NaN exactly where v is not finite, and the sum cannot overflow.
        is_finite = tree.total(lambda a, b: 0 * a + 0 * b, inner.answer(state), gradient) == 0
        if is_secant:
            is_finite &= jnp.isfinite(state.step_size.accepted.loss)
        elif kernel.noise is None and problem.grad is None:
            # Autodiff has computed the value anyway, and log(−1) has a finite gradient.
            is_finite &= jnp.isfinite(problem.loss(x))
        new = old._replace(
            state=state, preconditioner=loop.preconditioner, steps=step, is_finite=is_finite
        )
        if tol is not None:
            new = _stopped_at_query(kernel, new, tol)
        if old.history is not None:
            value = inner.value(y := inner.answer(new.state))
            value = state.step_size.vouched_for(y, value)[1] if is_secant else value
            new = new._replace(history=old.history.at[old.steps].set(value))
        if (earlier := old.earlier_values) is not None:
            is_due = step == _checked_steps(kernel)

            def noted() -> Array:
                return jnp.where(is_due, inner.value(inner.answer(state)), earlier)

            new = new._replace(earlier_values=when(is_due.any(), noted, earlier))
        method = tree.where(is_finite, new.state.method, old.state.method)
        return new._replace(state=state._replace(method=method), preconditioner=None)

    def is_unfinished(now: Carry) -> Array:
        return now.is_finite & ~now.converged & (now.steps < last_step)

    end = lax.while_loop(is_unfinished, advance, loop._replace(preconditioner=None))
    return end._replace(preconditioner=loop.preconditioner)


def run(kernel: Kernel, key: Array, tol: Array | None, loop: Carry) -> Carry:
    if tol is None and loop.preconditioner is None:
        return _run_until(kernel.horizon, kernel, key, loop)
    refreshes = loop.preconditioner is not None and not has_fixed_curvature(kernel.problem)
    checks_queries = isinstance(loop.state.step_size, SecantState)

    def to_next_check(old: Carry) -> Carry:
        if refreshes:
            # Under vmap a finished run still passes through here, and must ask for nothing.
            old = _refreshed(kernel, key, old, is_unfinished(old) & (old.steps >= old.next_refresh))
        last_step = jnp.minimum(kernel.horizon, old.next_refresh)
        if tol is None or checks_queries:
            new = _run_until(last_step, kernel, key, old, tol)
            return _vouched_for(kernel, new) if checks_queries else new
        # A check costs a gradient, so checks thin out: the run overshoots by an eighth at most.
        interval = jnp.maximum(old.steps // 8, 1)
        if refreshes:
            interval = jnp.maximum(interval, jnp.minimum(old.steps + 1, 3))
        last_step = old.steps + jnp.minimum(interval, last_step - old.steps)
        return _checked(kernel, _run_until(last_step, kernel, key, old), tol)

    def is_unfinished(now: Carry) -> Array:
        return now.is_finite & ~now.converged & (now.steps < kernel.horizon)

    return lax.while_loop(is_unfinished, to_next_check, tree.varying(loop, tol))


def _with_answer(loop: Carry, y: PyTree) -> Carry:
    return loop._replace(state=loop.state._replace(method=loop.state.method._replace(y=y)))


def _vouched_for(kernel: Kernel, loop: Carry) -> Carry:
    inner, y = _inner(kernel, loop.preconditioner), loop.state.method.y
    safe = loop.state.step_size.vouched_for(y, inner.value(y))[0]
    return _with_answer(loop, tree.where(loop.converged, y, safe))


def _stopped_at_query(kernel: Kernel, loop: Carry, tol: Array) -> Carry:
    """With no constraint or penalty, a query is as good an answer as any, and costs no check."""
    assert loop.preconditioner is not None
    query = loop.state.step_size.accepted
    x = loop.preconditioner.to_x(query.x)
    converged = loop.is_finite & (_residual(kernel, loop, x, query.plain_gradient) <= tol)
    y = tree.where(converged, query.x, loop.state.method.y)
    return _with_answer(loop._replace(converged=converged), y)


def _refreshed(kernel: Kernel, key: Array, old: Carry, is_due: Array) -> Carry:
    def refresh() -> tuple:
        x = tree.where(old.steps == 0, kernel.problem.x0, answer(kernel, old))
        preconditioner = preconditioner_at(kernel.problem, x)
        state = _inner(kernel, preconditioner).init(key, preconditioner.start(x))
        grown = jnp.minimum(_REFRESH_GROWTH * old.steps.astype(jnp.float32), 2**30)
        later = jnp.maximum(grown.astype(jnp.int32), old.steps) + _REFRESH_DELAY
        return state._replace(cost=old.state.cost), preconditioner, later

    kept = (old.state, old.preconditioner, old.next_refresh)
    state, preconditioner, later = when(is_due, refresh, kept)
    return old._replace(state=state, preconditioner=preconditioner, next_refresh=later)


def _checked(kernel: Kernel, loop: Carry, tol: Array) -> Carry:
    x = answer(kernel, loop)
    converged = _residual(kernel, loop, x, kernel.problem.gradient(x)) <= tol
    return loop._replace(checks=loop.checks + 1 + _needs_final_prox(kernel), converged=converged)


def _residual(kernel: Kernel, loop: Carry, x: PyTree, gradient: PyTree) -> Array:
    """What `tol` is compared with."""
    problem = kernel.problem
    bound = gap_bound(problem, loop, x, gradient)
    mapping = gradient_mapping(problem.geometry, x, gradient, plain_step_size(kernel, loop))
    return jnp.where(jnp.isfinite(bound), bound, mapping)


def gap_bound(problem: Problem, loop: Carry, x: PyTree, gradient: PyTree) -> Array:
    bound = certificate(problem, x, gradient, loop.rounding and loop.rounding.at(x))
    if loop.preconditioner is None:
        return bound
    return jnp.fmin(bound, loop.preconditioner.gap_bound(problem, x))


def plain_step_size(kernel: Kernel, loop: Carry) -> Array:
    """A step size that suits the problem's own coordinates."""
    inner = _inner(kernel, loop.preconditioner)
    size: Any = inner.algorithm.step_size(loop.state, inner.oracle(None))
    if loop.preconditioner is not None:
        return size * loop.preconditioner.shortest() ** 2
    return loop.limits.step_size if size is None else size


def _needs_final_prox(kernel: Kernel) -> bool:
    averaged = not kernel.algorithm.ends_with_prox
    return averaged and kernel.problem.geometry.has_penalty and kernel.noise is None


def answer(kernel: Kernel, loop: Carry) -> PyTree:
    """The method's answer, cleared of what averaging leaves behind."""
    problem, y = kernel.problem, kernel.answer(loop.state)
    geometry = problem.geometry
    if loop.preconditioner is not None:
        return loop.preconditioner.to_x(y)
    if _needs_final_prox(kernel):
        # An average of sparse points is not sparse. One proximal step gives the exact zeros.
        stepped = geometry.descend(y, problem.gradient(y), plain_step_size(kernel, loop))
        value = problem.value(y)
        worse = problem.value(stepped) > value + 100 * jnp.finfo(value.dtype).eps * jnp.abs(value)
        return tree.where(worse, y, stepped)
    if kernel.algorithm.ends_with_prox or geometry.has_penalty or geometry.norm != "l2":
        return y
    return geometry.prox(y, 0.0)  # Rounding lets a long average drift out of the set.
