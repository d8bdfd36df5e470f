"""The old hooks of `Method`, through which it saw the problem, a key and its own costs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxagd._methods.base import Method
from jaxagd._released.hooks import added_to, overrides
from jaxagd._released.noise_hooks import ANY_PROBLEM
from jaxagd._run.from_optax import FromOptax


@added_to(Method)
class _MethodHooks:
    @property
    def draws_random_numbers(self) -> bool:
        return overrides(type(self), "bound_to_run")

    def without_noise(self: Any) -> Any:
        is_ours = type(self).__module__.startswith("jaxagd.")
        return self.adapted_to_noise(None, ANY_PROBLEM) if is_ours else self

    def adapted_to_noise(self: Any, noise: Any, problem: Any) -> Any:
        """The method to run under this model. None stands for exact gradients."""
        is_asked = noise is None and overrides(type(self), "without_noise")
        return self.without_noise() if is_asked else self

    def prepared_for_problem(self, problem: Any) -> Any:
        return self

    def bound_to_run(self, objective: Callable, key: jax.Array) -> Any:
        return self

    def gradients_taken_inside(self, state: Any) -> Any:
        return None


@added_to(FromOptax)
class _OptaxHooks:
    """For `from_optax` inside a user's `Method`, which has no oracle to pass on."""

    @property
    def draws_random_numbers(self: Any) -> bool:
        return callable(self.transformation)

    def bound_to_run(self: Any, objective: Callable, key: jax.Array) -> Any:
        return dataclasses.replace(self, of_run=(objective, key))

    def gradients_taken_inside(self, state: Any) -> Any:
        return state.evaluations
