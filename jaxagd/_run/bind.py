"""From a user's arguments to a kernel: each part is checked, traced and cast once."""

import warnings
from typing import Any, TypeAlias

import numpy as np
from jax import Array

from jaxagd import _released
from jaxagd._core import checks, tree
from jaxagd._methods.base import Method
from jaxagd._run import keys
from jaxagd._run.adapter import Adapter
from jaxagd._run.algorithm import Algorithm, Traced, check_state_fits, noise_state_shapes
from jaxagd._run.from_optax import FromOptax
from jaxagd._run.kernel import BoundAlgorithm, Kernel
from jaxagd._run.step_size import LineSearch
from jaxagd.noise import Noise
from jaxagd.noise._base import Objective
from jaxagd.noise._random import as_key, key_type
from jaxagd.problems._problem import Problem, traced_for_calls, with_array_constants

AnyMethod: TypeAlias = Method | Algorithm
IGNORED_NOISE = (
    "The algorithm never uses the noise model, since rows= and the exact_ calls have no noise. "
    "Call oracle.gradient(x), or leave the noise out."
)


def bind(
    problem: Problem,
    method: AnyMethod,
    noise: Noise | None,
    steps: int | None,
    reversible: bool = False,
) -> Kernel:
    """`reversible` says that the step needs a reverse derivative."""
    check_problem(problem)
    check_method("method", method, problem, steps)
    problem, noise = bound_noise(problem, None if is_exact(noise, problem) else noise)
    kernel = kernel_of(problem, method, noise, steps, reversible)
    if ignores_noise(kernel):
        warnings.warn(IGNORED_NOISE, stacklevel=3)
    return kernel


def ignores_noise(kernel: Kernel) -> bool:
    return kernel.noise is not None and not kernel.algorithm.uses_noise


def bound_noise(problem: Problem, noise: Noise | None) -> tuple[Problem, Noise | None]:
    """The prepared model, and the problem traced for each shape that it is called with."""
    problem = with_array_constants(problem)
    if noise is None:
        return problem, None
    noise = tree.cast_numbers(noise.prepared_for_problem(problem), tree.dtype(problem.x0))
    check_state_fits("The noise model's state", noise_state_shapes((problem, noise)))
    return traced_for_calls(problem, _calls_of_noise, noise, key_type()), noise


def kernel_of(
    problem: Problem,
    method: AnyMethod,
    noise: Noise | None,
    steps: int | None,
    reversible: bool = False,
) -> Kernel:
    """For a problem and a noise model from `bound_noise`."""
    horizon, algorithm = None if steps is None else np.int32(steps), BoundAlgorithm()
    if not holds_users_functions(method):
        method = bound_method(method, problem, noise)  # type: ignore[arg-type]
    if isinstance(method, Algorithm):
        algorithm = Traced.of(method, problem, noise, horizon)
    elif isinstance(method, FromOptax):
        algorithm = method.traced(problem, noise, horizon)
    else:
        algorithm = Adapter(method, LineSearch(reversible))
    return _released.adapted(Kernel(problem, algorithm, noise, horizon))


def holds_users_functions(method: AnyMethod) -> bool:
    return isinstance(method, Algorithm | FromOptax)


def restored_kernel(stored: Any) -> Kernel:
    """From a pickle, which holds a user's algorithm as it was before it was traced."""
    parts = stored.problem, stored.algorithm, stored.noise, stored.horizon
    if isinstance(stored.algorithm, BoundAlgorithm):
        return _released.adapted(Kernel(*parts))
    return kernel_of(*parts)


def bound_method(method: Method, problem: Objective, noise: Noise | None) -> Method:
    """The rule that steps on this problem under this noise, with its numbers in their dtype."""
    kind = tree.dtype(problem.x0)
    prepared = tree.cast_numbers(_released.prepared(method, problem), kind)
    return tree.cast_numbers(prepared.adapted_to_noise(noise, problem), kind)


def method_of_optimizer(method: Method, problem: Objective, noise: Noise) -> Method:
    """`bound_method`, where there are no runs, and so any key is a fixed one."""
    method = bound_method(method, problem, noise)
    return _released.for_run(method, problem, lambda: as_key(np.zeros(2, np.uint32)))


def _calls_of_noise(problem: Problem, noise: Noise, key: Array) -> None:
    sample = keys.Source(problem, noise, 1).sample(key, 0)
    state = noise.initial_noise_state(key, problem)
    noise.gradient_with_noise_state(problem, problem.x0, sample, np.int32(1), state)  # type: ignore[arg-type]
    noise.loss_under_sample(problem, problem.x0, sample)


def check_problem(problem: Problem) -> None:
    checks.instance("problem", problem, Problem, "jaxagd.Problem(fun, x0)")


def check_method(name: str, method: AnyMethod, problem: Problem, steps: int | None) -> None:
    if not isinstance(method, Algorithm):
        checks.instance(name, method, Method, "jaxagd.agd_plus()")
        method.check(problem.geometry, problem.strong_convexity, steps)


def is_exact(noise: Noise | None, problem: Problem) -> bool:
    if noise is None:
        return True
    return checks.instance("noise", noise, Noise, "jaxagd.noise.gaussian(0.1)").is_exact(problem)
