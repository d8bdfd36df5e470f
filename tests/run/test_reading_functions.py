"""What runs is what the user's functions said when they were given, and nothing else is kept."""

import functools
import gc
import itertools
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import ENGINES, slow_except, stepping
from numpy.testing import assert_allclose, assert_array_equal

import jaxagd as ja

RATES = [0.1, 0.2, 0.5]
CONFIG = {"rate": 0.0}


def bowl(start=1.0):
    return ja.Problem(lambda x: x**2 / 2, start, smoothness=1, optimal_value=0.0)


def sgd(rate):
    return ja.from_optax(optax.sgd(rate))


def configured_step(x, oracle):
    return x - CONFIG["rate"] * oracle.gradient(x)


def configured_turn(x, _):
    return x - CONFIG["rate"] * x, None


def with_numpy(key):
    return bowl(1 - CONFIG["rate"] + 0 * float(jax.random.uniform(key)))


def reassigned(problem=bowl()):  # noqa: B008
    problem.x0 = jnp.asarray(1 - CONFIG["rate"])
    return problem


SHARED = stepping(configured_step)
SCANNING = stepping(lambda x, _: jax.lax.scan(configured_turn, x, length=1)[0])
ORACLE = ja.noise.oracle(lambda key, x: CONFIG["rate"] * x)
STATEFUL = ja.noise.stateful(lambda key, x: CONFIG["rate"], lambda key, rate, x: (rate * x, rate))
# Each takes x from 1 to 1 − rate in one step.
READERS = {
    "step": lambda: (bowl(), stepping(configured_step)),
    "one algorithm for all": lambda: (bowl(), SHARED),
    "the body of a scan": lambda: (bowl(), SCANNING),
    "schedule": lambda: (bowl(), sgd(lambda count: CONFIG["rate"])),
    "oracle": lambda: (bowl(), ja.gd(), ORACLE),
    "stateful": lambda: (bowl(), sgd(1.0), STATEFUL),
    "problem that ignores its key": lambda: (lambda key: bowl(1 - CONFIG["rate"]), sgd(0.0)),
    "problem from NumPy": lambda: (with_numpy, sgd(0.0)),
    "problem that is assigned to": lambda: (reassigned(), sgd(0.0)),
}


@pytest.mark.parametrize("engine", slow_except(ENGINES, "fused"))
@pytest.mark.parametrize("reader", READERS)
def test_an_experiment_is_what_its_functions_said_when_setup_returned(reader, engine):
    def setup(rate):
        CONFIG["rate"] = rate
        return ja.Experiment(*READERS[reader](), steps=1)

    def observe(state, problem):
        return {"seen": CONFIG["rate"]}

    final = ja.study(setup, {"rate": RATES}, runs=2, observe=observe, engine=engine).final
    assert_allclose(final.value.T, [(1 - np.array(RATES)) ** 2 / 2] * 2)
    assert_allclose(final.seen.T, [RATES] * 2)


def test_a_sweeps_factories_may_set_what_their_results_read():
    def method(rate):
        CONFIG["rate"] = rate
        return SHARED

    def noise(level):
        CONFIG["rate"] = level
        return ORACLE

    expected, options = (1 - np.array(RATES)) ** 2 / 2, {"runs": 1, "steps": 1}
    by_grid = ja.sweep(bowl(), {"": ja.grid(method, rate=RATES)}, noise=None, **options)
    by_level = ja.sweep(bowl(), {"": ja.gd()}, noise=noise, noise_levels=RATES, **options)
    assert_allclose([by_grid.values.ravel(), by_level.values.ravel()], [expected] * 2)


def test_an_attribute_of_a_function_is_read_when_it_is_traced():
    def scaled(x):
        return scaled.by * x

    method = stepping(lambda x, _: scaled(x))
    for scaled.by in RATES:
        assert ja.solve(bowl(), method, steps=1).x == scaled.by
        assert ja.Problem(scaled, 1.0).value(1.0) == scaled.by


NOTEBOOK = """
def move(x, depth=2):
    return move(x, depth - 1) if depth else x - rate * x

def through_a_default(x, _, helper=move):
    return helper(x)

partly = functools.partial(move, depth=1)
methods = []
for rate in RATES:
    methods.append({})
rate = 9
"""


