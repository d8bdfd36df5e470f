"""Random arrays that XLA can fuse into one vectorised loop.

A seed must give the same noise in every release, and stored checkpoints depend on that. The hash is
that of `jax.random`, but the counters, the normal quantile and the shuffle are not, so its
functions cannot stand in. Draws are float32 whatever the dtype, so both see the same noise.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxagd._core import tree
from jaxagd._core.threefry import threefry_primitive
from jaxagd._core.tree import PyTree, Scalar

_SHUFFLE_ROUNDS = 24
_VECTOR_LENGTH = 8
# A least-squares fit of √2·erfinv(u)/u in √(2 − log(1 − u²)) − 3, highest power first.
_QUANTILE_FIT = (
    -1.55731821e-04,
    -1.87634484e-04,
    1.24613983e-03,
    5.51709740e-04,
    -4.66751559e-03,
    3.15422813e-03,
    6.40102047e-03,
    -1.94481998e-02,
    2.72797424e-02,
    -1.58667615e-02,
    -3.23948324e-02,
    1.58875627e00,
    3.50692701e00,
)


@jax.jit
def _hashed(words: Array, first: Any, second: Any) -> tuple[Array, Array]:
    return tuple(threefry_primitive().bind(*tree.varying((words[0], words[1], first, second))))


def as_key(words: Any) -> Array:
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


@functools.cache
def key_type() -> jax.ShapeDtypeStruct:
    """Stands for a run's key while a function is traced."""
    return jax.ShapeDtypeStruct((), jax.eval_shape(as_key, np.zeros(2, np.uint32)).dtype)


def fold_in(key: Array, index: Scalar) -> Array:
    """`jax.random.fold_in`, which runs faster in this form."""
    counter = jnp.asarray(index).astype(jnp.uint32)
    return as_key(jnp.stack(_hashed(jax.random.key_data(key), np.uint32(0), counter)))


def _bits(key: Array, stream: int, size: int, first: int = 0) -> Array:
    # Stream 0 belongs to fold_in.
    counter = (np.uint32(stream + 1), lax.iota(jnp.uint32, size) + np.uint32(first))
    return jnp.bitwise_xor(*_hashed(jax.random.key_data(key), *counter))


@jax.jit
def normal_quantile(u: Array) -> Array:
    """√2·erfinv(u) to 2e-6, without the branches that make `lax.erf_inv` twice as slow."""
    t = jnp.sqrt(2 - jnp.log((1 - u) * (1 + u))) - 3
    return u * functools.reduce(
        lambda total, term: total * t + term, _QUANTILE_FIT[1:], jnp.float32(_QUANTILE_FIT[0])
    )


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
    return _draw(key, like, normal_quantile)


def distinct_rows(key: Array, rows: int, batch_size: int) -> Array:
    """A sample without replacement, at a cost that does not depend on `rows`.

    It is the start of a swap-or-not shuffle (Hoang, Morris and Rogaway, 2012) of the rows.
    """
    offsets = _bits(key, 0, _SHUFFLE_ROUNDS, first=1) % np.uint32(rows)
    salts = _bits(key, 1, _SHUFFLE_ROUNDS)

    def one_round(index: Array, numbers: tuple[Array, Array]) -> tuple[Array, None]:
        return _swap_or_not(index, *numbers, rows), None

    # The random start makes every row equally likely, however good the shuffle.
    start = _wrapped(lax.iota(jnp.uint32, batch_size) + _bits(key, 0, 1) % np.uint32(rows), rows)
    return _rounds(one_round, start, (offsets, salts), True)


def rows_with_replacement(key: Array, rows: int, batch_size: int) -> Array:
    """The remainder of one word favours low rows by rows/2³². A sum of two has the square."""
    first, second = (_bits(key, stream, batch_size) % np.uint32(rows) for stream in (0, 1))
    return _wrapped(first + second, rows)


