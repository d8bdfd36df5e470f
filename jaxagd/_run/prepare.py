"""From a user's arguments to a runner: each part is checked, traced and cast once."""

from collections.abc import Sequence
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import checks, tree
from jaxagd._core.cache import cached_by_shape
from jaxagd._core.snapshot import calls_on_other_shapes
from jaxagd._methods.base import Method
from jaxagd._run.runner import Runner
from jaxagd._run.source import Source
from jaxagd.noise import Noise
from jaxagd.noise._random import key_type
from jaxagd.problems._problem import (
    Problem,
    also_traced_for,
    has_traced_functions,
    with_array_constants,
)

Part = TypeVar("Part", bound=Method | Noise)


def prepared(part: Part, problem: Problem) -> Part:
    """With its numbers in the dtype of the problem, which has its `with_array_constants`."""
    return tree.cast_numbers(part.prepared_for_problem(problem), tree.dtype(problem.x0))


def runner_of(problem: Problem, method: Method, noise: Noise | None, steps: int | None) -> Runner:
    """For parts that are prepared."""
    adapted = method.adapted_to_noise(noise, problem)
    if adapted is not method:
        method = tree.cast_numbers(adapted, tree.dtype(problem.x0))
    return Runner(problem, method, noise, None if steps is None else np.int32(steps))


def checked_runner(
    problem: Problem, method: Method, noise: Noise | None, steps: int | None
) -> Runner:
    check_problem(problem)
    check_method("method", method, problem, steps)
    noise, problem = None if is_exact(noise, problem) else noise, with_array_constants(problem)
    noise = noise and prepared(noise, problem)
    problem = traced_for_noises(problem, [noise])
    return runner_of(problem, prepared(method, problem), noise, steps)


def traced_for_noises(problem: Problem, noises: Sequence[Noise | None]) -> Problem:
    """The problem, traced for each shape that the prepared models call it with, as a batch's."""
    if not has_traced_functions(problem):
        return problem
    calls = {id(c): c for noise in noises if noise for c in _calls_of_noise((problem, noise))}
    return also_traced_for(problem, tuple(calls.values())) if calls else problem


@cached_by_shape
def _calls_of_noise(parts: tuple[Problem, Noise]) -> tuple:
    def first_gradient(problem: Problem, noise: Noise, key: Array) -> None:
        source = Source(problem, noise, 1)
        sample, state = source.sample(key, 0), source.initial_state(key)
        noise.gradient_with_noise_state(problem, problem.x0, sample, jnp.int32(1), state)

    return calls_on_other_shapes(first_gradient, *parts, key_type())


def check_problem(problem: Problem) -> None:
    checks.instance("problem", problem, Problem, "jaxagd.Problem(fun, x0)")


def check_method(name: str, method: Method, problem: Problem, steps: int | None) -> None:
    checks.instance(name, method, Method, "jaxagd.agd_plus()")
    method.check(problem.geometry, problem.strong_convexity, steps)


def is_exact(noise: Noise | None, problem: Problem) -> bool:
    if noise is None:
        return True
    return checks.instance("noise", noise, Noise, "jaxagd.noise.gaussian(0.1)").is_exact(problem)
