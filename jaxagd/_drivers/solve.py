"""One run of a method."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxagd._core import checks, tree
from jaxagd._core.node import Node
from jaxagd._core.tree import PyTree, Scalar
from jaxagd._drivers import runner as runners
from jaxagd._drivers.certificate import certificate, gradient_mapping
from jaxagd._drivers.implicit import with_implicit_derivative
from jaxagd._drivers.runner import Runner, RunState
from jaxagd._drivers.status import Status
from jaxagd._methods.auto import auto
from jaxagd._methods.base import Method
from jaxagd.noise import Noise
from jaxagd.noise._random import as_key
from jaxagd.problems._problem import Problem

_LONGEST_CHECK_INTERVAL = 20


class Solution(Node):
    """What `solve` returns. It is a pytree, so it can leave `jit` and `vmap`.

    Attributes:
        x: The answer. After a NaN, the last finite one.
        value: The objective at x, with any penalty.
        steps: The steps taken. After a NaN, the step that met it.
        gradient_calls: The gradients that the run used, with those of line searches, probes and
            `tol` checks. The two that only judge the finished run are left out.
        status: A `Status`.
        certificate: An upper bound on `value` − f*, or infinity if the problem allows none.
        history: With `history=True`, the objective after each step, and NaN past the last.
    """

    x: PyTree
    value: Array
    steps: Array
    gradient_calls: Array
    status: Any
    certificate: Array
    history: Array | None

    @property
    def message(self) -> str:
        """How a single run ended, at which step, and what to do about it."""
        status = Status(int(self.status))
        return f"{status.name} at step {int(self.steps)}. {status.message}"


class _Loop(NamedTuple):
    state: RunState
    steps: Array
    is_finite: Array
    converged: Array
    history: Array | None


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    steps: int = 1000,
    tol: Scalar | None = None,
    noise: Noise | None = None,
    seed: Scalar = 0,
    history: bool = False,
) -> Solution:
    """Minimises a problem. It works under `jit`, `vmap` and `grad`.

    Derivatives of `x` and `value`, with respect to the problem's data and geometry, come from the
    optimality condition, so they are right once the run has converged.

    Args:
        problem: What to minimise.
        method: `auto()` by default.
        steps: The most steps to take. A Python integer.
        tol: Stop once the certificate is at most this. Where the certificate is infinite, stop
            once the gradient mapping ‖x − prox(x − ∇f(x)/L)‖·L is. Checks use the exact gradient.
        noise: From `jaxagd.noise`. None gives exact gradients.
        seed: An integer or a JAX key. The noise is that of run 0 in a sweep with this seed.
        history: Whether to record the objective after every step.

    >>> problem = ja.problems.cycle(geometry=ja.geometry.simplex())
    >>> solution = solve(problem, tol=1e-5)
    >>> solution.status.name, round(float(solution.value), 4)
    ('CONVERGED', -0.35)
    """
    runners.check_problem(problem)
    method = auto() if method is None else method
    steps = checks.count("steps", steps)
    runners.check_method("method", method, problem, steps)
    if tol is not None:
        tol = tree.cast_numbers(checks.non_negative("tol", tol), tree.dtype(problem.x0))
    noise = None if runners.is_exact(noise, problem) else noise
    runner = runners.prepare(problem, method, noise, steps)
    solution, step_size = _solve(
        runner,
        runners.run_key_words(runners.key_words(seed), np.arange(1))[0],
        tol,
        steps if history else 0,
    )
    if not checks.is_traced(solution):
        return dataclasses.replace(solution, status=Status(int(solution.status)))
    x = with_implicit_derivative(runner.problem, solution.x, step_size)
    return dataclasses.replace(solution, x=x, value=runner.problem.value(x))


@functools.partial(jax.jit, static_argnames="history_length")
def _solve(
    runner: Runner, key_words: Array, tol: Array | None, history_length: int
) -> tuple[Solution, Array]:
    runner, tol = lax.stop_gradient((runner, tol))
    problem, key = runner.problem, as_key(key_words)
    start = runner.init(key)
    history = jnp.full(history_length, jnp.nan, tree.dtype(problem.x0)) if history_length else None
    loop = _Loop(start, jnp.int32(0), jnp.asarray(True), jnp.asarray(False), history)
    if tol is None:
        loop = _run_until(runner.horizon, runner, key, loop)
    else:
        loop = _run_to_tolerance(tol, runner, key, loop)
    x = _answer(runner, loop.state)
    value = problem.value(x)
    stable = loop.is_finite & jnp.isfinite(value)
    stable &= loop.converged | ~(value > runner.ceiling(start, key))
    status = jnp.where(loop.converged, Status.CONVERGED.value, Status.MAX_STEPS.value)
    solution = Solution(
        x=x,
        value=value,
        steps=loop.steps,
        gradient_calls=loop.steps * runner.method.phases + loop.state.extra_calls,
        status=jnp.where(stable, status, Status.DIVERGED.value).astype(jnp.int32),
        certificate=jnp.where(stable, certificate(problem, x, problem.gradient(x)), jnp.inf),
        history=loop.history,
    )
    return lax.stop_gradient((solution, runner.setting(loop.state, 1).step_size))


def _run_until(last_step: Scalar, runner: Runner, key: Array, loop: _Loop) -> _Loop:
    problem = runner.problem

    def advance(old: _Loop) -> _Loop:
        step = old.steps + 1
        state, x, gradient = runner.step(old.state, step, runner.draw(key, step), key)
        y = state.method.y
        # 0·v is NaN exactly where v is not finite, and the sum cannot overflow.
        is_finite = tree.total(lambda a, b: 0 * a + 0 * b, y, gradient) == 0
        if runner.noise is None and problem.grad is None:
            # Autodiff has computed the value anyway, and log(−1) has a finite gradient.
            is_finite &= jnp.isfinite(problem._loss(x))
        history = None if old.history is None else old.history.at[old.steps].set(problem.value(y))
        state = state._replace(method=tree.where(is_finite, state.method, old.state.method))
        return _Loop(state, step, is_finite, old.converged, history)

    return lax.while_loop(lambda now: now.is_finite & (now.steps < last_step), advance, loop)


def _run_to_tolerance(tol: Array, runner: Runner, key: Array, loop: _Loop) -> _Loop:
    """A check costs a gradient, so checks thin out: the run overshoots by an eighth at most."""
    problem = runner.problem

    def run_and_check(old: _Loop) -> _Loop:
        interval = jnp.clip(old.steps // 8, 1, _LONGEST_CHECK_INTERVAL)
        new = _run_until(
            old.steps + jnp.minimum(interval, runner.horizon - old.steps), runner, key, old
        )
        x = _answer(runner, new.state)
        gradient, step_size = problem.gradient(x), runner.setting(new.state, 1).step_size
        bound = certificate(problem, x, gradient)
        residual = gradient_mapping(problem.geometry, x, gradient, step_size)
        calls = new.state.extra_calls + 1 + _needs_final_prox(runner)
        return new._replace(
            state=new.state._replace(extra_calls=calls),
            converged=jnp.where(jnp.isfinite(bound), bound, residual) <= tol,
        )

    def unfinished(now: _Loop) -> Array:
        return now.is_finite & ~now.converged & (now.steps < runner.horizon)

    return lax.while_loop(unfinished, run_and_check, loop)


def _needs_final_prox(runner: Runner) -> bool:
    averaged = not runner.method.ends_with_prox
    return averaged and runner.problem.geometry.has_penalty and runner.noise is None


def _answer(runner: Runner, state: RunState) -> PyTree:
    """The method's answer, cleared of what averaging leaves behind."""
    problem, y = runner.problem, state.method.y
    geometry = problem.geometry
    if _needs_final_prox(runner):
        # An average of sparse points is not sparse. One proximal step gives the exact zeros.
        stepped = geometry.descend(y, problem.gradient(y), runner.setting(state, 1).step_size)
        value = problem.value(y)
        worse = problem.value(stepped) > value + 100 * jnp.finfo(value.dtype).eps * jnp.abs(value)
        return tree.where(worse, y, stepped)
    if runner.method.ends_with_prox or geometry.has_penalty or geometry.norm != "l2":
        return y
    return geometry.prox(y, 0.0)  # Rounding lets a long average drift out of the set.
