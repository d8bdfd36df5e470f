"""From a user's arguments to a runner: each part is checked, traced and cast once."""

from typing import TypeVar

import numpy as np

from jaxagd._core import checks, tree
from jaxagd._methods.base import Method
from jaxagd._run.runner import Runner
from jaxagd.noise import Noise
from jaxagd.problems._problem import Problem, with_array_constants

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
    noise = None if is_exact(noise, problem) else noise
    problem = with_array_constants(problem)
    return runner_of(problem, prepared(method, problem), noise and prepared(noise, problem), steps)


def check_problem(problem: Problem) -> None:
    checks.instance("problem", problem, Problem, "jaxagd.Problem(fun, x0)")


def check_method(name: str, method: Method, problem: Problem, steps: int | None) -> None:
    checks.instance(name, method, Method, "jaxagd.agd_plus()")
    method.check(problem.geometry, problem.strong_convexity, steps)


def is_exact(noise: Noise | None, problem: Problem) -> bool:
    if noise is None:
        return True
    return checks.instance("noise", noise, Noise, "jaxagd.noise.gaussian(0.1)").is_exact(problem)
