"""What drivers ask of a noise model, and what a noise model may ask of a problem."""

from typing import Any, ClassVar, Protocol

import jax
import numpy as np
from jax import Array

from jaxagd._core import checks
from jaxagd._core.node import Node
from jaxagd._core.tree import PyTree, Scalar
from jaxagd.geometry import Geometry


class Objective(Protocol):
    """The part of `Problem` that noise models use."""

    x0: PyTree
    args: tuple
    geometry: Geometry

    @property
    def smoothness(self) -> Any: ...

    def gradient(self, x: PyTree, args: tuple | None = None) -> PyTree: ...

    def rows(self, index: Any) -> tuple: ...


class Noise(Node):
    """A source of inexact gradients.

    Randomness (`draw`) is apart from its use (`gradient`), so that a sweep can draw many steps at
    once and share them between noise levels.
    """

    is_random: ClassVar[bool] = True

    def draw(self, key: Array, problem: Objective) -> PyTree:
        """The random numbers of one gradient. They must not depend on this model's level."""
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


def is_zero(level: PyTree) -> bool:
    return not checks.is_traced(level) and not any(map(np.any, jax.tree.leaves(level)))
