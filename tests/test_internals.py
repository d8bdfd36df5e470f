"""What `_core/internals.py` takes for granted of JAX. After an upgrade, mend these first."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT
from jax import lax

from jaxagd._core import internals
from jaxagd._core.internals import Program

ONE = np.float32(1)
# Each calls its function three times, in a construct whose jaxpr is taken apart and rebuilt.
CONSTRUCTS = {
    "jit": lambda f, x: jax.jit(lambda x: f(f(f(x))))(x),
    "remat": lambda f, x: jax.checkpoint(lambda x: f(f(f(x))))(x),
    "scan": lambda f, x: lax.scan(lambda c, r: (f(c) + 0 * r * x, r), x, jnp.ones(3, x.dtype))[0],
    "while": lambda f, x: lax.while_loop(
        lambda c: c[0] < 3 * x, lambda c: (c[0] + x, f(c[1])), (0 * x, x)
    )[1],
    "cond": lambda f, x: lax.cond(x > 0, lambda: f(f(f(x))), lambda: f(x)),
    "platform": lambda f, x: lax.platform_dependent(
        cpu=lambda: f(f(f(x))), default=lambda: f(f(f(x)))
    ),
    "vmap": lambda f, x: jax.vmap(f)(jnp.stack([x] * 3)).prod(),
}


def traced(name, factor):
    return Program.of(lambda x: CONSTRUCTS[name](lambda y: np.float32(factor) * y, x), ONE)[0]


@pytest.mark.parametrize("name", CONSTRUCTS)
def test_numbers_can_be_found_and_replaced_at_any_depth(name):
    first, second = traced(name, 2), traced(name, 5)
    assert first.outline is second.outline
    assert repr(first) == repr(traced(name, 2)) != repr(second)
    numbers = {place: second.number(place) for place in range(len(second.numbers))}
    assert (first((), ONE), first((), ONE, numbers)) == (8, 125)


@pytest.mark.parametrize("name", CONSTRUCTS)
def test_prices_add_up_at_any_depth(name):
    def function(x):
        return CONSTRUCTS[name](lambda y: internals.priced(2 * y, (1.0,)), x)

    value, counts = internals.counted(function, ONE)
    total = sum(internals.tally(function, ONE).fixed)
    assert (value, total + sum(price[0] * n for (price, _), n in counts.items())) == (8, 3)


def test_programs_differ_by_a_custom_derivative():
    def outline(slope):
        function = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda x, dx: (x[0], slope * dx[0]))
        return Program.of(function, ONE)[0].outline

    assert outline(2) is outline(2) is not outline(3)


def test_what_a_program_reads_holds_and_moves():
    table = np.ones(100, np.float32)
    program, constants = Program.of(lambda a, b: jnp.sum(b * table), ONE, ONE)
    assert (program.reads(), len(constants)) == ([False, True], 1)
    assert internals.traffic(lambda x, data: x * data, ONE, table) == (400, 400, 400)


def test_traces_and_settings_are_told_apart():
    outside, settings, seen = internals.current_trace(), internals.tracing_context(), []
    jax.jit(
        lambda: seen.extend([internals.current_trace(), internals.is_outside_transformations()])
    )()
    assert internals.is_outside_transformations()
    assert seen[0] != outside == internals.current_trace()
    assert seen[1] is False

    def concrete():
        with internals.outside_transformations():
            return float(jax.numpy.ones(2).sum())

    assert jax.jit(concrete)() == 2
    with jax.default_matmul_precision("highest"):
        assert internals.tracing_context() != settings


@pytest.mark.parametrize("options", [internals.QUICK, internals.HOT_LOOP, internals.ONE_CORE])
def test_the_compiler_knows_its_options(options):
    assert jax.jit(lambda x: x + 1, compiler_options=options)(1) == 2


def test_the_options_of_a_hot_loop_leave_arctan_right():
    x = np.linspace(0.1, 0.9, 1600, dtype=np.float32)
    found = jax.jit(jnp.arctan, compiler_options=internals.HOT_LOOP)(x)
    np.testing.assert_allclose(found, np.arctan(x), rtol=1e-6)


def test_no_other_module_uses_internals():
    pattern = r"jax\.(extend|_src|interpreters)|\.eqns|make_jaxpr|\"xla_"
    users = [
        p.name for p in ROOT.glob("jaxagd/**/*.py") if re.search(pattern, p.read_text("utf-8"))
    ]
    assert sorted(users) == ["internals.py", "stablehlo.py"]
    # The fused engine reads StableHLO, for which `jax.extend` is the public way.
    reader = (ROOT / "jaxagd/_fused/stablehlo.py").read_text("utf-8")
    assert set(re.findall(pattern, reader)) == {"extend"}


def test_only_the_fused_compiler_knows_of_llvm():
    users = {p for p in ROOT.glob("jaxagd/**/*.py") if "llvmlite" in p.read_text("utf-8")}
    assert {p.relative_to(ROOT).parts[1] for p in users} == {"_fused"}