def _rounds(one_round: Callable, start: Array, numbers: PyTree, is_elementwise: bool) -> Array:
    """On an accelerator each turn of a loop is a launch. On a CPU, a loop compiles sooner."""

    def on_cpu() -> Array:
        if len(start) >= _VECTOR_LENGTH or not is_elementwise:
            return lax.scan(one_round, start, numbers)[0]

        def apart(rows: list, numbers: PyTree) -> tuple[list, None]:
            """So that the compiler makes vectors along the runs and steps instead."""
            return [one_round(row, numbers)[0] for row in rows], None

        return jnp.stack(lax.scan(apart, list(start), numbers)[0])

    unrolled = functools.partial(lax.scan, one_round, start, numbers, unroll=True)
    return lax.platform_dependent(cpu=on_cpu, default=lambda: unrolled()[0])


def _wrapped(index: Array, rows: int) -> Array:
    return jnp.where(index >= rows, index - np.uint32(rows), index)


def _mixed(word: Array) -> Array:
    word = word * np.uint32(0x9E3779B1)
    return (word ^ (word >> 15)) * np.uint32(0x85EBCA6B)


def _swap_or_not(index: Array, offset: Array, salt: Array, rows: int) -> Array:
    partner = _wrapped(offset + np.uint32(rows) - index, rows)
    return jnp.where(_mixed(jnp.maximum(index, partner) ^ salt) >> 31 == 1, partner, index)


def rows_of_epochs(key: Array, call: Array, rows: int, batch_size: int, reshuffles: bool) -> Array:
    """Batch number `call` from shuffles of the rows laid end to end, with no shuffle stored."""
    epoch, first = _divided_product(call.astype(jnp.uint32), batch_size, rows)
    places = first + lax.iota(jnp.uint32, batch_size)
    epochs = (epoch + (places >= rows) if rows % batch_size else epoch) * np.uint32(reshuffles)
    words = _hashed(jax.random.key_data(key), np.uint32(1), epochs)

    def offset(number: Array) -> Array:
        word = _mixed(words[0] + number * np.uint32(0x9E3779B9))
        return (word ^ (word >> 16)) % np.uint32(rows)

    def one_round(index: Array, number: Array) -> tuple[Array, None]:
        return _swap_or_not(index, offset(number), _mixed(words[1] + number), rows), None

    start = _wrapped(_wrapped(places, rows) + words[1] % np.uint32(rows), rows)
    return _rounds(one_round, start, lax.iota(jnp.uint32, _SHUFFLE_ROUNDS), not epochs.ndim)


def _divided_product(count: Array, factor: int, divisor: int) -> tuple[Array, Array]:
    """divmod(count·factor, divisor), though the product may not fit in 32 bits."""
    whole, part = jnp.divmod(count, np.uint32(divisor))
    if factor * divisor < 2**32:
        quotient, remainder = jnp.divmod(part * np.uint32(factor), np.uint32(divisor))
        return whole * np.uint32(factor) + quotient, remainder
    quotient = remainder = jnp.zeros_like(count)
    for bit in bin(factor)[2:]:
        quotient = 2 * quotient + (2 * remainder >= divisor)
        remainder = _wrapped(2 * remainder, divisor)
        if bit == "1":
            quotient += remainder + part >= divisor
            remainder = _wrapped(remainder + part, divisor)
    return whole * np.uint32(factor) + quotient, remainder


def poisson_rows(key: Array, rows: int, batch_size: int) -> tuple[Array, Array]:
    """Rows, and which of them count, so that each counts independently with chance batch/rows.

    That is a binomial number of distinct rows. Shapes are static, so there is room for the most
    that 24 random bits can ask for.
    """
    from scipy import special

    sizes = np.arange(min(rows, int(batch_size + 8 * batch_size**0.5 + 16)))
    chances = special.betainc(sizes + 1, rows - sizes, batch_size / rows)  # of more than each size
    chances = chances[chances > 2.0**-24].astype(np.float32)
    coin = jnp.abs(uniform(fold_in(key, 0), np.zeros(())))
    return distinct_rows(key, rows, len(chances)), coin < chances
