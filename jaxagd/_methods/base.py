"""What drivers ask of a method, and what they tell it."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxagd._core.node import Node
from jaxagd._core.tree import PyTree
from jaxagd.geometry import Geometry
from jaxagd.noise._base import ExactGradient, Noise, Objective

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

    In each of a step's `phases`, the run asks `query` where a gradient is wanted, and hands that
    gradient to `update`. The state is any pytree whose attribute `y` is the current answer. Fields
    of a subclass are its traced hyperparameters.
    """

    phases: ClassVar[int] = 1
    """The number of gradients in one step."""
    needs_variance: ClassVar[bool] = False
    """Whether the run must estimate `Setting.variance` when the noise model does not state it."""
    trusts_variance: ClassVar[bool] = True
    """Whether a stated variance is used. If not, it is always estimated."""
    trusts_smoothness: ClassVar[bool] = True
    """Whether a stated L holds for each noisy gradient too. If not, the run checks it at first."""
    ends_with_prox: ClassVar[bool] = False
    """Whether the answer comes straight from a projection or proximal map, not from an average."""
    sizes_its_own_steps: ClassVar[bool] = False
    """Whether it needs no L. Runs then give it a `step_size` of 1."""
    needs_cautious_step_size: ClassVar[bool] = False
    """Whether an estimated step size may grow only while the gradient stands clear of its noise."""
    revision_of_rule: ClassVar[int] = 0
    """Raise it when the rule changes. A checkpoint then keeps the runs of the earlier rule."""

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

    def restart_steps(self, state: Any) -> Array:
        """The step after which each slow-down began, or −1."""
        return jnp.full(MAX_RESTARTS, NEVER, jnp.int32)

    def weight(self, state: Any, setting: Setting) -> Array:
        """a_k of the next step, in units of the step size, for logging."""
        return jnp.ones_like(setting.step_size)

    def dual_point_and_weight_sum(self, state: Any, setting: Setting) -> tuple[PyTree, Any]:
        """z and A, as `stepper` shows them. Each is None if the method has none."""
        return None, None

    def adapted_to_noise(self, noise: Noise | None, problem: Objective) -> "Method":
        """The method to run under this model. None stands for exact gradients."""
        return self

    def observe_exact_gradient(self, state: Any, exact: ExactGradient, setting: Setting) -> Any:
        """The state before a step, where the noise model may have taken a full gradient at y."""
        return state

    def state_after_outside_move(self, state: Any, params: PyTree, drift: PyTree) -> Any:
        """In `optim`, the state whose query is `params`, which something else moved by `drift`.

        None, the default, moves every point of the state by `drift`.
        """
        return None


def require_euclidean(name: str, geometry: Geometry, reason: str) -> None:
    if geometry.norm != "l2":
        raise ValueError(
            f"{name} needs a Euclidean geometry, because {reason}. With a mirror map such as "
            "entropic_simplex(), use agd_plus, axgd, gd or auto."
        )
