"""The default method."""

from typing import ClassVar

import jax.numpy as jnp

from jaxagd._core import tree
from jaxagd._core.tree import PyTree
from jaxagd._core.weights import Linear
from jaxagd._methods.accelerated import AcceleratedState
from jaxagd._methods.agd import Agd
from jaxagd._methods.base import Method, Setting


class Adaptive(Agd):
    def update(
        self, state: AcceleratedState, x: PyTree, gradient: PyTree, setting: Setting, phase: int
    ) -> AcceleratedState:
        new = super().update(state, x, gradient, setting, phase)
        uphill = tree.dot(tree.sub(x, new.y), tree.sub(new.y, state.y)) > 0
        return tree.where(uphill, self.init(new.y, setting), new)


def auto() -> Method:
    """AGD that restarts whenever its momentum points uphill."""
    return Adaptive(Linear())
