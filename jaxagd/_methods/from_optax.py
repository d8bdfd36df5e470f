"""Any optax optimizer as a method."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.tree_util import Partial

from jaxagd._core import checks, tree
from jaxagd._core.node import static
from jaxagd._core.snapshot import Snapshot, with_current_bindings
from jaxagd._core.tree import PyTree
from jaxagd._methods.base import Method, Setting
from jaxagd.geometry._base import Geometry, has_euclidean_prox
from jaxagd.noise._base import Noise, Objective, objective_of
from jaxagd.noise._random import as_key, key_type


class OptaxState(NamedTuple):
    y: PyTree
    params: PyTree
    inner: Any
    evaluations: Array | None = None  # by a line search, if there is one


def _line_search_steps(inner: Any) -> list[Array]:
    """Each of optax's line searches keeps the evaluations of its last update under this name."""
    return [count for _, count in optax.tree.get_all_with_path(inner, "num_linesearch_steps")]


def _holds(inner: Any, kind: type) -> bool:
    return any(isinstance(n, kind) for n in jax.tree.leaves(inner, lambda n: isinstance(n, kind)))


def _holds_a_key(inner: Any) -> bool:
    def is_key(leaf: Any) -> bool:
        is_raw = leaf.dtype == jnp.uint32 and leaf.shape in ((2,), (4,))
        return is_raw or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)

    return any(map(is_key, jax.tree.leaves(inner)))


class _Optimizer(Method):
    """An optimizer as three functions, with the numbers that optax hides in closures as leaves."""

    start: Snapshot
    move: Snapshot
    answer: Snapshot | None
    takes_key: bool = static()
    objective: Partial | None = None
    key: Array | None = None
    ends_with_prox: ClassVar[bool] = True
    sizes_its_own_steps: ClassVar[bool] = True

    @property
    def draws_random_numbers(self) -> bool:
        return self.takes_key

    def adapted_to_noise(self, noise: Noise | None, problem: Objective) -> Method:
        forbids_probes = noise is not None and not noise.allows_probe_gradients
        if forbids_probes and _line_search_steps(self.start.output_shapes()):
            warnings.warn(
                "This optimizer's line search reads the exact objective, which the noise model "
                "does not allow. The run's cost counts it. Give the optimizer a learning rate.",
                stacklevel=2,
            )
        return self

    def bound_to_run(self, objective: Any, key: Array) -> Method:
        return dataclasses.replace(self, objective=objective, key=key)

    def init(self, x0: PyTree, setting: Setting) -> OptaxState:
        inner = self.start(x0, self.key)
        return OptaxState(x0, x0, inner, jnp.int32(0) if _line_search_steps(inner) else None)

    def gradients_taken_inside(self, state: OptaxState) -> Array | None:
        return state.evaluations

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
        evaluations: Any = state.evaluations
        for count in _line_search_steps(inner):
            evaluations += count.astype(jnp.int32)
        if self.answer is None:
            return OptaxState(params, params, inner, evaluations)
        answer = checks.matches("answer", self.answer(inner, params), x)
        return OptaxState(geometry.prox(answer, 0.0), params, inner, evaluations)


