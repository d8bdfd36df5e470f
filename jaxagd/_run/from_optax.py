"""An optax optimizer as an algorithm."""

import functools
import inspect
import re
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxagd._core import checks, tree
from jaxagd._core.cost import Price, charged_as_value
from jaxagd._core.node import static
from jaxagd._core.tracing.bindings import picklable_fields, with_current_bindings
from jaxagd._core.tracing.program import Program
from jaxagd._core.tree import PyTree
from jaxagd._methods.base import Method, Setting
from jaxagd._run import keys
from jaxagd._run.algorithm import Algorithm, Traced, holds_key
from jaxagd._run.eval_params import eval_params, own_states_in
from jaxagd._run.oracle import Oracle, Sample
from jaxagd.geometry._base import Geometry, has_euclidean_prox
from jaxagd.noise import Noise
from jaxagd.noise._random import as_key
from jaxagd.problems._problem import Problem


class OptaxState(NamedTuple):
    y: PyTree
    params: PyTree
    inner: Any
    evaluations: Array | None = None  # only inside a user's `Method`


class FromOptax(Method):
    """A run asks it for `traced`. As a method, in `optim` or inside another, it has no oracle."""

    transformation: Any = static()
    answer: Callable[[Any, PyTree], PyTree] | None = static()
    of_run: tuple | None = None  # the objective and a key, inside a user's `Method`
    ends_with_prox: ClassVar[bool] = True
    sizes_its_own_steps: ClassVar[bool] = True

    def __getstate__(self) -> dict:
        return picklable_fields(self)

    def traced(self, problem: Problem, noise: Noise | None, horizon: Any) -> Traced:
        given = Algorithm(self._init_with_oracle, self._step_with_oracle)
        traced = Traced.of(given, problem, noise, horizon, is_users_own=False)
        has_key = holds_key(traced.start.output_shapes()[0])
        if has_key and not traced.uses_key and not tree.is_traced(traced.start):
            warnings.warn(
                "This optimizer holds a fixed random key, so every run and seed replays the same "
                "noise, and intervals are too narrow. Give from_optax a function of a key, as in "
                "from_optax(lambda key: optax.noisy_sgd(0.1, key=key)).",
                stacklevel=2,
            )
        return traced

    def _optimizer(self, key: Any) -> optax.GradientTransformationExtraArgs:
        if not callable(self.transformation):
            return self.transformation
        key = as_key(jnp.zeros(2, jnp.uint32)) if key is None else key
        return _checked("What the function returns", self.transformation(key))

    def _of_oracle(self, oracle: Oracle) -> optax.GradientTransformationExtraArgs:
        oracle._needs.uses_key = takes_key = callable(self.transformation)
        return self._optimizer(keys.method_key(oracle._inputs.key) if takes_key else None)

    def _init_with_oracle(self, x0: PyTree, oracle: Oracle) -> OptaxState:
        inner = self._of_oracle(oracle).init(x0)
        _check_state(inner, x0, oracle._problem.geometry)
        return OptaxState(x0, x0, inner)

    def _step_with_oracle(self, state: OptaxState, oracle: Oracle) -> OptaxState:
        geometry, x, sample = oracle._problem.geometry, state.params, oracle._next_sample()
        oracle._first = (x, oracle._next_gradient(x, sample))
        update = functools.partial(
            self._updated, self._of_oracle(oracle), state, oracle._first[1], geometry
        )
        return _on_the_batch(update, oracle, x, sample)

    def _updated(
        self, optimizer: Any, state: OptaxState, gradient: PyTree, geometry: Geometry, **offers: Any
    ) -> OptaxState:
        x, gradient = state.params, _with_penalty(geometry, state.params, gradient)
        offers["grad"] = gradient
        while True:
            try:
                updates, inner = optimizer.update(gradient, state.inner, x, **offers)
                break
            except TypeError as error:  # Only its error tells what a chain of optimizers refuses.
                names = set(re.findall(r"'(\w+)'", str(error))) & offers.keys()
                if not names or "unexpected keyword" not in str(error).lower():
                    raise
                offers = {name: offer for name, offer in offers.items() if name not in names}
        inner = jax.tree.map(lambda leaf, old: jnp.asarray(leaf, old.dtype), inner, state.inner)
        params = optax.apply_updates(x, updates)
        if _is_set(geometry):
            params, inner = _with_hidden_iterate_projected(geometry, params, inner, state.inner)
        y = params = geometry.prox(params, 0.0)
        if answer := self.answer or (eval_params if own_states_in(inner) else None):
            y = geometry.prox(checks.matches("answer", answer(inner, params), x), 0.0)
        return OptaxState(y, params, inner)

    def init(self, x0: PyTree, setting: Setting) -> OptaxState:
        inner = jax.tree.map(jnp.asarray, self._optimizer(self.of_run and self.of_run[1]).init(x0))
        _check_state(inner, x0, setting.geometry)
        return _with_evaluations(OptaxState(x0, x0, inner))

    def query(self, state: OptaxState, setting: Setting, phase: int) -> PyTree:
        return state.params

    def update(
        self, state: OptaxState, x: PyTree, gradient: PyTree, setting: Setting, phase: int
    ) -> OptaxState:
        objective, key = self.of_run or (None, None)
        offers = {"value": objective(x), "value_fn": objective} if objective else {}
        optimizer, moved = self._optimizer(key), state._replace(params=x)
        new = self._updated(optimizer, moved, gradient, setting.geometry, **offers)
        return _with_evaluations(new, state.evaluations)

    def check(self, geometry: Geometry, strong_convexity: Any, steps: int | None) -> None:
        if not has_euclidean_prox(geometry):
            raise ValueError(_NEEDS_A_PROJECTION)


