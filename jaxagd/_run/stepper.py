"""One step of a run, for a scan of the user's own."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxagd._core import checks, tree
from jaxagd._core.node import Node
from jaxagd._core.tree import PyTree, Scalar
from jaxagd._run.bind import AnyMethod, bind, restored_kernel
from jaxagd._run.kernel import Kernel, RunState
from jaxagd._run.keys import words_of_run
from jaxagd.noise import Noise
from jaxagd.noise._random import as_key
from jaxagd.problems._problem import Problem


class StepperState(NamedTuple):
    """Where a run stands, in the paper's notation.

    Attributes:
        x: The last query point, or the start.
        y: The answer. NaN if an `algorithm` has left the set, or asked for a row out of range.
        z: The dual point, so `geometry.to_primal(z)` is feasible. None if the method has none.
        A: The sum of this stage's weights. None if the method has none.
        stage: The slow-downs so far: 0, 1 or 2.
        count: The steps taken.
        own: The state of the method or algorithm itself.
        gradient_calls: The gradients used so far.
        passes: The passes over the data so far, or NaN if they cannot be known.
    """

    count: Array  # type: ignore[assignment]
    stage: Array
    key_words: Array
    inner: RunState
    x: PyTree = None
    z: PyTree = None
    A: Array | None = None
    answer: PyTree = None  # where it is not `own.y`

    @property
    def y(self) -> PyTree:
        return self.own.y if self.answer is None else self.answer

    @property
    def own(self) -> PyTree:
        return self.inner.method

    @property
    def gradient_calls(self) -> Scalar:
        return self.inner.cost.after(self.count).gradients if self.inner.cost else math.nan

    @property
    def passes(self) -> Scalar:
        return self.inner.cost.after(self.count).passes if self.inner.cost else math.nan


class Stepper(Node):
    """What `stepper` returns. It is a pytree, so it can be an argument of a jitted function."""

    runner: Kernel  # Pickles fix its name.

    def init(self, seed: Scalar = 0, run: Scalar = 0) -> StepperState:
        """The state before the first step of run `run` of a sweep with this seed."""
        return _init(self.runner, words_of_run(seed, run))

    def step(self, state: StepperState, _: None = None) -> tuple[StepperState, None]:
        """The next state, in the form that `lax.scan` wants."""
        return _step(self.runner, state), None

    def __setstate__(self, state: dict) -> None:
        vars(self).update(runner=restored_kernel(state["runner"]))


@jax.jit
def _init(kernel: Kernel, key_words: Array) -> StepperState:
    inner = kernel.init(as_key(key_words))
    return _shown(kernel, jnp.int32(0), key_words, inner, kernel.problem.x0)


@jax.jit
def _step(kernel: Kernel, state: StepperState) -> StepperState:
    step, key = state.count + 1, as_key(state.key_words)
    inner, query = kernel.step(state.inner, step, kernel.source.draw(key, step), key)
    new = _shown(kernel, step, state.key_words, inner, query.x)
    # A pickled state may lack the later fields, and a scan needs it to keep its layout.
    lacking: Any = {name: None for name, old in state._asdict().items() if old is None}
    return new._replace(**lacking)


def _shown(
    kernel: Kernel, count: Array, key_words: Array, inner: RunState, x: PyTree
) -> StepperState:
    algorithm, answer = kernel.algorithm, None
    stage = jnp.sum(algorithm.restart_steps(inner.method) > 0, dtype=jnp.int32)
    z, total = algorithm.dual_point_and_weight_sum(
        inner, kernel.oracle(as_key(key_words), count + 1)
    )
    if algorithm.is_users_own:
        answer = kernel.answer(inner)
        answer = tree.scale(jnp.where(kernel.is_feasible(answer), 1, jnp.nan), answer)
    stage, *shown = tree.varying((stage, x, z, total, answer), inner)
    return StepperState(count, stage, key_words, inner, *shown)


def stepper(
    problem: Problem, method: AnyMethod, *, noise: Noise | None = None, steps: int | None = None
) -> Stepper:
    """The pure `init` and `step` of a run, for your own `lax.scan`.

    `init(seed=0, run=0)` gives a state, and `step(state, None)` gives `(state, None)`. The state
    is a `StepperState`, with the paper's `x`, `y`, `z` and `A`, the `stage` and the `count`.

    Args:
        problem: What to minimise.
        method: A method, or an `algorithm`.
        noise: From `jaxagd.noise`. None gives exact gradients.
        steps: The planned number of steps, for a method that needs one.

    >>> run = stepper(ja.problems.cycle(), ja.agd_plus(2), noise=ja.noise.gaussian(0.1))
    >>> state, _ = jax.lax.scan(run.step, run.init(seed=0), length=1000)
    >>> int(state.count), int(state.stage)
    (1000, 2)
    """
    steps = None if steps is None else checks.count("steps", steps)
    return Stepper(bind(problem, method, noise, steps, reversible=True))
