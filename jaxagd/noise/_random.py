"""Random arrays that XLA can fuse into one vectorised loop.

`jax.random` runs Threefry's rounds as a loop over whole arrays on a CPU, which made drawing the
largest cost of a sweep. These draws use the same hash, unrolled. They are float32 whatever the
problem's dtype, so float32 and float64 runs see the same noise.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxagd._core.tree import PyTree, Scalar

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_SHUFFLE_ROUNDS = 24


def threefry(key: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011) of a two-word counter."""
    words = jax.random.key_data(key)
    schedule = (words[0], words[1], words[0] ^ words[1] ^ np.uint32(0x1BD11BDA))
    first, second = first + schedule[0], second + schedule[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            first = first + second
            second = first ^ ((second << rotation) | (second >> (32 - rotation)))
        first = first + schedule[group % 3]
        second = second + schedule[(group + 1) % 3] + np.uint32(group)
    return first, second


def fold_in(key: Array, index: Scalar) -> Array:
    """`jax.random.fold_in`, which compiles faster in this form."""
    words = threefry(key, jnp.uint32(0), jnp.asarray(index).astype(jnp.uint32))
    return jax.random.wrap_key_data(jnp.stack(words), impl="threefry2x32")


def _bits(key: Array, stream: int, size: int) -> Array:
    # Stream 0 belongs to fold_in.
    return jnp.bitwise_xor(*threefry(key, jnp.uint32(stream + 1), lax.iota(jnp.uint32, size)))


def _draw(key: Array, like: PyTree, transform: Callable[[Array], Array]) -> PyTree:
    def draw_leaf(stream: int, leaf: Array) -> Array:
        top_bits = lax.bitcast_convert_type(_bits(key, stream, leaf.size), jnp.int32) >> 8
        return transform((top_bits.astype(jnp.float32) + 0.5) * 2.0**-23).reshape(leaf.shape)

    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, [draw_leaf(*numbered) for numbered in enumerate(leaves)])


def uniform(key: Array, like: PyTree) -> PyTree:
    """Uniform on the open interval (−1, 1)."""
    return _draw(key, like, lambda u: u)


def normal(key: Array, like: PyTree) -> PyTree:
    """Standard normal, by inversion of 24 random bits: no draw exceeds 5.5."""
    return _draw(key, like, lambda u: math.sqrt(2) * lax.erf_inv(u))


def distinct_rows(key: Array, rows: int, batch_size: int) -> Array:
    """A sample without replacement, at a cost that does not depend on `rows`.

    It is the start of a swap-or-not shuffle (Hoang, Morris and Rogaway, 2012) of the rows.
    """
    offsets = _bits(key, 0, _SHUFFLE_ROUNDS + 1) % np.uint32(rows)
    salts = _bits(key, 1, _SHUFFLE_ROUNDS)

    def wrap(index: Array) -> Array:
        return jnp.where(index >= rows, index - np.uint32(rows), index)

    def swap_or_not(index: Array, round_: tuple[Array, Array]) -> tuple[Array, None]:
        offset, salt = round_
        partner = wrap(offset + np.uint32(rows) - index)
        coin = (jnp.maximum(index, partner) ^ salt) * np.uint32(0x9E3779B1)
        coin = (coin ^ (coin >> 15)) * np.uint32(0x85EBCA6B)
        return jnp.where(coin >> 31 == 1, partner, index), None

    # The random start makes every row equally likely, however good the shuffle.
    start = wrap(lax.iota(jnp.uint32, batch_size) + offsets[0])
    return lax.scan(swap_or_not, start, (offsets[1:], salts))[0]
