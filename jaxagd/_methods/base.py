"""What drivers ask of a method, and what they tell it."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxagd._core.node import Node
from jaxagd._core.tree import PyTree
from jaxagd.geometry import Geometry

MAX_RESTARTS = 2
NEVER = -1


class Setting(NamedTuple):
    """What a method knows of its problem at the current step. The numbers are traced.

    Attributes:
        geometry: The feasible set or penalty.
        step_size: 1/L. It can change between steps, by backtracking or a schedule.
        strong_convexity: μ, or 0.
        variance: E‖η‖² at this step, or None if it is neither known nor estimated.
        variance_decay: The p for which the variance falls like 1/step^p, or None.
        horizon: The number of steps planned, or None.
    """

    geometry: Geometry
    step_size: Array
    strong_convexity: Any = 0.0
    variance: Any = None
    variance_decay: Any = None
    horizon: Any = None


class Method(Node):
    """An update rule: a pure step over an immutable state.

    In each of a step's `phases`, the driver asks `query` where a gradient is wanted and hands that
    gradient to `update`. The state is any pytree whose attribute `y` is the current answer. Fields
    of a subclass are its traced hyperparameters.
    """

    phases: ClassVar[int] = 1
    #: Whether the driver must estimate `Setting.variance` when the noise model does not state it.
    needs_variance: ClassVar[bool] = False
    #: Whether a stated variance is used. If not, it is always estimated.
    trusts_variance: ClassVar[bool] = True
    #: Whether the answer comes straight from a projection or proximal map, not from an average.
    ends_with_prox: ClassVar[bool] = False

    def init(self, x0: PyTree, setting: Setting) -> Any:
        """The state before the first step. The first query must be x0."""
        raise NotImplementedError

    def query(self, state: Any, setting: Setting, phase: int) -> PyTree:
        """The point at which the next gradient is wanted."""
        raise NotImplementedError

    def update(self, state: Any, x: PyTree, gradient: PyTree, setting: Setting, phase: int) -> Any:
        """The state after receiving the gradient at the queried point x."""
        raise NotImplementedError

    def check(self, geometry: Geometry, strong_convexity: Any, steps: int | None) -> None:
        """Raises ValueError if the method has no meaning for such a problem."""

    def without_noise(self) -> "Method":
        """A method with the same iterates on exact gradients, and perhaps less work."""
        return self

    def restart_steps(self, state: Any) -> Array:
        """The step after which each slow-down began, or −1."""
        return jnp.full(MAX_RESTARTS, NEVER, jnp.int32)

    def weight(self, state: Any, setting: Setting) -> Array:
        """a_k of the next step, in units of the step size, for logging."""
        return jnp.ones_like(setting.step_size)


class OwnRate(Method):
    """A method that sizes its own steps. Runs give it a `step_size` of 1, and look for no L."""


def require_euclidean(name: str, geometry: Geometry, reason: str) -> None:
    if geometry.norm != "l2":
        raise ValueError(
            f"{name} needs a Euclidean geometry, because {reason}. With a mirror map such as "
            "entropic_simplex(), use agd_plus, axgd, gd or auto."
        )
