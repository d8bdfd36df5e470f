"""The compiler's own exp, log and the rest, against NumPy in a wider type."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from kernels import TARGETS, compiled
from numpy.testing import assert_array_equal

# With the most units in the last place by which each may be off.
FUNCTIONS = {"exp": 2, "expm1": 3, "log": 2, "log1p": 2, "tanh": 4, "sin": 3, "cos": 3}
EDGES = [0, 1, 2, 0.5, 3, np.inf, np.nan]


def numbers(dtype):
    """Of every size and sign, and many where the functions bend, overflow or change method."""
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    sizes = [
        2 ** rng.uniform(info.minexp, info.maxexp - 0.01, 20_000),
        2 ** rng.uniform(-8, 22, 20_000),
        rng.uniform(0, 2, 20_000),
        np.log(info.max) + rng.uniform(-3, 3, 2000),
        [*EDGES, info.max, info.tiny],
    ]
    return np.concatenate([sign * np.asarray(size, dtype) for size in sizes for sign in (1, -1)])


def assert_within(units, found, exact):
    info = np.finfo(found.dtype)
    rounded = exact.astype(found.dtype)
    is_normal = np.isfinite(rounded) & (abs(exact) >= 2 * info.tiny)
    error = (
        abs(found - exact)[is_normal]
        / np.spacing(np.minimum(abs(rounded), info.max / 2))[is_normal]
    )
    assert error.max() <= units
    is_edge = ~np.isfinite(rounded) | (exact == 0)
    assert_array_equal(found[is_edge], rounded[is_edge])
    assert_array_equal(np.signbit(found[exact == 0]), np.signbit(exact[exact == 0]))
    assert (abs(found[~is_normal & ~is_edge]) <= 2 * info.tiny).all()


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@np.errstate(all="ignore")
def test_each_is_good_to_a_few_units_over_the_whole_range(dtype, target):
    def every(x):
        return {name: getattr(jnp, name)(x) for name in FUNCTIONS}

    x = numbers(dtype)
    for name, found in compiled(every, x, target=TARGETS[target]).items():
        assert_within(FUNCTIONS[name], found, getattr(np, name)(x.astype(np.longdouble)))


@np.errstate(all="ignore")
def test_powers():
    rng, edges = np.random.default_rng(0), np.float32([*EDGES, *np.negative(EDGES), -0.0])
    x = np.float32([*2 ** rng.uniform(-30, 30, 9000), *np.repeat(edges, len(edges))])
    y = np.float32([*rng.normal(0, 3, 9000), *np.tile(edges, len(edges))])
    assert_within(1, compiled(jnp.power, x, y), np.float64(x) ** np.float64(y))


@pytest.mark.parametrize("target", TARGETS)
def test_what_a_cpu_would_trap_on_has_the_results_of_xla(target):
    def dangerous(x, y, z):
        shifts = lax.shift_left(x, y), lax.shift_right_arithmetic(x, y)
        return lax.div(x, y), lax.rem(x, y), shifts, z.astype(np.int32), x[y], x.at[y].add(1)

    edges = np.int32([0, 1, -1, 31, 32, 100, -(2**31), 2**31 - 1])
    x, y = np.repeat(edges, len(edges)), np.tile(edges, len(edges))
    z = np.float32([np.nan, np.inf, -np.inf, 2**31, -(2.0**40), 0.9])
    found = compiled(dangerous, x, y, z, target=TARGETS[target])
    jax.tree.map(assert_array_equal, found, jax.jit(dangerous)(x, y, z))


@pytest.mark.parametrize("target", TARGETS)
def test_a_long_sum_loses_little_to_rounding(target):
    x = np.full(3_000_000, 0.1, np.float32)
    found = compiled(jnp.sum, x, target=TARGETS[target])
    assert found == pytest.approx(np.float64(x).sum(), rel=1e-5)


@pytest.mark.parametrize("count", [129, 8193, 131_073, 2**19 + 1, 2**23 + 77])
def test_a_sum_in_blocks_takes_each_term_once(count):
    x = np.random.default_rng(count).integers(1, 99, count, np.int32)
    assert compiled(jnp.sum, x) == x.sum()


def test_the_callers_subnormal_numbers_survive_a_call():
    compiled(jnp.exp, np.float32(1))
    assert np.finfo(np.float32).tiny * np.float32(0.5) > 0


def test_a_reduction_of_one_term_stays_apart_from_a_longer_one():
    def both(x):
        return lax.reduce(x[..., None], np.float32(2), lax.mul, [2]), x.sum(1)

    x = np.arange(15, dtype=np.float32).reshape(3, 5)
    jax.tree.map(assert_array_equal, compiled(both, x), (2 * x, x.sum(1)))


def test_one_instruction_can_give_a_signed_and_an_unsigned_number():
    def both(x):
        return x.astype(np.int32) < 1, x.astype(np.uint32) < 1

    x = np.int8([-1, 0, 1])
    jax.tree.map(assert_array_equal, compiled(both, x), both(x))
