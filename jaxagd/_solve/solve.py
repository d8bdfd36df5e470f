"""One run of a method."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxagd._core import checks, devices, tree, xla_options
from jaxagd._core.cost import with_nan, without_nan
from jaxagd._core.node import Node
from jaxagd._core.tracing import jax_internals
from jaxagd._core.tree import PyTree, Scalar
from jaxagd._methods.auto import auto
from jaxagd._run import divergence
from jaxagd._run.algorithm import Algorithm
from jaxagd._run.bind import AnyMethod, bind, check_problem, is_exact
from jaxagd._run.footprint import footprint
from jaxagd._run.kernel import Kernel
from jaxagd._run.keys import words_of_run
from jaxagd._run.status import OUTSIDE_THE_SET, STRAY_ROWS, Status, StatusField
from jaxagd._solve import implicit, loop
from jaxagd.noise import Noise
from jaxagd.noise._random import as_key
from jaxagd.problems._padding import padded
from jaxagd.problems._preconditioners import can_precondition
from jaxagd.problems._problem import Problem, auxiliary, has_gradient, without_smoothness

# Unoptimised code takes a few nanoseconds more for each entry, and compiles a second or two sooner.
_MOST_QUICK_BYTES = 4e8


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
        passes: The passes over the data that those gradients and any values took, or NaN if they
            cannot be known.
    """

    x: PyTree
    value: Array
    steps: Array
    gradient_calls: Array
    status: Any = StatusField()
    certificate: Array  # type: ignore[misc]
    history: Array | None  # type: ignore[misc]
    aux: PyTree = None
    passes: Array | None = None
    _fault: Array | None = dataclasses.field(default=None, repr=False)  # of an `algorithm`

    @property
    def message(self) -> str:
        """How a single run ended, at which step, and what to do about it."""
        status = Status(int(self.status))
        cause = (status.message, STRAY_ROWS, OUTSIDE_THE_SET)[int(self._fault or 0)]
        return f"{status.name} at step {int(self.steps)}. {cause}"


def solve(
    problem: Problem,
    method: AnyMethod | None = None,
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
        method: A method or an `algorithm`. By default `auto()`, which a linear model with exact
            gradients runs with a preconditioner.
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
    if is_exact(noise, problem):  # Noise and algorithms may sample rows, so none can be added.
        problem, noise = problem if isinstance(method, Algorithm) else padded(problem), None
    elif tol is not None and not has_gradient(problem):
        raise ValueError("tol is checked with the exact gradient, and fun has none. Leave tol out.")
    preconditioned = method is None and noise is None and can_precondition(problem)
    problem = without_smoothness(problem) if preconditioned else problem
    kernel = bind(problem, auto() if method is None else method, noise, steps)
    if tol is not None:
        tol = tree.cast_numbers(checks.non_negative("tol", tol), tree.dtype(problem.x0))
    compiled = _solve_quickly if _is_small(kernel, steps) else _solve_optimised
    avoids_nan = jax.config.values["jax_debug_nans"]
    solution = compiled(
        *devices.beside_data((kernel, words_of_run(seed, 0), tol)),
        steps if history else 0,
        preconditioned,
        avoids_nan,
    )
    return with_nan(solution) if avoids_nan else solution


def _is_small(kernel: Kernel, steps: int) -> bool:
    """Only a program for the CPU takes options, and only outside any other transformation."""
    if jax.default_backend() != "cpu" or not jax_internals.is_outside_transformations():
        return False
    return steps * footprint(kernel).moved <= _MOST_QUICK_BYTES


def _solve(
    live: Kernel,
    key_words: Array,
    tol: Array | None,
    history_length: int,
    preconditioned: bool,
    avoids_nan: bool,
) -> Solution:
    kernel, tol = lax.stop_gradient((live, tol))
    if preconditioned:  # Of captured data, XLA would compute the preconditioner while it compiles.
        kernel = lax.optimization_barrier(kernel)
    problem, key = kernel.problem, as_key(key_words)
    start = loop.begin(kernel, key, history_length, preconditioned)
    end = loop.run(kernel, key, tol, start)
    x = loop.answer(kernel, end)
    value, step_size = kernel.value(x), loop.plain_step_size(kernel, end)
    earlier = end.earlier_values
    earlier = jnp.full(1, jnp.inf, value.dtype) if earlier is None else earlier
    is_unknown = divergence.is_noise_unknown(kernel)
    blown_up = ~end.converged & divergence.has_blown_up(value, earlier, end.limits, is_unknown)
    stable = end.is_finite & ~divergence.has_diverged(value[None], blown_up, end.limits)
    status = jnp.where(end.converged, Status.CONVERGED.value, Status.MAX_STEPS.value)
    bound = jnp.full_like(value, jnp.inf)
    if has_gradient(problem):
        bound = jnp.where(stable, loop.gap_bound(problem, end, x, problem.gradient(x)), bound)
    history = end.history
    if history is not None:
        was_taken = jnp.arange(history_length, dtype=jnp.int32) < end.steps
        history = jnp.where(was_taken, history, value if avoids_nan else jnp.nan)
    step_size = jnp.where(stable, step_size, jnp.nan)
    assert end.state.cost is not None
    cost = end.state.cost.after(end.steps, value.dtype)
    calls = end.state.cost.gradient_calls(end.steps) + end.checks
    passes = cost.passes + end.checks.astype(value.dtype)
    if avoids_nan:
        calls, passes = without_nan(calls), without_nan(passes)
    fault = jnp.where(cost.stray_rows > 0, 1, jnp.where(kernel.is_feasible(x), 0, 2))
    x = implicit.minimiser(live.problem, x, step_size)
    return Solution(
        x=x,
        value=implicit.minimum(live.problem, x, step_size, value),
        steps=end.steps,
        gradient_calls=calls,
        status=jnp.where(stable, status, Status.DIVERGED.value).astype(jnp.int32),
        certificate=bound,
        history=history,
        aux=auxiliary(live.problem, x),
        passes=passes,
        _fault=fault if kernel.algorithm.is_users_own else None,
    )


_solve_optimised = jax.jit(_solve, static_argnums=(3, 4, 5))
_solve_quickly = jax.jit(_solve, static_argnums=(3, 4, 5), compiler_options=xla_options.QUICK)
