"""The vectorized axes of a study, as traced numbers whose values are known.

`setup` runs under an eager `vmap` for each of these axes. What does not depend on them stays
concrete, and what does is computed only along the axes on which it depends. Together the axes
span a grid, whose cells are experiments.
"""

import contextlib
import contextvars
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxagd._core import tree
from jaxagd._core.tracing import jax_internals
from jaxagd._core.tree import PyTree

T = TypeVar("T")


@dataclasses.dataclass
class Scope:
    numbers: list  # the traced number of each axis
    selected: np.ndarray  # over the grid: the experiments that the present trace is right for
    results: dict = dataclasses.field(default_factory=dict)  # of `computed_once`


_scope: contextvars.ContextVar[Scope | None] = contextvars.ContextVar("scope", default=None)


@contextlib.contextmanager
def within_scope(scope: Scope | None) -> Iterator[None]:
    """None hides the axes, as a study must if the `setup` of another has called it."""
    token = _scope.set(scope)
    try:
        yield
    finally:
        _scope.reset(token)


def call(function: Callable[[Scope], T], axes: Sequence[np.ndarray]) -> T:
    """The function's result, in which no traced number may be left for later use."""
    results: list[T] = []

    def within(*numbers: jax.Array) -> None:
        if len(numbers) < len(axes):
            jax.vmap(lambda number: within(*numbers, number))(arrays[len(numbers)])
            return
        scope = Scope(list(numbers), np.ones([len(axis) for axis in axes], bool))
        with within_scope(scope):
            results.append(function(scope))

    # The user's functions, which a trace keeps, still hold the traced numbers afterwards.
    with jax_internals.outside_transformations(), jax.check_tracer_leaks(False):
        arrays = list(map(_weakly_typed, axes))
        within()
    return results[0]


def _weakly_typed(values: np.ndarray) -> jax.Array:
    """As a Python number is, so that it takes the dtype of any array that it meets."""
    zero = values.dtype.type(0).item()
    return _filled(zero, values.astype(jnp.result_type(zero)))


@jax.jit
def _filled(zero: jax.Array, values: jax.Array) -> jax.Array:
    return jnp.broadcast_to(zero, values.shape).at[:].set(values)


def on_grid(leaf: Any) -> Any:
    """Its values, with a leading dimension for each axis, of length 1 if it does not vary there.

    None if it is traced by anything else.
    """
    scope = _scope.get()
    levels = [jax_internals.vmap_level(number) for number in scope.numbers] if scope else []
    values, dims = jax_internals.unmapped(leaf)
    if tree.is_traced(values) or not dims.keys() <= set(levels):
        return None
    values = values if tree.is_key(values) else np.asarray(values)
    mapped = [dims[level] for level in levels if level in dims]
    own = [dim for dim in range(values.ndim) if dim not in mapped]
    lengths = [values.shape[dims[level]] if level in dims else 1 for level in levels]
    return values.transpose(mapped + own).reshape((*lengths, *np.shape(leaf)))


def computed_once(function: Callable, *arguments: Any) -> Any:
    """Its result for arguments that are vectorized or hashable.

    That is vectorized also within a function that is being traced, and is the same object when
    the function is traced again.
    """
    scope = _scope.get()
    assert scope is not None
    key = function, *((id(x),) if is_vectorized(x) else x for x in arguments)
    if key not in scope.results:
        with jax_internals.at_level_of(scope.numbers[-1]):
            scope.results[key] = function(*arguments), arguments  # which keeps their ids in use
    return scope.results[key][0]


def rank() -> int:
    """The number of those leading dimensions."""
    return len(scope.numbers) if (scope := _scope.get()) else 0


def selected_cells() -> np.ndarray:
    """The numbers of the grid's cells for which the present trace is right."""
    return np.flatnonzero(scope.selected if (scope := _scope.get()) else True)


def is_vectorized(leaf: Any) -> bool:
    """Whether it is traced, and only by the axes."""
    is_traced = isinstance(leaf, jax.core.Tracer)
    return is_traced and _scope.get() is not None and on_grid(leaf) is not None


def is_known(value: PyTree) -> bool:
    """Whether every leaf is concrete or vectorized."""
    return all(not tree.is_traced(leaf) or is_vectorized(leaf) for leaf in jax.tree.leaves(value))


def holds(test: Callable[..., Any], *values: Any) -> bool:
    """Whether a NumPy test is true of every entry of these values, which must be known.

    If it fails in only some experiments, the present trace goes on for those alone. So Python may
    branch on the answer, and the others are traced afterwards.
    """
    scope = _scope.get()
    if scope is None or not tree.is_traced(values):
        return bool(np.all(test(*jax.device_get(values))))
    axes, own = rank(), max(map(np.ndim, values))
    arrays = (
        np.expand_dims(on_grid(value), tuple(range(axes, axes + own - np.ndim(value))))
        for value in values
    )
    passes = np.all(test(*arrays), tuple(range(axes, axes + own)))
    if passes.all() or not (failing := scope.selected & ~passes).any():
        return True
    scope.selected = failing
    return False


@dataclasses.dataclass(frozen=True, eq=False)
class PerExperiment:
    """What is left of a vectorized leaf once the traced numbers are gone."""

    values: Any  # from `on_grid`
    grid: tuple[int, ...]

    def at(self, experiments: np.ndarray, *rest: np.ndarray) -> Any:
        """[experiment, ...]. Experiments are numbered through one grid after another."""
        cells = np.unravel_index(experiments % math.prod(self.grid), self.grid)
        pairs = zip(cells, self.values.shape, strict=False)
        return self.values[*(cell * (length > 1) for cell, length in pairs), *rest]


def separated(value: PyTree) -> tuple[PyTree, dict[int, PerExperiment]]:
    """The tree with zeros for its vectorized leaves, and those leaves by their indices."""
    if (scope := _scope.get()) is None:
        return value, {}
    leaves = {i: leaf for i, leaf in enumerate(jax.tree.leaves(value)) if is_vectorized(leaf)}
    zeros = {
        index: (jnp if tree.is_key(leaf) else np).zeros(leaf.shape, leaf.dtype)
        for index, leaf in leaves.items()
    }
    grid = scope.selected.shape
    varying = {index: PerExperiment(on_grid(leaf), grid) for index, leaf in leaves.items()}
    return tree.with_leaves(value, zeros), varying