_NEEDS_A_PROJECTION = (
    "from_optax needs a set to project onto, or a penalty that has a subgradient, such as "
    "l1_penalty. Add any other penalty to the objective, and give a mirror map's set with "
    "from_projection."
)


def _with_evaluations(state: OptaxState, before: Any = 0) -> OptaxState:
    """With the count that optax's line searches keep, since no oracle sees their calls."""
    found = optax.tree.get_all_with_path(state.inner, "num_linesearch_steps")
    counts = [jnp.int32(count) for _, count in found]
    return state._replace(evaluations=sum(counts, before) if counts else None)


def _with_penalty(geometry: Geometry, x: PyTree, gradient: PyTree) -> PyTree:
    if not geometry.has_penalty:
        return gradient
    if (slope := geometry.penalty_subgradient_at(x)) is None:
        raise ValueError(_NEEDS_A_PROJECTION)
    return tree.add_scaled(gradient, 1, slope)


def _on_the_batch(update: Callable, oracle: Oracle, x: PyTree, sample: Sample) -> OptaxState:
    """`update`, offered f under the sample of its gradient. What it leaves unused costs nothing."""
    geometry = oracle._problem.geometry

    def value_at(point: PyTree, price: Price | None) -> Array:
        value = oracle._loss(point, sample, price)
        if price is not None and not oracle._facts.allows_probes:
            oracle._needs.warnings.append(
                "This optimizer's line search reads the objective without the noise that the model "
                "adds. The run's cost counts it. Give the optimizer a learning rate."
            )
        if value is None:
            oracle._needs.warnings.append(
                "This optimizer reads the objective, but the noise model does not say which loss "
                "goes with its gradient, so it gets the exact one. Beside a batch's gradient that "
                "can stall or diverge: use noise.minibatch, or define Noise.loss_under_sample."
            )
            gradients = int(price is not None)
            value = charged_as_value(oracle._problem.loss(point), Price(gradients, 1), gradients)
        return value + geometry.penalty(point) if geometry.has_penalty else value

    def gradient_at(point: PyTree, *_: Any) -> PyTree:
        if oracle._has_memory():
            raise ValueError(
                "This optimizer asks for a second gradient on the same batch, which a noise model "
                "with memory cannot give. Use a model such as minibatch or gaussian."
            )
        return _with_penalty(geometry, point, oracle.gradient(point, sample))

    def objective(point: PyTree) -> Array:
        return value_at(point, Price(gradients=1))

    update = functools.partial(update, value_fn=objective, obj_fn=objective, grad_fn=gradient_at)
    if oracle._loss(x, sample, None) is not None:
        return update(value=value_at(x, None))
    unknown = jnp.zeros((), tree.dtype(x))
    program, constants = Program.of(lambda value: update(value=value), unknown)
    return program(constants, value_at(x, None) if program.reads()[0] else unknown)


