"""A problem, an algorithm and a noise model, bound into a pure `init` and `step`.

Every driver sees a kernel, and nothing of the parts inside it.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxagd._core import tree
from jaxagd._core.cost import Cost
from jaxagd._core.node import Node
from jaxagd._core.tracing.tally import counted, tally
from jaxagd._core.tree import PyTree, Scalar
from jaxagd._methods.base import MAX_RESTARTS, NEVER
from jaxagd._run.keys import Source
from jaxagd._run.oracle import Inputs, Oracle
from jaxagd._run.stop import RUNNING, Stop
from jaxagd.geometry._base import is_feasible
from jaxagd.noise import Noise
from jaxagd.noise._random import key_type
from jaxagd.problems._problem import Problem


class RunState(NamedTuple):
    method: Any  # the state of the method or algorithm itself
    step_size: Any = None
    variance: Any = None
    cost: Cost | None = None
    noise: Any = None
    stopped_at: Any = None  # `RUNNING` until the run's rule stops it, and None if there is none


class BoundAlgorithm(Node):
    """An algorithm that is ready for one problem and noise model. It leaves `cost` and `noise`."""

    draws: ClassVar[int] = 1  # in a step
    drawn_ahead: ClassVar[int | None] = None  # of those, if it is not all
    uses_key: ClassVar[bool] = False
    uses_noise: ClassVar[bool] = True
    has_own_noise: ClassVar[bool] = False  # beside the model's, and so of unknown size
    ends_with_prox: ClassVar[bool] = True
    is_users_own: ClassVar[bool] = False  # Its answers are then checked.

    def init(self, x0: PyTree, oracle: Oracle) -> RunState:
        raise NotImplementedError

    def step(self, state: RunState, oracle: Oracle) -> RunState:
        raise NotImplementedError

    def answer(self, state: Any) -> PyTree:
        return state.y

    def step_size(self, state: RunState, oracle: Oracle) -> Array | None:
        """1/L, if it has measured or been told that."""
        return None

    def estimates_variance(self, oracle: Oracle) -> bool:
        return False

    def revision(self, oracle: Oracle) -> int:
        """It rises when a release changes a self-tuning rule that it uses."""
        return 0

    def restart_steps(self, state: Any) -> Array:
        return jnp.full(MAX_RESTARTS, NEVER, jnp.int32)

    def dual_point_and_weight_sum(self, state: RunState, oracle: Oracle) -> tuple:
        return None, None


class Query(NamedTuple):
    """The first point at which a step asked for a gradient."""

    x: PyTree
    gradient: PyTree


class Kernel(Node):
    problem: Problem
    algorithm: BoundAlgorithm
    noise: Noise | None  # None for exact gradients
    horizon: Any
    stop: Stop | None = None

    @property
    def source(self) -> Source:
        return Source(self.problem, self.noise, self.algorithm.draws, self.algorithm.drawn_ahead)

    @property
    def is_random(self) -> bool:
        return self.algorithm.uses_key or (self.noise is not None and self.noise.is_random)

    @property
    def revision(self) -> int:
        return self.algorithm.revision(self.oracle(None))

    def oracle(self, key: Array | None, *rest: Any) -> Oracle:
        return Oracle(Inputs(self.problem, self.noise, key, self.horizon, *rest))

    def init(self, key: Array, x0: PyTree = None) -> RunState:
        x0 = self.problem.x0 if x0 is None else x0
        state, counts = counted(_init, self, key, x0)
        state, first = tree.varying(state, self, key), jnp.int32(1)
        samples = jax.eval_shape(Source.draw, self.source, key, first)
        start = tally(_init, self, key, x0)
        step = tally(_step, self, state, first, samples, key)
        zeros = {counter: jnp.zeros((), counter[1]) for counter in start.counters + step.counters}
        cost = Cost(zeros, start.fixed, step.fixed).plus(counts)
        stopped_at = None if self.stop is None else jnp.int32(RUNNING)
        return state._replace(cost=tree.varying(cost, state), stopped_at=stopped_at)

    def step(
        self, state: RunState, step: Array, samples: tuple, key: Array
    ) -> tuple[RunState, Query]:
        """The state after a step, counted from 1, given the samples of `source.draw`.

        They may end with that of the variance probe, which is otherwise drawn when it is needed.
        """
        arguments = (self, state._replace(cost=None, stopped_at=None), step, samples, key)
        (new, query), counts = counted(_step, *arguments)
        new = new._replace(cost=state.cost and state.cost.plus(counts))
        return new if self.stop is None else self.stop.applied(state, new, step), query

    def _first_state(self, key: Array, x0: PyTree) -> RunState:
        oracle = self.oracle(key)
        oracle._start_noise()
        return self.algorithm.init(x0, oracle)._replace(noise=oracle._memory)

    def _next_state(
        self, old: RunState, step: Array, samples: tuple, key: Array
    ) -> tuple[RunState, Query]:
        oracle, y = self.oracle(key, step, samples, old.noise), self.algorithm.answer(old.method)
        oracle._show_noise(y)
        state = self.algorithm.step(old, oracle)._replace(noise=oracle._memory)
        return state, Query(*(oracle._first or (y, tree.zeros_like(y))))

    def state_shapes(self) -> PyTree:
        """Those of the algorithm's own state."""
        return _init.eval_shape(self, key_type(), self.problem.x0).method

    def answer(self, state: RunState) -> PyTree:
        """NaN once the algorithm has asked for a row that is out of range."""
        y = self.algorithm.answer(state.method)
        if state.cost is None or not state.cost.may_stray:
            return y
        return tree.scale(jnp.where(state.cost.after(0).stray_rows > 0, jnp.nan, 1), y)

    def is_feasible(self, y: PyTree) -> Scalar:
        return not self.algorithm.is_users_own or is_feasible(self.problem.geometry, y)

    def value(self, y: PyTree) -> Array:
        """The objective at an answer, which is infinite outside the set."""
        value, is_inside = self.problem.value(y), self.is_feasible(y)
        return value if is_inside is True else jnp.where(is_inside, value, jnp.inf)

    def restart_steps(self, state: RunState) -> Array:
        """Without any that came after the horizon, where a scan has run on."""
        steps = self.algorithm.restart_steps(state.method)
        return steps if self.horizon is None else jnp.where(steps > self.horizon, NEVER, steps)


# These are jitted, since batching a traced program takes a fraction of the time of tracing a batch.
@jax.jit
def _init(kernel: Kernel, key: Array, x0: PyTree) -> RunState:
    return kernel._first_state(key, x0)


@jax.jit
def _step(kernel: Kernel, old: RunState, step: Array, samples: tuple, key: Array) -> tuple:
    return kernel._next_state(old, step, samples, key)
