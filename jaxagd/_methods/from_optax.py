"""Any optax optimizer as a method."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.tree_util import Partial

from jaxagd._core import checks, tree
from jaxagd._core.node import static
from jaxagd._core.snapshot import Snapshot
from jaxagd._core.tree import PyTree
from jaxagd._methods.base import Method, Setting
from jaxagd.geometry._base import Geometry, has_euclidean_prox
from jaxagd.noise._base import Objective, objective_of
from jaxagd.noise._random import key_type


class OptaxState(NamedTuple):
    y: PyTree
    params: PyTree
    inner: Any


class _Optimizer(Method):
    """An optimizer as three functions, with the numbers that optax hides in closures as leaves."""

    start: Snapshot
    move: Snapshot
    answer: Snapshot | None
    objective: Partial | None = None
    key: Array | None = None
    ends_with_prox: ClassVar[bool] = True
    sizes_its_own_steps: ClassVar[bool] = True

    def bound_to_run(self, objective: Any, key: Array) -> Method:
        return dataclasses.replace(self, objective=objective, key=key)

    def init(self, x0: PyTree, setting: Setting) -> OptaxState:
        return OptaxState(x0, x0, self.start(x0, self.key))

    def query(self, state: OptaxState, setting: Setting, phase: int) -> PyTree:
        return state.params

    def update(
        self, state: OptaxState, x: PyTree, gradient: PyTree, setting: Setting, phase: int
    ) -> OptaxState:
        geometry = setting.geometry
        if geometry.has_penalty:
            gradient = tree.add_scaled(gradient, 1, geometry.penalty_subgradient_at(x))
        params, inner = self.move(gradient, state.inner, x, self.objective, self.key)
        params = geometry.prox(params, 0.0)
        if self.answer is None:
            return OptaxState(params, params, inner)
        answer = checks.matches("answer", self.answer(inner, params), x)
        return OptaxState(geometry.prox(answer, 0.0), params, inner)


class FromOptax(Method):
    """What the user gave. It steps as an `_Optimizer`."""

    transformation: Any = static()
    answer: Callable[[Any, PyTree], PyTree] | None = static()
    ends_with_prox: ClassVar[bool] = True
    sizes_its_own_steps: ClassVar[bool] = True

    def _start(self, x0: PyTree, key: Array | None) -> Any:
        return jax.tree.map(jnp.asarray, self.transformation.init(x0))

    def _move(
        self, gradient: PyTree, inner: Any, x: PyTree, objective: Any, key: Array | None
    ) -> tuple[PyTree, Any]:
        # XLA drops the value unless the optimizer, such as L-BFGS or Polyak's, reads it.
        extra = {"value": objective(x), "value_fn": objective} if objective else {}
        updates, new = self.transformation.update(gradient, inner, x, grad=gradient, **extra)
        new = jax.tree.map(lambda leaf, old: jnp.asarray(leaf, old.dtype), new, inner)
        return optax.apply_updates(x, updates), new

    @property
    def _live(self) -> _Optimizer:
        answer = Snapshot.live(self.answer) if self.answer else None
        return _Optimizer(Snapshot.live(self._start), Snapshot.live(self._move), answer)

    def prepared_for_problem(self, problem: Objective) -> Method:
        """Traced now, so optimizers share a program exactly when they differ only in numbers."""
        live, x, key = self._live, problem.x0, key_type()
        start = live.start.taken(x, key, lifts_numbers=True)
        inner = start.output_shapes()
        move = live.move.taken(x, inner, x, objective_of(problem), key, lifts_numbers=True)
        return _Optimizer(
            start, move, live.answer and live.answer.taken(inner, x, lifts_numbers=True)
        )

    def bound_to_run(self, objective: Any, key: Array) -> Method:
        return self._live.bound_to_run(objective, key)

    def init(self, x0: PyTree, setting: Setting) -> OptaxState:
        return self._live.init(x0, setting)

    def query(self, state: OptaxState, setting: Setting, phase: int) -> PyTree:
        return self._live.query(state, setting, phase)

    def update(
        self, state: OptaxState, x: PyTree, gradient: PyTree, setting: Setting, phase: int
    ) -> OptaxState:
        return self._live.update(state, x, gradient, setting, phase)

    def check(self, geometry: Geometry, strong_convexity: Any, steps: int | None) -> None:
        has_subgradient = (
            type(geometry).penalty_subgradient_at is not Geometry.penalty_subgradient_at
        )
        if not has_euclidean_prox(geometry) or (geometry.has_penalty and not has_subgradient):
            raise ValueError(
                "from_optax needs a set to project onto, or a penalty that has a subgradient, such "
                "as l1_penalty. Add any other penalty to the objective, and give a mirror map's "
                "set with from_projection."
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