def _is_set(geometry: Geometry) -> bool:
    return not (geometry.leaves_points_unconstrained or geometry.has_penalty)


def _check_state(inner: Any, x0: PyTree, geometry: Geometry) -> None:
    def holds(kind: type) -> bool:
        return any(
            isinstance(n, kind) for n in jax.tree.leaves(inner, lambda n: isinstance(n, kind))
        )

    if _is_set(geometry) and holds(optax.ScaleByLBFGSState):
        raise ValueError(
            "L-BFGS stalls at the boundary of a set, because projecting its step can turn it "
            "uphill. Use jaxagd.auto(), or drop the constraint."
        )
    if holds(optax.LookaheadState) and not isinstance(x0, optax.LookaheadParams):
        raise ValueError(
            "optax.lookahead keeps a pair of fast and slow parameters, but a problem has only one "
            "point. Write it as a jaxagd.algorithm whose state holds both."
        )
    if holds(optax.contrib.DifferentiallyPrivateAggregateState):
        raise ValueError(
            "This optimizer needs per-example gradients, and would take the first axis of a plain "
            "one for the batch. Use optax.sgd under jaxagd.noise.private, which clips each row."
        )


def _with_hidden_iterate_projected(geometry: Geometry, params: PyTree, new: Any, old: Any) -> tuple:
    """Schedule-free methods mix their parameters from an iterate z, which must stay in the set."""

    def projected(now: Any, before: Any) -> Any:
        nonlocal params
        if not _is_schedule_free(now):
            return now
        if not tree.same_structure(now.z, params):
            raise ValueError(
                "A schedule-free optimizer can keep to a set only if it holds all the parameters. "
                "Drop its mask, or the constraint."
            )
        z = jax.tree.map(tree.like, geometry.prox(now.z, 0.0), now.z)
        share = 1 - now.b1 * tree.ratio(before.weight_sum, now.weight_sum)  # of z in the parameters
        params = tree.add_scaled(params, share, tree.sub(z, now.z))
        return now._replace(z=z)

    new = jax.tree.map(projected, new, old, is_leaf=_is_schedule_free)
    return params, new


def _is_schedule_free(state: Any) -> bool:
    return isinstance(state, optax.contrib.ScheduleFreeState)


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
    L-BFGS is refused on any set.

    An optimizer that asks for `value`, `value_fn`, `grad_fn` or `obj_fn` gets it on the batch of
    its gradient. Each evaluation of those functions counts as a gradient call.

    Args:
        transformation: The optimizer, with its learning rate. For one that draws random numbers,
            give a function from a key to the optimizer, and each run gets a key of its own.
        answer: `answer(opt_state, params)`, if the answer is not the parameters. For the optimizers
            of `jaxagd.optim` it is `eval_params`, unless you give another.

    >>> free = optax.contrib.schedule_free_sgd(0.2)
    >>> method = from_optax(free, answer=optax.contrib.schedule_free_eval_params)
    >>> round(float(ja.solve(ja.problems.cycle(10), method).value), 3)
    -0.45
    """
    answer = answer and checks.signature("answer", answer, "opt_state", "params")
    if hasattr(transformation, "update") or not callable(transformation):
        return FromOptax(*with_current_bindings(_checked("transformation", transformation), answer))
    if str(getattr(transformation, "__module__", "")).startswith("optax"):
        _checked("transformation", transformation)  # It was not called.
    checks.signature("transformation", transformation, "key")
    return FromOptax(*with_current_bindings(transformation, answer))


def _checked(name: str, transformation: Any) -> optax.GradientTransformationExtraArgs:
    if not all(callable(getattr(transformation, part, None)) for part in ("init", "update")):
        checks.instance(name, transformation, FromOptax, "optax.adam(1e-2)")
    parameters = inspect.signature(transformation.update).parameters.values()
    takes_more = any(each.kind is each.VAR_KEYWORD for each in parameters)  # as MultiSteps does
    pair = transformation if takes_more else optax.with_extra_args_support(transformation)
    return optax.GradientTransformationExtraArgs(pair.init, pair.update)  # It must be hashable.
