"""Keeping arrays on the devices where the user put them."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxagd._core import tree
from jaxagd._core.tracing.jax_internals import is_outside_transformations, trace_settings
from jaxagd._core.tree import PyTree

T = TypeVar("T")
_CAPACITY = 64


def cached_by_signature(function: Callable[..., T]) -> Callable[..., T]:
    """Caches function(tree, *hashables). JAX's own caches cost milliseconds to reach by `lower`."""
    results: dict[Any, T] = {}
    lock = threading.RLock()

    @functools.wraps(function)
    def cached(value: PyTree, *constants: Any) -> T:
        places = tuple(getattr(leaf, "sharding", None) for leaf in jax.tree.leaves(value))
        key = (tree.signature(value), places, constants, trace_settings())
        with lock:
            results[key] = results.pop(key) if key in results else function(value, *constants)
            if len(results) > _CAPACITY:
                del results[next(iter(results))]
            return results[key]

    return cached


def is_off_host(value: PyTree) -> bool:
    """Whether any array is traced, or lies where NumPy could only read a copy of it."""

    def is_away(leaf: Any) -> bool:
        if not isinstance(leaf, jax.Array):
            return False
        if tree.is_traced(leaf):
            return True
        first = jax.local_devices()[0]
        return first.platform != "cpu" or leaf.devices() != {first} or _has_mesh(leaf)

    return any(map(is_away, jax.tree.leaves(value)))


def _has_mesh(array: Any) -> bool:
    return not jax.typeof(array).sharding.mesh.empty


def beside(value: PyTree) -> Any:
    """The place for a small array that goes with these: whole, on each of their devices."""
    placed = (leaf.sharding for leaf in jax.tree.leaves(value) if getattr(leaf, "committed", False))
    target: Any = next(placed, None)
    return NamedSharding(target.mesh, PartitionSpec()) if hasattr(target, "mesh") else target


def beside_data(arguments: PyTree) -> PyTree:
    """The arguments of a compiled call, with the small ones sent to the devices of the data.

    `jit` would do that too, but implicitly, which `jax.transfer_guard` can forbid.
    """
    names = ("jax_transfer_guard_host_to_device", "jax_transfer_guard_device_to_device")
    is_guarded = any(getattr(jax.config, name) not in (None, "allow") for name in names)
    if not is_guarded or not is_outside_transformations():
        return arguments
    leaves, structure = jax.tree.flatten(arguments)
    target = beside(leaves)
    moved = (a if getattr(a, "committed", False) else jax.device_put(a, target) for a in leaves)
    return jax.tree.unflatten(structure, moved)


def _explicit_mesh(value: PyTree) -> Any:
    """The mesh over whose explicit axes some array is split, or None."""
    kinds = (jax.typeof(leaf) for leaf in jax.tree.leaves(value) if isinstance(leaf, jax.Array))
    return next((kind.sharding.mesh for kind in kinds if any(kind.sharding.spec)), None)


def with_automatic_sharding(function: Callable, *arguments: PyTree, like: PyTree = None) -> PyTree:
    """function(*arguments), for code that names no shardings. The compiler chooses them.

    Under explicit mesh axes, JAX refuses a sum or a lookup over a split axis unless it is told
    where the result goes. Here it goes to every device, or is split as `like` is.
    """
    mesh = _explicit_mesh(arguments)
    if mesh is None:
        return function(*arguments)
    specs = PartitionSpec() if like is None else jax.tree.map(_spec, like)
    axes = tuple(
        n
        for n, kind in zip(mesh.axis_names, mesh.axis_types, strict=True)
        if kind == AxisType.Explicit
    )
    wrapped = jax.sharding.auto_axes(function, axes=axes, out_sharding=specs)
    with jax.sharding.use_abstract_mesh(mesh):
        return (jax.jit(wrapped) if is_outside_transformations() else wrapped)(*arguments)


def _spec(leaf: Any) -> PartitionSpec:
    return jax.typeof(leaf).sharding.spec


def replicates_result(function: Callable) -> Callable:
    """`with_automatic_sharding`, for a function whose keyword arguments are static."""

    @functools.wraps(function)
    def wrapped(*arguments: PyTree, **options: Any) -> PyTree:
        return with_automatic_sharding(functools.partial(function, **options), *arguments)

    return wrapped


@contextlib.contextmanager
def outside_any_mesh() -> Iterator[None]:
    is_set = not jax.sharding.get_abstract_mesh().empty
    with jax.set_mesh(None) if is_set else contextlib.nullcontext():
        yield


def off_any_mesh(value: PyTree) -> PyTree:
    """With each array that lives on a mesh gathered on this process's first device."""

    def gathered(leaf: Any) -> Any:
        return jax.device_put(leaf, jax.local_devices()[0]) if isinstance(leaf, jax.Array) else leaf

    is_on_mesh = any(isinstance(a, jax.Array) and _has_mesh(a) for a in jax.tree.leaves(value))
    return jax.tree.map(gathered, value) if is_on_mesh else value


def on_host(value: Any) -> np.ndarray:
    """An explicit transfer, for a single number or flag."""
    return np.asarray(jax.device_get(value))
