"""How a run finds 1/L: the interface of a rule, and the rule for a known L.

A rule proposes a size before each step. Once the step's gradient has come, it accepts the step, at
that size or another. It may look at more gradients first, and says how many it took.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxagd._core.node import Node
from jaxagd._core.tree import PyTree
from jaxagd.problems._problem import Problem

GradientFn = Callable[[PyTree], PyTree]
# Once a step has been too long. Set by hand; benchmarks/constants.py checks it with each rule.
STEADY_GROWTH = 1.1


class Trial(NamedTuple):
    """A step whose first gradient has come, and what a rule may do with it."""

    problem: Problem
    step: Array
    x: PyTree
    gradient: PyTree
    variance: Any  # the estimate from before this step, or what stands in for it
    gradient_at: GradientFn  # a probe, with the randomness of `gradient`
    is_own_probe: bool  # whether `gradient` is what `gradient_at` gives at x
    # update(size) gives the method's next state, and the noise's. update(size, (x, gradient, flag))
    # steps from that point instead, and starts the method afresh there if the flag is set.
    update: Callable[..., tuple[Any, Any]]


class Accepted(NamedTuple):
    state: Any  # the rule's
    updated: tuple[Any, Any]  # what `Trial.update` gave
    x: PyTree
    gradient: PyTree
    calls: Any = 0  # further gradients
    repeats: Any = 0  # further calls of `Trial.update`


class StepSizeRule(Node):
    takes_gradients: ClassVar[bool] = True
    evaluates_queries: ClassVar[bool] = False
    """Whether it knows f and its gradient at each query, so that a test of a tolerance is free."""

    def init(self, problem: Problem, x0: PyTree, gradient_at: GradientFn) -> tuple[Any, int]:
        """The rule's state, and the gradients that it took."""
        return None, 0

    def propose(self, state: Any) -> Array:
        return state.value

    def accept(self, state: Any, trial: Trial) -> Accepted:
        return Accepted(state, trial.update(self.propose(state)), trial.x, trial.gradient)

    def vouched_for(self, state: Any, y: PyTree, value: Array) -> tuple[PyTree, Array]:
        """The answer and its value, or an earlier pair if the rule would undo the last move."""
        return y, value


class Fixed(StepSizeRule):
    smoothness: Any
    takes_gradients: ClassVar[bool] = False

    def propose(self, state: None) -> Array:
        return 1 / jnp.asarray(self.smoothness)


class StepSize(NamedTuple):
    """The state of the line search and of the power iteration."""

    value: Array
    limit: Array  # keeps the step finite on a linear objective
    growth: Array
    direction: PyTree  # under noise: the power iteration's guess at the most curved direction
    previous: tuple[PyTree, PyTree] | None = None  # when exact: the last query and its gradient


def rounding_of(loss: Array) -> Array:
    """The change in a loss that rounding alone may explain."""
    return 20 * jnp.finfo(loss.dtype).eps * jnp.abs(loss)
