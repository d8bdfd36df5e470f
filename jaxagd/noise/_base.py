"""What drivers ask of a noise model, and what a noise model may ask of a problem."""

from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from jaxagd._core import checks
from jaxagd._core.node import Node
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

    def loss(self, x: PyTree) -> Array: ...

    def gradient(self, x: PyTree, args: tuple | None = None) -> PyTree: ...

    def rows(self, index: Any) -> tuple: ...

    def largest_row_smoothness(self) -> Scalar | None: ...


def objective_of(problem: Objective) -> jax.tree_util.Partial:
    """f as a function that is also a pytree of its data."""
    return jax.tree_util.Partial(_value, problem)


@jax.jit
def _value(problem: Objective, x: PyTree) -> Array:
    return problem.value(x)


class ExactGradient(NamedTuple):
    """The full gradient that a noise model holds, and whether it is at the current answer."""

    value: PyTree
    is_new: Array


class Noise(Node):
    """A source of inexact gradients.

    Randomness (`draw`) is apart from its use (`gradient`), so that a sweep can draw many steps at
    once and share them between noise levels. A model that remembers defines `initial_noise_state`,
    and `gradient_with_noise_state` in place of `gradient`.
    """

    is_random: ClassVar[bool] = True
    """Whether runs differ under it. If they do not, a sweep computes only one."""
    allows_probe_gradients: ClassVar[bool] = True
    """Whether a run may take further gradients, its probes, to estimate the variance or L."""

    def draw(self, key: Array, problem: Objective) -> PyTree:
        """The random numbers of one gradient. Levels share them, unless they read a field."""
        return None

    def gradient(self, problem: Objective, x: PyTree, sample: PyTree, step: Array) -> PyTree:
        """The noisy gradient at x, given a `sample` from `draw`. Steps count from 1."""
        raise NotImplementedError

    def variance(self, problem: Objective, step: Scalar = 1) -> Scalar | None:
        """E‖η‖² at a step, in the dual norm of the problem's geometry, or None if unknown."""
        return None

    def variance_decay(self) -> Scalar | None:
        """The p for which the variance falls like 1/step^p, or None if it is constant."""
        return None

    def smoothness(self, problem: Objective) -> Scalar | None:
        """The L that methods must use with these gradients."""
        return problem.smoothness

    def data_share(self, problem: Objective) -> float:
        """The rows that one gradient touches, as a share of the data."""
        return 1.0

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

    def variance_without_probes(self, problem: Objective, step: Scalar) -> Scalar | None:
        """What stands in for an estimate of the variance where probes are not allowed."""
        return self.variance(problem, step)

    def noise_state_before_step(
        self, problem: Objective, state: PyTree, sample: PyTree, answer: PyTree
    ) -> tuple[PyTree, ExactGradient | None]:
        """The state once it has seen the method's answer, and any full gradient taken there."""
        return state, None

    def passes_beyond_gradients(self, state: PyTree) -> Array | None:
        """The whole passes over the data so far that `data_share` does not count."""
        return None

    def chance_of_exact_gradient(self, problem: Objective) -> Scalar | None:
        """The share of the steps at which `noise_state_before_step` takes a full gradient."""
        return None

    def level_relative_to_gradient(self, problem: Objective) -> Scalar | None:
        """The c for which E‖η‖² ≤ c²·‖∇f(x)‖², or None."""
        return None

    def longest_delay_in_calls(self) -> int:
        """How many gradients ago the point of a gradient may have been queried."""
        return 0

    def tail_index_of_error(self) -> Scalar | None:
        """The ν for which the chance of ‖η‖ > t falls like 1/t^ν, or None if it falls faster."""
        return None


def is_zero(level: PyTree) -> bool:
    if checks.is_traced(level):
        return False
    return not any(map(np.any, jax.tree.leaves(jax.device_get(level))))
