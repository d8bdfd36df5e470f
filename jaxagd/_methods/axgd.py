"""Accelerated extra-gradient descent."""

from typing import ClassVar

from jaxagd._core import tree
from jaxagd._core.tree import PyTree
from jaxagd._core.weights import Linear
from jaxagd._methods.accelerated import Accelerated, AcceleratedState
from jaxagd._methods.base import Method, Setting
from jaxagd._methods.restart import with_restarts


class Axgd(Accelerated):
    phases: ClassVar[int] = 2

    def query(self, state: AcceleratedState, setting: Setting, phase: int) -> PyTree:
        return super().query(state, setting, phase) if phase == 0 else state.y

    def update(
        self, state: AcceleratedState, x: PyTree, gradient: PyTree, setting: Setting, phase: int
    ) -> AcceleratedState:
        weight, dual = self.next_weight(state, setting), self.dual_step(state, gradient, setting)
        if phase == 1:
            return state.advanced(state.y, dual, weight)
        return state._replace(y=tree.mix(state.y, setting.geometry.to_primal(dual), weight.share))


def axgd(restarts: int = 0) -> Method:
    """AXGD of Diakonikolas and Orecchia (2018), which takes two gradients a step:

        y_k = (1 − θ_k)·y_{k−1} + θ_k·∇ψ*(z_{k−1} − a_k·g(x_k))
        z_k = z_{k−1} − a_k·g(y_k)

    x_k and `restarts` are as in `agd_plus`.

    >>> int(ja.solve(ja.problems.cycle(), axgd(), steps=10).gradient_calls)
    20
    """
    return with_restarts(Axgd(Linear()), restarts)