@pytest.mark.parametrize(
    "method",
    [
        "stepping(lambda x, _: move(x))",
        "stepping(through_a_default)",
        "stepping(lambda x, _: partly(x))",
        "stepping(jax.checkpoint(lambda x, _: move(x), static_argnums=1))",
        "stepping(lambda x, _: [move(each) for each in [x]][0])",
        "ja.from_optax(optax.chain(optax.clip(9), optax.sgd(lambda count: rate)))",
        "ja.from_optax(lambda key: optax.sgd(rate))",
        "ja.from_optax(optax.sgd(0.0), answer=lambda state, x: move(x))",
    ],
)
def test_methods_built_in_a_loop_keep_their_own_names(method):
    exec(NOTEBOOK.format(method), names := dict(globals()))
    found = [ja.solve(bowl(), each, steps=1).x for each in names["methods"]]
    assert_allclose(found, 1 - np.array(RATES))


def test_a_closures_variable_is_kept_through_a_helper():
    def move(x):
        return x - rate * x

    methods = []
    for rate in RATES:  # noqa: B007
        methods.append(stepping(lambda x, _: move(x)))
    assert_allclose([ja.solve(bowl(), m, steps=1).x for m in methods], 1 - np.array(RATES))


def test_later_names_are_found_assigned_ones_are_shared_and_unused_ones_are_freed():
    cell = """
unused, table = np.ones(9), None

def fill():
    global table
    table = 0.25

def step(x, _):
    fill()
    return later(x) * table

method = stepping(step)

def later(x):
    return x / 2
"""
    exec(cell, names := dict(globals()))
    assert ja.solve(bowl(), names["method"], steps=1).x == names["table"] / 2 == 0.125
    watched = weakref.ref(names.pop("unused"))
    gc.collect()
    assert watched() is None


def first(x, _):
    return x


def same(x):
    return x


def test_an_algorithm_still_pickles_by_its_functions_names():
    CONFIG["rate"] = 0.5
    method = ja.algorithm(first, functools.partial(configured_step), answer=same)
    assert ja.solve(bowl(), pickle.loads(pickle.dumps(method)), steps=1).x == 0.5


@pytest.mark.parametrize("uses_key", [False, True])
def test_a_problem_function_with_a_state_gives_every_experiment_the_same_problems(uses_key):
    counter = itertools.count(1)

    def drawn(key):
        zero = 0 * jax.random.uniform(key) if uses_key else 0
        return bowl(next(counter) + zero)

    def setup(rate):
        return ja.Experiment(drawn, sgd(rate), steps=1)

    starts = np.sqrt(2 * ja.study(setup, {"rate": [0.0, 2.0]}, runs=4).final.value.values)
    assert_array_equal(starts[0], starts[1])
    assert len(set(starts[0])) == 4
    assert uses_key or starts[0].tolist() == [1, 2, 3, 4]


def centred(centre, start=0.0):
    return ja.Problem(lambda x, c: (x - c) ** 2 / 2, start, args=(centre,))


@pytest.mark.parametrize("convert", [float, jnp.asarray])
def test_problems_with_no_known_optimum_share_their_lowest_value(convert):
    def setup(rate):
        def drawn(key):
            return centred(convert(jax.random.normal(key)), start=5 + rate)

        return ja.Experiment(drawn, sgd(rate), steps=5)

    study = ja.study(setup, {"rate": [0.001, 0.1, 0.9, 1.8]}, runs=4)
    assert_allclose(study.final.gap, study.final.value - study.final.value.sel(rate=0.9))
    assert study.best("rate").data.rate == 0.9


@pytest.mark.parametrize("tuned", [ja.tune, lambda *a, **k: ja.study(*a[:2], **k).best(a[2])])
def test_a_problem_that_changes_along_the_tuned_axis_is_not_its_own_baseline(tuned):
    def setup(rate):
        return ja.Experiment(lambda key: centred(1 + rate / 1e3), sgd(rate), steps=5)

    with pytest.warns(UserWarning, match="no common baseline"):
        assert tuned(setup, {"rate": [0.001, 0.9, 1.8]}, "rate", runs=2).data.rate == 0.9
