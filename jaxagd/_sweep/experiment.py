"""One experiment, as a user states it."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxagd._core import checks
from jaxagd._methods.base import Method
from jaxagd._run import bind
from jaxagd._run.algorithm import Algorithm
from jaxagd.noise import Noise
from jaxagd.problems._problem import Problem


@dataclasses.dataclass(frozen=True, eq=False)
class Experiment:
    """What the `setup` of a `study` returns for one combination of its axes.

    Attributes:
        problem: What to minimise, or a function from a random key to a problem. Each run then gets
            a problem of its own.
        method: A method, or an `algorithm`.
        noise: From `jaxagd.noise`. None gives exact gradients.
        steps: The steps in each run, or the most that it may take if it can `stop`.
        stop: `stop(state, cost)` says, after each step, whether the run ends there. The state is
            the one that `observe` sees, and the cost has `step`, `gradient_calls` and `passes`.
            Later records repeat the last state, and the result's `stopped_at` has the step.
    """

    problem: Problem | Callable[[Array], Problem]
    method: bind.AnyMethod
    noise: Noise | None = None
    steps: int = 1000
    stop: Callable[[Any, Any], ArrayLike] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", checks.count("steps", self.steps))
        if not isinstance(self.method, Algorithm):
            checks.instance("method", self.method, Method, "jaxagd.from_optax(optax.sgd(0.1))")
        if self.noise is not None:
            checks.instance("noise", self.noise, Noise, "jaxagd.noise.gaussian(0.1)")
        if self.stop is not None:
            checks.signature("stop", self.stop, "state", "cost")
