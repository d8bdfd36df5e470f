"""AGD+, the paper's method."""

from collections.abc import Callable

from jax import Array

from jaxagd._core import tree
from jaxagd._core.tree import PyTree, Scalar
from jaxagd._core.weights import resolve
from jaxagd._methods.accelerated import Accelerated, Step
from jaxagd._methods.base import Method, Setting
from jaxagd._methods.restart import with_restarts


class AgdPlus(Accelerated):
    def answer(self, step: Step, setting: Setting) -> PyTree:
        return tree.mix(step.previous_y, setting.geometry.to_primal(step.dual), step.share)


def agd_plus(restarts: int = 0, weights: str | Callable[[Array], Scalar] = "linear") -> Method:
    """AGD+ of Cohen, Diakonikolas and Orecchia (2018). With θ_k = a_k/A_k:

        x_k = (1 − θ_k)·y_{k−1} + θ_k·∇ψ*(z_{k−1})
        z_k = z_{k−1} − a_k·g(x_k)
        y_k = (1 − θ_k)·y_{k−1} + θ_k·∇ψ*(z_k)

    Args:
        restarts: 1 for Restart+SlowDown, which starts again from y_k with a_i = 1 once the summed
            gradients are no larger than their noise. 2 adds a second restart, to a_i = 1/√i.
        weights: a_k, in units of 1/L. "linear" is (k + 1)/2, "nesterov" solves a_k² = A_k,
            "constant" is 1, "inverse_sqrt" is 1/√k and "fixed_horizon" is 1/√steps. A function of
            k = 1.0, 2.0, … must keep a_k² ≤ A_k.

    >>> problem, noise = ja.problems.cycle(), ja.noise.gaussian(0.1)
    >>> plain, calm = (ja.solve(problem, agd_plus(r), noise=noise).value for r in (0, 2))
    >>> bool(calm < plain)
    True
    """
    return with_restarts(AgdPlus(resolve(weights)), restarts)
