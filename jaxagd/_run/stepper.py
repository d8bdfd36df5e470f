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
from jaxagd._run.prepare import checked_runner
from jaxagd._run.runner import Runner, RunState
from jaxagd.noise import Noise
from jaxagd.noise._random import as_key
from jaxagd.problems._problem import Problem


class StepperState(NamedTuple):
    """Where a run stands, in the paper's notation.

    Attributes:
        x: The last query point, or the start.
        y: The answer.
        z: The dual point, so `geometry.to_primal(z)` is feasible. None if the method has none.
        A: The sum of this stage's weights. None if the method has none.
        stage: The slow-downs so far: 0, 1 or 2.
        count: The steps taken.
    """

    count: Array  # type: ignore[assignment]
    stage: Array
    key_words: Array
    inner: RunState
    x: PyTree = None
    z: PyTree = None
    A: Array | None = None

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
    inner = runner.init(as_key(key_words))
    return _shown(runner, jnp.int32(0), key_words, inner, runner.problem.x0)


@jax.jit
def _step(runner: Runner, state: StepperState) -> StepperState:
    step, key = state.count + 1, as_key(state.key_words)
    inner, x, _ = runner.step(state.inner, step, runner.source.draw(key, step), key)
    new = _shown(runner, step, state.key_words, inner, x)
    # A state that version 0.2 pickled has no x, z or A, and a scan needs it to keep its layout.
    return StepperState(*new[:4]) if state.x is None else new


def _shown(
    runner: Runner, count: Array, key_words: Array, inner: RunState, x: PyTree
) -> StepperState:
    method = runner.method_of_run(as_key(key_words))
    stage = jnp.sum(method.restart_steps(inner.method) > 0, dtype=jnp.int32)
    z, total = method.dual_point_and_weight_sum(inner.method, runner.setting(inner, count + 1))
    stage, x, z, total = tree.varying((stage, x, z, total), inner)
    return StepperState(count, stage, key_words, inner, x, z, total)


def stepper(
    problem: Problem, method: Method, *, noise: Noise | None = None, steps: int | None = None
) -> Stepper:
    """The pure `init` and `step` of a run, for your own `lax.scan`.

    `init(seed=0, run=0)` gives a state, and `step(state, None)` gives `(state, None)`. The state
    is a `StepperState`, with the paper's `x`, `y`, `z` and `A`, the `stage` and the `count`.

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
