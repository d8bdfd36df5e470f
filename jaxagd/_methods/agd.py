"""Nesterov's accelerated gradient descent."""

from collections.abc import Callable
from typing import Any, ClassVar

from jax import Array

from jaxagd._core.tree import PyTree, Scalar
from jaxagd._core.weights import resolve
from jaxagd._methods.accelerated import Accelerated, Step
from jaxagd._methods.base import Method, Setting, require_euclidean
from jaxagd._methods.restart import with_restarts
from jaxagd.geometry import Geometry


class Agd(Accelerated):
    ends_with_prox: ClassVar[bool] = True

    def answer(self, step: Step, setting: Setting) -> PyTree:
        return setting.geometry.descend(step.x, step.gradient, setting.step_size)

    def check(self, geometry: Geometry, strong_convexity: Any, steps: int | None) -> None:
        require_euclidean("agd", geometry, "its y_k is a projected gradient step")
        super().check(geometry, strong_convexity, steps)


def agd(restarts: int = 0, weights: str | Callable[[Array], Scalar] = "linear") -> Method:
    """Nesterov's method: x_k and z_k as in `agd_plus`, and y_k = Proj(x_k − g(x_k)/L).

    The arguments are those of `agd_plus`. The step to y_k stays 1/L after a restart, so under
    noise the error levels off where gradient descent's does.
    """
    return with_restarts(Agd(resolve(weights)), restarts)
