"""Kernels that call the old hooks. They stand in only where a user's part overrides one."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxagd._core.cost import Price, charged
from jaxagd._core.tree import PyTree
from jaxagd._methods.base import Method
from jaxagd._released import method_hooks  # noqa: F401
from jaxagd._released.hooks import overrides
from jaxagd._released.noise_hooks import counts_its_own_passes
from jaxagd._run import keys
from jaxagd._run.adapter import Adapter
from jaxagd._run.kernel import Kernel, Query, RunState
from jaxagd._run.oracle import Inputs, Oracle
from jaxagd.problems._problem import Problem

_OF_A_RUN = ("bound_to_run", "draws_random_numbers", "gradients_taken_inside")


def adapted(kernel: Kernel) -> Kernel:
    algorithm = kernel.algorithm
    if isinstance(algorithm, Adapter) and overrides(type(algorithm.method), *_OF_A_RUN):
        hooked = HookedAdapter(algorithm.method, algorithm.search)
        kernel = dataclasses.replace(kernel, algorithm=hooked)
    if kernel.noise is not None and counts_its_own_passes(kernel.noise):
        return HookedKernel(kernel.problem, kernel.algorithm, kernel.noise, kernel.horizon)
    return kernel


def prepared(method: Any, problem: Any) -> Method:
    return method.prepared_for_problem(problem)


def for_run(method: Any, problem: Any, key: Callable[[], Array]) -> Method:
    """The method with the objective and the run's key, if it asks for them."""
    if not overrides(type(method), "bound_to_run"):
        return method
    return method.bound_to_run(jax.tree_util.Partial(type(problem).value, problem), key())


class HookedAdapter(Adapter):
    @property
    def uses_key(self: Any) -> bool:  # type: ignore[override]
        return self.method.draws_random_numbers

    has_own_noise = uses_key

    def init(self, x0: PyTree, oracle: Oracle) -> RunState:
        state = Adapter.init(self._for_run(oracle), x0, oracle)
        return _charged_the_rise(state, Price(1, 1), self._gradients(state, oracle), None)

    def step(self, state: RunState, oracle: Oracle) -> RunState:
        new = Adapter.step(self._for_run(oracle), state, oracle)
        counts = (self._gradients(each, oracle) for each in (new, state))
        return _charged_the_rise(new, Price(1, 1), *counts)

    def dual_point_and_weight_sum(self, state: RunState, oracle: Oracle) -> tuple:
        return Adapter.dual_point_and_weight_sum(self._for_run(oracle), state, oracle)

    def _for_run(self, oracle: Oracle) -> Any:
        method = for_run(self.method, oracle._problem, lambda: keys.method_key(oracle._inputs.key))
        return Adapter(method, self.search)

    def _gradients(self, state: RunState, oracle: Oracle) -> Any:
        return self._for_run(oracle).method.gradients_taken_inside(state.method)


class HookedKernel(Kernel):
    """Its noise model states the passes that it takes outside its gradients."""

    def oracle(self, key: Array | None, *rest: Any) -> Oracle:
        return _OracleWithoutMeter(Inputs(self.problem, self.noise, key, self.horizon, *rest))

    def _first_state(self: Any, key: Array, x0: PyTree) -> RunState:
        state = Kernel._first_state(self, key, x0)
        passes = self.noise.passes_beyond_gradients(state.noise)
        return _charged_the_rise(state, Price(passes=1), passes, None)

    def _next_state(self: Any, old: RunState, *rest: Any) -> tuple[RunState, Query]:
        new, query = Kernel._next_state(self, old, *rest)
        passes = (self.noise.passes_beyond_gradients(state.noise) for state in (new, old))
        return _charged_the_rise(new, Price(passes=1), *passes), query


class _OracleWithoutMeter(Oracle):
    def _problem_for_noise(self) -> Problem:
        return self._problem


def _charged_the_rise(state: RunState, price: Price, now: Any, before: Any) -> RunState:
    """Of a count that a hook keeps, or None if it keeps none."""
    if now is None:
        return state
    return charged(state, price, jnp.asarray(now if before is None else now - before))
