"""One step of a run, for a scan of the user's own."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxagd._core import checks, tree
from jaxagd._core.node import Node
from jaxagd._core.tree import PyTree, Scalar
from jaxagd._methods.base import Method
from jaxagd._run.keys import words_of_run
from jaxagd._run.runner import Runner, RunState, checked_runner
from jaxagd.noise import Noise
from jaxagd.noise._random import as_key
from jaxagd.problems._problem import Problem


class StepperState(NamedTuple):
    """Where a run stands. `y` is its answer, `count` its steps and `stage` its slow-downs."""

    count: Array  # type: ignore[assignment]
    stage: Array
    key_words: Array
    inner: RunState

    @property
    def y(self) -> PyTree:
        return self.inner.method.y


class Stepper(Node):
    """What `stepper` returns. It is a pytree, so it can be an argument of a jitted function."""

    runner: Runner

    def init(self, seed: Scalar = 0, run: Scalar = 0) -> StepperState:
        """The state before the first step of run `run` of a sweep with this seed."""
        return _init(self.runner, words_of_run(seed, run))

    def step(self, state: StepperState, _: None = None) -> tuple[StepperState, None]:
        """The next state, in the form that `lax.scan` wants."""
        return _step(self.runner, state), None


@jax.jit
def _init(runner: Runner, key_words: Array) -> StepperState:
    inner, zero = runner.init(as_key(key_words)), jnp.int32(0)
    return StepperState(zero, tree.varying(zero, inner), key_words, inner)


@jax.jit
def _step(runner: Runner, state: StepperState) -> StepperState:
    step, key = state.count + 1, as_key(state.key_words)
    inner = runner.step(state.inner, step, runner.source.draw(key, step), key)[0]
    stage = jnp.sum(runner.rule.restart_steps(inner.method) > 0, dtype=jnp.int32)
    return StepperState(step, tree.varying(stage, inner), state.key_words, inner)


def stepper(
    problem: Problem, method: Method, *, noise: Noise | None = None, steps: int | None = None
) -> Stepper:
    """The pure `init` and `step` of a run, for your own `lax.scan`.

    `init(seed=0, run=0)` gives a state, and `step(state, None)` gives `(state, None)`. The state
    has the answer `y`, the `count` of steps taken and the `stage`, or slow-downs so far.

    Args:
        problem: What to minimise.
        method: The update rule.
        noise: From `jaxagd.noise`. None gives exact gradients.
        steps: The planned number of steps, for a method that needs one.

    >>> run = stepper(ja.problems.cycle(), ja.agd_plus(2), noise=ja.noise.gaussian(0.1))
    >>> state, _ = jax.lax.scan(run.step, run.init(seed=0), length=1000)
    >>> int(state.count), int(state.stage)
    (1000, 2)
    """
    steps = None if steps is None else checks.count("steps", steps)
    runner = checked_runner(problem, method, noise, steps)
    return Stepper(dataclasses.replace(runner, reversible=True))
