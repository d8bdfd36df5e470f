"""Any optax optimizer as a method."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxagd._core import checks, tree
from jaxagd._core.node import static
from jaxagd._core.tree import PyTree
from jaxagd._methods.base import Method, OwnRate, Setting
from jaxagd.geometry import Geometry
from jaxagd.geometry._base import ConvexSet
from jaxagd.geometry._l1_penalty import L1Penalty


class OptaxState(NamedTuple):
    y: PyTree
    params: PyTree
    inner: Any


class FromOptax(OwnRate):
    transformation: Any = static()
    answer: Callable[[Any, PyTree], PyTree] | None = static()
    objective: Callable | None = static(default=None)
    ends_with_prox: ClassVar[bool] = True

    def init(self, x0: PyTree, setting: Setting) -> OptaxState:
        inner = jax.tree.map(jnp.asarray, self.transformation.init(x0))
        return OptaxState(x0, x0, inner)

    def query(self, state: OptaxState, setting: Setting, phase: int) -> PyTree:
        return state.params

    def update(
        self, state: OptaxState, x: PyTree, gradient: PyTree, setting: Setting, phase: int
    ) -> OptaxState:
        geometry = setting.geometry
        if isinstance(geometry, L1Penalty):
            slopes = jax.tree.map(lambda w, u: w * jnp.sign(u), geometry.weights(x), x)
            gradient = tree.add_scaled(gradient, 1, slopes)
        # XLA drops the value unless the optimizer, such as L-BFGS or Polyak's, reads it.
        extra = {"value": self.objective(x), "value_fn": self.objective} if self.objective else {}
        update = optax.with_extra_args_support(self.transformation).update
        updates, inner = update(gradient, state.inner, x, grad=gradient, **extra)
        params = geometry.prox(optax.apply_updates(x, updates), 0.0)
        inner = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), inner, state.inner)
        if self.answer is None:
            return OptaxState(params, params, inner)
        answer = checks.matches("answer", self.answer(inner, params), x)
        return OptaxState(geometry.prox(answer, 0.0), params, inner)

    def check(self, geometry: Geometry, strong_convexity: Any, steps: int | None) -> None:
        is_set = not geometry.has_penalty and (
            geometry.norm == "l2" or isinstance(geometry, ConvexSet)
        )
        if not (is_set or isinstance(geometry, L1Penalty)):
            raise ValueError(
                "from_optax needs a set to project onto, or l1_penalty. Add any other penalty to "
                "the objective, and give a mirror map's set with from_projection."
            )


def from_optax(
    transformation: optax.GradientTransformation,
    *,
    answer: Callable[[Any, PyTree], PyTree] | None = None,
) -> Method:
    """An optax optimizer as a method, for `sweep`, `simulate`, `stepper` and `solve`.

    It gets the same noisy gradients as the other methods, and its parameters are projected onto
    the problem's set after each update. An `l1_penalty` adds its subgradient. The projection is
    Euclidean, so an optimizer that scales each coordinate, such as Adam, can settle at the wrong
    point of any boundary but a box's.

    Args:
        transformation: The optimizer, with its learning rate. If it asks for `value` or
            `value_fn`, it gets the exact objective.
        answer: `answer(opt_state, params)`, if the answer is not the parameters.

    >>> free = optax.contrib.schedule_free_sgd(0.2)
    >>> method = from_optax(free, answer=optax.contrib.schedule_free_eval_params)
    >>> round(float(ja.solve(ja.problems.cycle(10), method).value), 3)
    -0.45
    """
    if not all(callable(getattr(transformation, name, None)) for name in ("init", "update")):
        checks.instance("transformation", transformation, FromOptax, "optax.adam(1e-2)")
    pair = optax.with_extra_args_support(transformation)
    hashable = optax.GradientTransformationExtraArgs(pair.init, pair.update)
    return FromOptax(hashable, answer and checks.function("answer", answer))
