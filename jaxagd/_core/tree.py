"""Pytree arithmetic in which each leaf keeps its dtype, whatever the dtype of the scalars."""

import functools
import hashlib
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxagd._core.node import is_opaque

PyTree: TypeAlias = Any
Scalar: TypeAlias = Array | float


def like(scalar: ArrayLike, leaf: Array) -> Array:
    return jnp.asarray(scalar).astype(jnp.result_type(leaf))


def dtype(tree: PyTree) -> np.dtype:
    """The dtype of scalars that go with `tree`: its widest, and at least float32."""
    leaves = jax.tree.leaves(tree)
    wide = any(jnp.result_type(leaf) == np.float64 for leaf in leaves)
    return np.dtype(np.float64 if wide else np.float32)


def size(tree: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def bytes_of(tree: PyTree) -> int:
    """Its leaves may be shapes."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "shape"))
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)


class Digests:
    """`digest`, computed once for an array that comes many times."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[str, Any]] = {}

    def __call__(self, array: Any) -> str:
        if id(array) not in self._known:
            self._known[id(array)] = digest(array), array  # Holding it keeps its id its own.
        return self._known[id(array)][0]


def same_structure(left: PyTree, right: PyTree) -> bool:
    return len({jax.tree.structure(left), jax.tree.structure(right)}) == 1


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def without_key_type(leaf: Any) -> Any:
    """A key's words, or any other leaf as it is."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf


def signature(tree: PyTree) -> Hashable:
    """Equal for trees that can be stacked, and that one compiled program serves.

    A user's function is part of the structure, as the program that it traces.
    """
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(_type, leaves))


def _type(leaf: Any) -> tuple:
    if isinstance(leaf, (np.ndarray, np.generic)):  # `typeof` takes ten times as long.
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype)
    kind = jax.typeof(leaf)
    return kind.shape, kind.dtype


def digest(*arrays: Any) -> str:
    total = hashlib.sha256()
    for array in arrays:
        array = without_key_type(array)
        total.update(str(np.shape(array)).encode() + np.ascontiguousarray(array).tobytes())
    return total.hexdigest()


def with_leaves(tree: PyTree, replacements: Mapping[int, Any]) -> PyTree:
    """The tree with the leaves at these places replaced."""
    if not replacements:
        return tree
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [replacements.get(*pair) for pair in enumerate(leaves)])


def zeros_like(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)


def scale(factor: ArrayLike, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: like(factor, leaf) * leaf, tree)


def shift(tree: PyTree, offset: ArrayLike) -> PyTree:
    return jax.tree.map(lambda leaf: leaf + like(offset, leaf), tree)


def sub(left: PyTree, right: PyTree) -> PyTree:
    return jax.tree.map(jnp.subtract, left, right)


def add_scaled(tree: PyTree, factor: ArrayLike, other: PyTree) -> PyTree:
    """tree + factor·other."""
    return jax.tree.map(lambda a, b: a + like(factor, a) * b.astype(a.dtype), tree, other)


def mix(start: PyTree, end: PyTree, share: ArrayLike) -> PyTree:
    """(1 − share)·start + share·end, in the form that does not round 1 − share."""
    return add_scaled(start, share, sub(end, start))


def where(condition: ArrayLike, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def total(term: Callable[..., Array], *trees: PyTree) -> Array:
    """The sum of `term` over all entries."""
    kind = dtype(trees[0])
    terms = jax.tree.leaves(jax.tree.map(term, *trees))
    sums = [jnp.sum(leaf, dtype=kind) for leaf in terms]
    return functools.reduce(jnp.add, sums) if sums else jnp.zeros((), kind)


def largest(tree: PyTree) -> Array:
    kind = dtype(tree)
    maxima = [jnp.max(leaf, initial=-jnp.inf).astype(kind) for leaf in jax.tree.leaves(tree)]
    return functools.reduce(jnp.maximum, maxima) if maxima else jnp.asarray(-jnp.inf, kind)


def inner(left: Array, right: Array) -> Array:
    """`dot` of two arrays. On a CPU it reads each once, where a sum of products stores them."""
    if any(jax.typeof(left).sharding.spec):
        return jnp.sum(left * right)
    return jnp.vdot(left, right, precision=jax.lax.Precision.HIGHEST)


def dot(left: PyTree, right: PyTree) -> Array:
    return total(jnp.multiply, left, right)


def squared_norm(tree: PyTree) -> Array:
    return total(jnp.square, tree)


def l1_norm(tree: PyTree) -> Array:
    return total(jnp.abs, tree)


def max_norm(tree: PyTree) -> Array:
    return largest(jax.tree.map(jnp.abs, tree))


def ratio(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """numerator / denominator, and 0 where the denominator is 0."""
    vanishes = jnp.equal(denominator, 0)
    return jnp.where(vanishes, 0, numerator / jnp.where(vanishes, 1, denominator))


def root(square: ArrayLike) -> Array:
    """The square root, with a derivative of 0 at 0, where the true one would spread NaN."""
    vanishes = jnp.equal(square, 0)
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, square)))


def spread(value: PyTree, tree: PyTree) -> PyTree:
    """`value` (one array for every leaf, or a pytree like `tree`) in the shapes of `tree`."""

    def fill(part: ArrayLike, subtree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(like(part, leaf), leaf.shape), subtree)

    return jax.tree.map(fill, value, tree) if jax.tree.leaves(tree) else tree


def cast_numbers(tree: PyTree, kind: np.dtype) -> PyTree:
    """Every leaf as an array of one dtype, so that 1, 1.0 and np.float64(1) share a program."""

    def cast(leaf: Any) -> Any:
        if is_opaque(leaf):
            return leaf
        return leaf.astype(kind) if isinstance(leaf, jax.Array) else np.asarray(leaf, kind)

    return jax.tree.map(cast, tree, is_leaf=is_opaque)


def varying(tree: PyTree, *sources: PyTree) -> PyTree:
    """Inside `shard_map`, a loop's first carry must vary over every axis that its last will."""

    def axes_of(leaf: Array) -> frozenset:
        return jax.typeof(leaf).manual_axis_type.varying

    axes = frozenset().union(*map(axes_of, jax.tree.leaves((tree, sources))))
    if not axes:
        return tree
    return jax.tree.map(lambda a: jax.lax.pcast(a, tuple(axes - axes_of(a)), to="varying"), tree)
