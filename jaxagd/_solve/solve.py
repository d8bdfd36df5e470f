"""One run of a method."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxagd._core import checks, compiler, devices, tree
from jaxagd._core.cache import cached_by_shape
from jaxagd._core.node import Node
from jaxagd._core.tree import PyTree, Scalar
from jaxagd._methods.auto import auto
from jaxagd._methods.base import Method
from jaxagd._run import divergence
from jaxagd._run.keys import words_of_run
from jaxagd._run.prepare import check_problem, checked_runner, is_exact
from jaxagd._run.runner import Runner
from jaxagd._run.status import Status, StatusField
from jaxagd._solve import implicit, loop
from jaxagd.noise import Noise
from jaxagd.noise._random import as_key
from jaxagd.problems._padding import padded
from jaxagd.problems._preconditioners import can_precondition
from jaxagd.problems._problem import Problem, auxiliary, has_gradient, without_smoothness

# Unoptimised code takes a few nanoseconds more for each entry, and compiles a second or two sooner.
# benchmarks/first_calls.py measures both sides of that.
_MOST_QUICK_ENTRIES = 1e8
_PASSES_OVER_X = 50  # by the method, its step size and a projection


class Solution(Node):
    """What `solve` returns. It is a pytree, so it can leave `jit` and `vmap`.

    Attributes:
        x: The answer. After a NaN, the last finite one.
        value: The objective at x, with any penalty.
        steps: The steps taken. After a NaN, the step that met it.
        gradient_calls: The gradients that the run used, with those of line searches, probes and
            `tol` checks. The few that only judge the finished run are left out.
        status: A `Status`, or an integer array of them under `jit` and `vmap`.
        certificate: An upper bound on `value` − f*, or infinity if the problem allows none.
        history: With `history=True`, the objective after each step, and NaN past the last
            (under `jax_debug_nans`, the last value).
        aux: With `has_aux=True`, the auxiliary value at x.
    """

    x: PyTree
    value: Array
    steps: Array
    gradient_calls: Array
    status: Any = StatusField()
    certificate: Array  # type: ignore[misc]
    history: Array | None  # type: ignore[misc]
    aux: PyTree = None

    @property
    def message(self) -> str:
        """How a single run ended, at which step, and what to do about it."""
        status = Status(int(self.status))
        return f"{status.name} at step {int(self.steps)}. {status.message}"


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
    optimality condition, so they are right once the run has converged. One that cannot be computed
    is NaN.

    Args:
        problem: What to minimise.
        method: By default `auto()`, which a linear model with exact gradients runs with a
            preconditioner.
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
    steps = checks.count("steps", steps)
    check_problem(problem)
    if is_exact(noise, problem):  # Noise may sample the rows, so it needs them as they are.
        problem, noise = padded(problem), None
    elif tol is not None and not has_gradient(problem):
        raise ValueError("tol is checked with the exact gradient, and fun has none. Leave tol out.")
    preconditioned = method is None and noise is None and can_precondition(problem)
    problem = without_smoothness(problem) if preconditioned else problem
    runner = checked_runner(problem, auto() if method is None else method, noise, steps)
    if tol is not None:
        tol = tree.cast_numbers(checks.non_negative("tol", tol), tree.dtype(problem.x0))
    compiled = _solve_quickly if _is_small(runner, steps) else _solve_optimised
    return compiled(
        *devices.beside_data((runner, words_of_run(seed, 0), tol)),
        steps if history else 0,
        preconditioned,
        jax.config.values["jax_debug_nans"],
    )


def _is_small(runner: Runner, steps: int) -> bool:
    if not compiler.takes_options():
        return False
    return steps * runner.method.phases * _entries_of_a_step(runner.problem) <= _MOST_QUICK_ENTRIES


@cached_by_shape
def _entries_of_a_step(problem: Problem) -> float:
    traced = jax.make_jaxpr(lambda p: p.gradient(p.x0) if has_gradient(p) else p.value(p.x0))(
        problem
    )
    return compiler.entries_touched(traced.jaxpr) + _PASSES_OVER_X * tree.size(problem.x0)


def _solve(
    live: Runner,
    key_words: Array,
    tol: Array | None,
    history_length: int,
    preconditioned: bool,
    avoids_nan: bool,
) -> Solution:
    runner, tol = lax.stop_gradient((live, tol))
    if preconditioned:  # Of captured data, XLA would compute the preconditioner while it compiles.
        runner = lax.optimization_barrier(runner)
    problem, key = runner.problem, as_key(key_words)
    start = loop.begin(runner, key, history_length, preconditioned)
    end = loop.run(runner, key, tol, start)
    x = loop.answer(runner, end)
    value, step_size = problem.value(x), loop.plain_step_size(runner, end)
    limits = divergence.limits(runner, end.first_step_size, key)
    earlier = (
        jnp.full(1, jnp.inf, value.dtype) if end.earlier_values is None else end.earlier_values
    )
    stable = end.is_finite & jnp.isfinite(value) & ~divergence.has_nan(runner)
    stable &= end.converged | ~divergence.has_blown_up(value, earlier, limits)
    status = jnp.where(end.converged, Status.CONVERGED.value, Status.MAX_STEPS.value)
    bound = jnp.full_like(value, jnp.inf)
    if has_gradient(problem):
        bound = jnp.where(stable, loop.gap_bound(problem, end, x, problem.gradient(x)), bound)
    history = end.history
    if history is not None:
        was_taken = jnp.arange(history_length, dtype=jnp.int32) < end.steps
        history = jnp.where(was_taken, history, value if avoids_nan else jnp.nan)
    step_size = jnp.where(stable, step_size, jnp.nan)
    inside = runner.method.gradients_taken_inside(end.state.method)
    extra_calls = end.state.extra_calls + (0 if inside is None else inside)
    x = implicit.minimiser(live.problem, x, step_size)
    return Solution(
        x=x,
        value=implicit.minimum(live.problem, x, step_size, value),
        steps=end.steps,
        gradient_calls=end.steps * runner.method.phases + extra_calls,
        status=jnp.where(stable, status, Status.DIVERGED.value).astype(jnp.int32),
        certificate=bound,
        history=history,
        aux=auxiliary(live.problem, x),
    )


_solve_optimised = jax.jit(_solve, static_argnums=(3, 4, 5))
_solve_quickly = jax.jit(_solve, static_argnums=(3, 4, 5), compiler_options=compiler.QUICK)
