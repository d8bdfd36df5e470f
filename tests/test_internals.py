"""What `_core/tracing` takes for granted of JAX. After an upgrade, mend these first."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT
from jax import lax

from jaxagd._core import xla_options
from jaxagd._core.tracing import jax_internals, tally
from jaxagd._core.tracing.marks import Mark, marked
from jaxagd._core.tracing.program import Program
from jaxagd._core.tracing.traffic import traffic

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
    assert first.structure is second.structure
    assert first.summary == traced(name, 2).summary != second.summary
    numbers = {index: second.number(index) for index in range(len(second.numbers))}
    assert (first((), ONE), first((), ONE, numbers)) == (8, 125)


@pytest.mark.parametrize("name", CONSTRUCTS)
def test_prices_add_up_at_any_depth(name):
    def function(x):
        return CONSTRUCTS[name](lambda y: marked(2 * y, Mark((1.0,))), x)

    value, counts = tally.counted(function, ONE)
    total = sum(tally.tally(function, ONE).fixed)
    assert (value, total + sum(price[0] * n for (price, _), n in counts.items())) == (8, 3)


def test_the_values_inside_nested_vmaps_can_be_read():
    table, found = np.arange(24.0).reshape(2, 3, 4), {}

    def outer(rows):
        def inner(row):
            values, dims = jax_internals.unmapped(row)
            order = [dims[jax_internals.vmap_level(each)] for each in (rows, row)]
            found.update(values=values, order=order)

        jax.vmap(inner)(rows)

    jax.vmap(outer, 2)(table)
    assert found["order"] == [2, 0]
    np.testing.assert_array_equal(found["values"], table)


def test_a_tracer_of_vmap_can_take_methods_and_compute_outside_a_later_trace():
    class Doubling:
        __slots__ = ()

        def double(self):
            with jax_internals.at_level_of(self):
                return 2 * self

    def within(number):
        doubling = jax_internals.with_methods(number, Doubling)
        jax.make_jaxpr(lambda: found.append(jax_internals.unmapped(doubling.double())[0]))()
        return jax.jit(jnp.square)(doubling)

    found = []
    assert jax.vmap(within)(jnp.arange(3)).tolist() == [0, 1, 4]
    assert found[0].tolist() == [0, 2, 4]


def test_programs_differ_by_a_custom_derivative():
    def structure(slope):
        function = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda x, dx: (x[0], slope * dx[0]))
        return Program.of(function, ONE)[0].structure

    assert structure(2) is structure(2) is not structure(3)


def test_what_a_program_reads_holds_and_moves():
    table = np.ones(100, np.float32)
    program, constants = Program.of(lambda a, b: jnp.sum(b * table), ONE, ONE)
    assert (program.reads(), len(constants)) == ([False, True], 1)
    assert traffic(lambda x, data: x * data, ONE, table) == (400, 400, 400, 0)
    assert traffic(lambda x: lax.fori_loop(0, 9, lambda _, x: -x, x), table).repeated == 8 * 400


def test_traces_and_settings_are_told_apart():
    outside, settings, seen = jax_internals.current_trace(), jax_internals.trace_settings(), []
    jax.jit(
        lambda: seen.extend(
            [jax_internals.current_trace(), jax_internals.is_outside_transformations()]
        )
    )()
    assert jax_internals.is_outside_transformations()
    assert seen[0] != outside == jax_internals.current_trace()
    assert seen[1] is False

    def concrete():
        with jax_internals.outside_transformations():
            return float(jax.numpy.ones(2).sum())

    assert jax.jit(concrete)() == 2
    with jax.default_matmul_precision("highest"):
        assert jax_internals.trace_settings() != settings


@pytest.mark.parametrize("options", [xla_options.QUICK, xla_options.HOT_LOOP, xla_options.ONE_CORE])
def test_the_compiler_knows_its_options(options):
    assert jax.jit(lambda x: x + 1, compiler_options=options)(1) == 2


def test_the_options_of_a_hot_loop_leave_arctan_right():
    x = np.linspace(0.1, 0.9, 1600, dtype=np.float32)
    found = jax.jit(jnp.arctan, compiler_options=xla_options.HOT_LOOP)(x)
    np.testing.assert_allclose(found, np.arctan(x), rtol=1e-6)


def modules_with(pattern):
    paths = ROOT.glob("jaxagd/**/*.py")
    found = (p for p in paths if re.search(pattern, p.read_text("utf-8")))
    return sorted(p.relative_to(ROOT / "jaxagd").as_posix() for p in found)


def test_no_other_module_uses_internals():
    assert modules_with(r"jax\.(_src|interpreters)") == ["_core/tracing/jax_internals.py"]
    # The fused engine reads StableHLO, for which `jax.extend` is the public way.
    assert modules_with(r"jax\.extend") == ["_core/tracing/jax_internals.py", "_fused/stablehlo.py"]
    assert modules_with('"xla_') == ["_core/xla_options.py"]
    assert all(name.startswith("_core/tracing/") for name in modules_with(r"\.eqns|make_jaxpr"))


def test_one_module_uses_what_earlier_releases_need():
    users = modules_with(r"import _released|jaxagd\._released")
    assert [name for name in users if not name.startswith("_released/")] == ["_run/bind.py"]


WITH_BROKEN_INTERNALS = """
import sys, jax, jax.numpy as jnp, optax

for name in ("jax.extend", "jax.interpreters", "jax._src.config"):
    sys.modules.update({known: None for known in (name, *sys.modules) if known.startswith(name)})
del jax.core.eval_context
import jaxagd as ja

box = ja.geometry.from_projection(lambda x: jnp.clip(x, -9, 9))
for optimizer in ja.optim.auto(), ja.optim.agd_plus(0.5, weights=lambda k: k / 2, geometry=box):
    x = jnp.ones(2)
    state, update = optimizer.init(x), jax.jit(optimizer.update)
    for _ in range(300):
        change, state = update(x - 3, state, x)
        x = optax.apply_updates(x, change)
    assert abs(x - 3).max() < 0.1, x
try:
    ja.simulate(ja.problems.cycle(), ja.gd())
except ImportError:
    print("simulate needs them")
"""


def test_the_import_and_the_optimizers_survive_a_break_in_jax():
    command = [sys.executable, "-c", WITH_BROKEN_INTERNALS]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.stdout == "simulate needs them\n", done.stderr


def test_only_the_fused_compiler_knows_of_llvm():
    users = {p for p in ROOT.glob("jaxagd/**/*.py") if "llvmlite" in p.read_text("utf-8")}
    assert {p.relative_to(ROOT).parts[1] for p in users} == {"_fused"}
