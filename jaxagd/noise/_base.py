"""What drivers ask of a noise model, and what a noise model may ask of a problem."""

from typing import Any, ClassVar, NamedTuple, Protocol

import jax
from jax import Array

from jaxagd._core.node import Node
from jaxagd._core.tracing import vectorized
from jaxagd._core.tree import PyTree, Scalar
from jaxagd.geometry import Geometry


class Objective(Protocol):
    """The part of `Problem` that noise models and methods use."""

    x0: PyTree
    args: tuple
    geometry: Geometry

    @property
    def smoothness(self) -> Any: ...

    def value(self, x: PyTree) -> Array: ...

    def loss(self, x: PyTree, args: tuple | None = None) -> Array: ...

    def gradient(self, x: PyTree, args: tuple | None = None) -> PyTree: ...

    def rows(self, index: Any) -> tuple: ...

    def largest_row_smoothness(self) -> Scalar | None: ...


class ExactGradient(NamedTuple):
    """The full gradient that a noise model holds, and whether it is at the current answer."""

    value: PyTree
    is_new: Array


class Facts(NamedTuple):
    """What is known of a noise model's error η at one step. None stands for "not known".

    A model that wraps another returns the inner record with a field replaced.

    Attributes:
        smoothness: The L that methods must use with these gradients, usually the problem's.
        variance: E‖η‖², in the dual norm of the problem's geometry.
        variance_bound: A bound on it that holds at every point, where it cannot be stated.
        variance_decay: The p for which the variance falls like 1/step^p.
        relative_level: The c for which E‖η‖² ≤ c²·‖∇f(x)‖².
        is_additive: Whether the error is the same at every point. A stated variance implies it.
        tail_index: The ν for which the chance of ‖η‖ > t falls like 1/t^ν.
        delay: How many gradients ago the point of a gradient may have been queried.
        anchor_chance: The share of the steps at which the model takes a full gradient.
        allows_probes: Whether a run may take further gradients to estimate the variance or L.
        passes: The passes over the data that one gradient costs. By default, they are counted
            from what the model asks of the problem.
    """

    smoothness: Any
    variance: Any = None
    variance_bound: Any = None
    variance_decay: Any = None
    relative_level: Any = None
    is_additive: bool = False
    tail_index: Any = None
    delay: int = 0
    anchor_chance: Any = None
    allows_probes: bool = True
    passes: Any = None

    @property
    def most_variance(self) -> Any:
        """`variance_bound`, or else `variance`."""
        return self.variance if self.variance_bound is None else self.variance_bound


class Noise(Node):
    """A source of inexact gradients.

    Randomness (`draw`) is apart from its use (`gradient`), so that a sweep can draw many steps at
    once and share them between noise levels. A model that remembers defines `initial_noise_state`,
    and `gradient_with_noise_state` in place of `gradient`.
    """

    is_random: ClassVar[bool] = True
    """Whether runs differ under it. If they do not, a sweep computes only one."""

    def draw(self, key: Array, problem: Objective) -> PyTree:
        """The random numbers of one gradient. Levels share them, unless they read a field."""
        return None

    def gradient(self, problem: Objective, x: PyTree, sample: PyTree, step: Array) -> PyTree:
        """The noisy gradient at x, given a `sample` from `draw`. Steps count from 1."""
        raise NotImplementedError

    def loss_under_sample(self, problem: Objective, x: PyTree, sample: PyTree) -> Array | None:
        """The loss that goes with that gradient, such as a batch's own. None if there is none."""
        return None

    def facts_for(self, problem: Objective, step: Scalar = 1) -> Facts:
        """All that methods and drivers may know of the error at a step."""
        return Facts(problem.smoothness)

    def variance(self, problem: Objective, step: Scalar = 1) -> Scalar | None:
        """E‖η‖² at a step, or None. A model with no other facts may override this alone."""
        return self.facts_for(problem, step).variance

    def is_exact(self, problem: Objective) -> bool:
        """Whether the gradients are known to have no error. Raises if `problem` does not suit."""
        return False

    def prepared_for_problem(self, problem: Objective) -> "Noise":
        """The model with whatever it computes once for a problem, before any run."""
        return self

    def sample_in_call_order(
        self, sample: PyTree, key: Array, call: Array, problem: Objective
    ) -> PyTree:
        """A sample from `draw`, amended where it depends on earlier ones, as an epoch's rows do.

        `key` is the same throughout a run, and `call` counts the method's gradients from 0. A
        probe's sample is not amended, so it uses nothing up.
        """
        return sample

    def initial_noise_state(self, key: Array, problem: Objective) -> PyTree:
        """What a run remembers between gradients. Checkpoints keep it."""
        return None

    def gradient_with_noise_state(
        self, problem: Objective, x: PyTree, sample: PyTree, step: Array, state: PyTree
    ) -> tuple[PyTree, PyTree]:
        """The noisy gradient, and the next state."""
        return self.gradient(problem, x, sample, step), state

    def gradient_for_probe(
        self, problem: Objective, x: PyTree, sample: PyTree, step: Array, state: PyTree
    ) -> PyTree | None:
        """A gradient at x to measure the noise and L by, if the usual one would mislead.

        None, the default, takes the usual one and discards its state.
        """
        return None

    def noise_state_before_step(
        self, problem: Objective, state: PyTree, sample: PyTree, answer: PyTree
    ) -> tuple[PyTree, ExactGradient | None]:
        """The state once it has seen the method's answer, and any full gradient taken there."""
        return state, None


class InGradientOnly(Noise):
    """Its error leaves the values of f exact."""

    def loss_under_sample(self, problem: Objective, x: PyTree, sample: PyTree) -> Array:
        return problem.loss(x)


def facts_of(noise: Noise | None, problem: Objective, step: Scalar = 1) -> Facts:
    """None stands for exact gradients."""
    return Facts(problem.smoothness, 0.0) if noise is None else noise.facts_for(problem, step)


def adds_same_error(facts: Facts) -> bool:
    return facts.is_additive or facts.variance is not None


def is_zero(level: PyTree) -> bool:
    if not vectorized.is_known(level):
        return False
    return all(vectorized.holds(lambda x: x == 0, leaf) for leaf in jax.tree.leaves(level))
