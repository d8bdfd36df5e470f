"""A cache for work that depends on the shapes of a pytree, not on its values."""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")
_CAPACITY = 64
_TRACING_OPTIONS = ("jax_enable_x64", "jax_default_matmul_precision", "jax_default_device")


def cached_by_shape(function: Callable[..., T]) -> Callable[..., T]:
    """Caches function(tree, *hashables). JAX's own caches cost milliseconds to reach by `lower`."""
    results: dict[Any, T] = {}
    lock = threading.RLock()

    @functools.wraps(function)
    def cached(tree: Any, *constants: Any) -> T:
        leaves, structure = jax.tree.flatten(tree)
        types = tuple((jax.typeof(leaf), getattr(leaf, "sharding", None)) for leaf in leaves)
        key = (
            structure,
            types,
            constants,
            jax.sharding.get_abstract_mesh(),
            *(getattr(jax.config, name) for name in _TRACING_OPTIONS),
        )
        with lock:
            results[key] = results.pop(key) if key in results else function(tree, *constants)
            if len(results) > _CAPACITY:
                del results[next(iter(results))]
            return results[key]

    return cached