class FromOptax(Method):
    """What the user gave. It steps as an `_Optimizer`."""

    transformation: Any = static()
    answer: Callable[[Any, PyTree], PyTree] | None = static()
    ends_with_prox: ClassVar[bool] = True
    sizes_its_own_steps: ClassVar[bool] = True

    @property
    def draws_random_numbers(self) -> bool:
        """`transformation` is then a function of a key."""
        return callable(self.transformation)

    def _optimizer(self, key: Array | None) -> optax.GradientTransformationExtraArgs:
        if not self.draws_random_numbers:
            return self.transformation
        key = as_key(jnp.zeros(2, jnp.uint32)) if key is None else key  # `optim` has no runs.
        return _checked("What the function returns", self.transformation(key))

    def _start(self, x0: PyTree, key: Array | None) -> Any:
        return jax.tree.map(jnp.asarray, self._optimizer(key).init(x0))

    def _move(
        self, gradient: PyTree, inner: Any, x: PyTree, objective: Any, key: Array | None
    ) -> tuple[PyTree, Any]:
        # XLA drops the value unless the optimizer, such as L-BFGS or Polyak's, reads it.
        extra = {"value": objective(x), "value_fn": objective} if objective else {}
        updates, new = self._optimizer(key).update(gradient, inner, x, grad=gradient, **extra)
        new = jax.tree.map(lambda leaf, old: jnp.asarray(leaf, old.dtype), new, inner)
        return optax.apply_updates(x, updates), new

    @property
    def _live(self) -> _Optimizer:
        answer = Snapshot.live(self.answer) if self.answer else None
        start, move = Snapshot.live(self._start), Snapshot.live(self._move)
        return _Optimizer(start, move, answer, self.draws_random_numbers)

    def prepared_for_problem(self, problem: Objective) -> Method:
        """Traced now, so optimizers share a program exactly when they differ only in numbers."""
        live, x, key = self._live, problem.x0, key_type()
        start = live.start.taken(x, key, lifts_numbers=True)
        inner = start.output_shapes()
        self._check_state(inner, problem.geometry, is_fixed=not checks.is_traced(start))
        move = live.move.taken(x, inner, x, objective_of(problem), key, lifts_numbers=True)
        answer = live.answer and live.answer.taken(inner, x, lifts_numbers=True)
        return _Optimizer(start, move, answer, live.takes_key)

    def _check_state(self, inner: Any, geometry: Geometry, is_fixed: bool) -> None:
        is_set = not (geometry.leaves_points_unconstrained or geometry.has_penalty)
        if is_set and _holds(inner, optax.ScaleByLBFGSState):
            raise ValueError(
                "L-BFGS stalls at the boundary of a set, because projecting its step can turn it "
                "uphill. Use jaxagd.auto(), or drop the constraint."
            )
        if is_fixed and not self.draws_random_numbers and _holds_a_key(inner):
            warnings.warn(
                "This optimizer holds a fixed random key, so every run and seed replays the same "
                "noise, and intervals are too narrow. Give from_optax a function of a key, as in "
                "from_optax(lambda key: optax.noisy_sgd(0.1, key=key)).",
                stacklevel=2,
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
    transformation: optax.GradientTransformation | Callable[[Array], optax.GradientTransformation],
    *,
    answer: Callable[[Any, PyTree], PyTree] | None = None,
) -> Method:
    """An optax optimizer as a method, for `sweep`, `simulate`, `stepper` and `solve`.

    It gets the same noisy gradients as the other methods, and its parameters are projected onto
    the problem's set after each update. An `l1_penalty` adds its subgradient. The projection is
    Euclidean, so an optimizer that scales each coordinate, such as Adam, can settle at the wrong
    point of a ball or a simplex. One that mixes the coordinates can do so in a box too, and
    L-BFGS is refused on any set. The evaluations of optax's line searches count as gradient calls.

    Args:
        transformation: The optimizer, with its learning rate. If it asks for `value` or
            `value_fn`, it gets the exact objective. For an optimizer that draws random numbers,
            give a function from a key to the optimizer, and each run gets a key of its own.
        answer: `answer(opt_state, params)`, if the answer is not the parameters.

    >>> free = optax.contrib.schedule_free_sgd(0.2)
    >>> method = from_optax(free, answer=optax.contrib.schedule_free_eval_params)
    >>> round(float(ja.solve(ja.problems.cycle(10), method).value), 3)
    -0.45
    """
    answer = answer and checks.signature("answer", answer, "opt_state", "params")
    if hasattr(transformation, "update") or not callable(transformation):
        return FromOptax(_checked("transformation", transformation), answer)
    if str(getattr(transformation, "__module__", "")).startswith("optax"):
        _checked("transformation", transformation)  # It was not called.
    checks.signature("transformation", transformation, "key")
    return FromOptax(with_current_bindings(transformation), answer)


def _checked(name: str, transformation: Any) -> optax.GradientTransformationExtraArgs:
    if not all(callable(getattr(transformation, part, None)) for part in ("init", "update")):
        checks.instance(name, transformation, FromOptax, "optax.adam(1e-2)")
    pair = optax.with_extra_args_support(transformation)
    return optax.GradientTransformationExtraArgs(pair.init, pair.update)  # It must be hashable.
