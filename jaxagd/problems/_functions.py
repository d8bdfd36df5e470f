"""A problem's objective and its gradient."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxagd._core import checks, tree
from jaxagd._core.node import Node, static
from jaxagd._core.tracing.snapshot import Snapshot
from jaxagd._core.tree import PyTree


class Functions(Node):
    snapshot: Snapshot  # of the objective, then the gradient
    has_aux: bool = static()
    is_autodiff: bool = static()

    @classmethod
    def of(
        cls, fun: Callable, grad: Callable | None, has_aux: bool, x0: PyTree, args: tuple
    ) -> "Functions":
        checks.function("fun", fun)

        def loss(*arguments: PyTree) -> Any:
            return _split(fun(*arguments), has_aux)[0]

        gradient = jax.grad(loss) if grad is None else checks.function("grad", grad)
        snapshot = Snapshot.live(fun).traced(x0, *args)
        _split(snapshot.output_shapes(), has_aux)
        snapshot = snapshot.beside(gradient)
        # An objective that autodiff refuses can still be swept under noise.oracle.
        tolerated = (ValueError, NotImplementedError, TypeError) if grad is None else ()
        with contextlib.suppress(*tolerated):
            snapshot = snapshot.traced(x0, *args)
        if grad is not None:
            checks.same_shapes("grad", snapshot.output_shapes(1), x0)
        return cls(snapshot, has_aux, grad is None)

    @classmethod
    def built_in(cls, fun: Callable, grad: Callable) -> "Functions":
        """For functions that capture nothing, and so need no tracing."""
        return cls(Snapshot.live(fun, grad), has_aux=False, is_autodiff=False)

    def value(self, x: PyTree, args: tuple) -> tuple[Any, PyTree]:
        """The loss and the auxiliary value."""
        return _split(self.snapshot(x, *args), self.has_aux)

    def gradient(self, x: PyTree, args: tuple) -> PyTree:
        # Inside shard_map, autodiff would sum the gradient of a shared x over the devices.
        x = tree.varying(x, args, self.snapshot)
        return checks.matches("grad", self.snapshot(x, *args, which=1), x)


def _split(output: Any, has_aux: bool) -> tuple[Any, PyTree]:
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    if has_aux and not is_pair:
        raise ValueError("With has_aux=True, fun must return a pair: (value, aux).")
    value, aux = output if has_aux else (output, None)
    if not jax.tree_util.all_leaves([value]) or jnp.shape(value):
        fix = "Pass has_aux=True." if is_pair and not has_aux else "Sum or average it."
        raise ValueError(f"fun must return a scalar, got shape {checks.shapes(value)}. {fix}")
    return value, aux
