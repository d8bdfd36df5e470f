"""Gradient descent."""

from typing import ClassVar, NamedTuple

from jaxagd._core.tree import PyTree
from jaxagd._methods.base import Method, Setting


class GdState(NamedTuple):
    y: PyTree


class Gd(Method):
    ends_with_prox: ClassVar[bool] = True

    def init(self, x0: PyTree, setting: Setting) -> GdState:
        return GdState(x0)

    def query(self, state: GdState, setting: Setting, phase: int) -> PyTree:
        return state.y

    def update(
        self, state: GdState, x: PyTree, gradient: PyTree, setting: Setting, phase: int
    ) -> GdState:
        return GdState(setting.geometry.descend(x, gradient, setting.step_size))


def gd() -> Method:
    """Gradient descent, y_k = Proj(y_{k−1} − g/L): projected, proximal or mirror, by the geometry.

    >>> round(float(ja.solve(ja.problems.cycle(), gd(), steps=1).value), 4)
    -0.3125
    """
    return Gd()
