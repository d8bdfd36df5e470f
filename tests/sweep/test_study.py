"""Studies against single runs and closed forms, and what they refuse."""

import concurrent.futures
import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray as xr
from helpers import as_on_an_accelerator, compilations, regression, stepping
from numpy.testing import assert_allclose

import jaxagd as ja
from jaxagd._sweep import chunks, tune

X, Y = regression(0)
SQUARES = ja.problems.least_squares(X, Y)
LONG_DELAY = ja.noise.delayed(2 * 10**9)
AXES = {"rate": [0.01, 0.1], "centre": [1.0, 2.0], "std": [0.1, 0.3], "steps": [5, 12]}


def setup(rate=0.1, centre=1.0, std=0.1, steps=5):
    problem = ja.Problem(lambda x: jnp.sum((x - centre) ** 2), jnp.zeros(3), smoothness=2)
    method = ja.from_optax(optax.sgd(optax.linear_schedule(rate, 0.0, steps)))
    return ja.Experiment(problem, method, ja.noise.gaussian(std), steps)


def answer(state, _):
    return {"x": state.y}


@pytest.fixture(scope="module")
def whole():
    return ja.study(setup, AXES, runs=3, observe=answer)


def test_each_cell_is_the_run_that_simulate_makes(whole):
    for at in (
        {"rate": 0.1, "centre": 2.0, "std": 0.1, "steps": 12},
        {n: v[0] for n, v in AXES.items()},
    ):
        one = setup(**at)
        run = ja.simulate(one.problem, one.method, noise=one.noise, steps=one.steps, run=2)
        cell = whole.data.sel(at | {"run": 2}).dropna("step")
        assert cell.step.values.tolist() == run.steps.tolist()
        assert_allclose(cell.value, run.values, rtol=1e-6)
        assert_allclose(whole.final.sel(at | {"run": 2}).x, run.x, rtol=1e-6)
    assert (whole.final.step == whole.final.steps).all()


def test_an_unknown_optimum_is_the_lowest_value_on_the_same_problem(whole):
    lowest = whole.data.value.min(["rate", "std", "steps", "run", "step"])
    xr.testing.assert_allclose(whole.data.gap, whole.data.value - lowest)
    with pytest.warns(UserWarning, match=r"f\* is unknown"):
        whole.cost_to(1.0)


def test_experiments_that_differ_in_numbers_compile_as_one_does():
    def count(size, axes):
        def resized(**numbers):
            one = setup(**numbers)
            problem = ja.Problem(one.problem.fun, np.zeros(size), smoothness=2)
            return ja.Experiment(problem, one.method, one.noise, one.steps)

        with compilations() as events:
            ja.study(resized, axes, runs=2)
        return len(events)

    assert 0 < count(7, AXES) <= count(8, {})


@pytest.mark.slow
def test_the_accelerators_plan_gives_the_same_study(whole):
    with as_on_an_accelerator():
        other = ja.study(setup, AXES, runs=3, observe=answer)
    xr.testing.assert_allclose(other.data, whole.data, rtol=1e-6, atol=1e-7)


def test_labels_combinations_left_out_and_a_problem_for_each_run():
    def drawn(key):
        centre = jax.random.normal(key)
        return ja.Problem(lambda x: (x - centre) ** 2 / 2 + centre, 0.0, optimal_value=centre)

    def chosen(make, rate):
        return None if rate is None else ja.Experiment(drawn, ja.from_optax(make(rate)), steps=1)

    data = ja.study(chosen, {"make": {"SGD": optax.sgd}, "rate": [0.5, 1.0, None]}, runs=4).final
    assert (data.make.values.tolist(), data.rate.values.tolist()) == (["SGD"], ["0.5", "1", "None"])
    assert_allclose(data.gap[0, 0], data.value[0, 1] ** 2 / 8)
    assert_allclose(data.gap[0, 1], 0, atol=1e-15)
    assert data.value[0, 2].isnull().all()
    assert not data.diverged.any()


def wide(size):
    return ja.Experiment(ja.problems.cycle(size), ja.gd(), steps=2)


@pytest.mark.parametrize(
    ("message", "changes"),
    [
        ("'rate' is empty", {"axes": {"rate": []}}),
        ("repeats the value 1", {"axes": {"rate": [1, 2, 1.0]}}),
        ("NaN", {"axes": {"rate": [np.nan]}}),
        ("no order", {"axes": {"rate": {0.1, 0.2}}}),
        ("list of values", {"axes": {"rate": 0.1}}),
        ("cannot be named 'gap'", {"axes": {"gap": [1]}}),
        ("'rate' names both", {"observe": lambda state, _: {"rate": state.y}}),
        ("dict of arrays", {"observe": lambda state, _: state.y}),
        (r"failed for \(std=-1\).*std", {"axes": {"std": [1, -1]}}),
        ("Experiment", {"setup": lambda rate: ja.gd()}),
        ("None for every", {"setup": lambda rate: None}),
        (r"'x' has the shape \(3,\)", {"setup": wide, "axes": {"size": [3, 4]}, "observe": answer}),
        ("memory", {"axes": dict.fromkeys("abc", range(10_000))}),
        ("memory", {"runs": 10**9, "record": "all", "axes": {"steps": [10**6]}}),
    ],
)
def test_mistakes_in_a_study_are_named(message, changes):
    with pytest.raises((TypeError, ValueError), match=message):
        ja.study(**{"setup": setup, "axes": {"rate": [0.1]}} | changes)


@pytest.fixture
def computed(monkeypatch):
    """The runs that are computed, of all experiments."""
    found, original = [], chunks.Chunk.run

    def counting(chunk, controls):
        found.append(chunk.steps_between(0, 1))
        return original(chunk, controls)

    monkeypatch.setattr(chunks.Chunk, "run", counting)
    return found


def test_a_checkpoint_grows_along_every_axis(whole, computed):
    ja.study(
        setup, {n: v[1:] for n, v in reversed(AXES.items())}, runs=2, observe=answer, checkpoint="c"
    )
    grown = ja.study(setup, AXES, runs=3, observe=answer, checkpoint="c")
    xr.testing.assert_allclose(grown.data, whole.data, rtol=1e-6, atol=1e-7)
    assert sum(computed) == 16 * 3


def test_an_edit_is_refused_unless_it_is_called_harmless():
    def run(edit, **options):
        return ja.study(
            lambda rate: setup(rate, 1 + edit), {"rate": [0.1]}, checkpoint="c", **options
        )

    first = run(0)
    with pytest.raises(ValueError, match=r"objective.*\(rate=0.1\).*trust_checkpoint"):
        run(1e-12)
    assert run(1e-12, trust_checkpoint=True).data.equals(first.data)
    assert run(1e-12).data.equals(first.data)


def test_concurrent_writers_keep_their_own_runs():
    def run(rates, directory):
        return ja.study(setup, {"rate": rates}, runs=2, checkpoint=directory).data.value

    rates = [0.01, 0.02, 0.03, 0.04]
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda rate: run([rate], "c"), rates))
    assert_allclose(run(rates, "c"), run(rates, None), rtol=1e-6)


def test_importing_loads_no_xarray():
    code = "import sys, jaxagd; print({'xarray', 'pandas', 'matplotlib'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def batched(rate, batch):
    return ja.Experiment(SQUARES, ja.from_optax(optax.sgd(rate)), ja.noise.minibatch(batch), 60)


GRID = {"rate": np.geomspace(1e-4, 3, 16), "batch": [8]}


@pytest.mark.parametrize("by", ["gap", lambda study: study.cost_to(0.3).mean("batch")])
def test_tune_gives_what_best_does_with_about_half_of_the_runs(by, computed, monkeypatch):
    monkeypatch.setattr(tune, "_CALLS_IN_A_COMPILE", 0)
    tuned = ja.tune(batched, GRID, "rate", by, runs=64, checkpoint="c")
    assert sum(computed) == 16 * 32 + 32
    computed.clear()
    assert ja.tune(batched, GRID, "rate", by, runs=64, checkpoint="c").data.equals(tuned.data)
    assert computed == []
    full = ja.study(batched, GRID, runs=64)
    xr.testing.assert_allclose(tuned.data, full.best("rate", by(full) if callable(by) else by).data)


def test_a_rate_that_diverges_now_and_then_does_not_win_by_luck():
    def risky(rate):
        def step(x, oracle):
            is_unlucky = jax.random.uniform(oracle.key) < 0.1 * (rate > 0.35)
            return jnp.where(is_unlucky, jnp.nan, x - rate * x)

        method = stepping(step)
        return ja.Experiment(ja.Problem(jnp.square, 1.0, optimal_value=0), method, steps=1)

    axes = {"rate": np.arange(1, 10) / 10}
    assert not ja.study(risky, axes, runs=2).data.diverged.any()
    assert ja.tune(risky, axes, "rate", runs=100).data.rate == 0.3
    with pytest.warns(UserWarning, match="edge"):
        assert ja.tune(risky, axes, "rate", statistic="median", runs=100).data.rate == 0.9


def test_tune_keeps_a_setting_that_is_worse_in_most_runs_but_better_in_the_mean():
    def clipped(clip):
        def step(x, oracle):
            return jnp.minimum(100.0 * (jax.random.uniform(oracle.key) < 0.05), clip) + 1 / clip

        method = stepping(step)
        return ja.Experiment(ja.Problem(jnp.square, 1.0, optimal_value=0), method, steps=1)

    assert (
        ja.tune(clipped, {"clip": [0.1, 2, 100, 200, 300, 400]}, "clip", runs=200).data["clip"] == 2
    )


def test_a_short_tune_compiles_no_more_than_the_grid():
    ja.study(batched, GRID, runs=7)
    with compilations() as events:
        assert ja.tune(batched, GRID, "rate", runs=7).data.sizes["run"] == 4
    assert events == []


def hoarding():
    return ja.algorithm(lambda x, _: jnp.zeros((10**7, 10**7)), lambda s, _: s, answer=jnp.sum)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("may never end", lambda: ja.study(setup, {"rate": itertools.count()})),
        ("may never end", lambda: ja.grid(ja.agd_plus, restarts=itertools.repeat(1))),
        ("memory", lambda: ja.solve(SQUARES, hoarding())),
        ("memory", lambda: ja.study(lambda: ja.Experiment(SQUARES, hoarding()), {})),
        ("memory", lambda: ja.simulate(ja.problems.cycle(10**4), ja.gd(), noise=LONG_DELAY)),
        ("from 1 to 5", lambda: ja.study(setup, {}, record=range(1, 2 * 10**9))),
        ("memory", lambda: ja.sweep(SQUARES, {"": ja.gd()}, steps=2e9, record=range(1, 2 * 10**9))),
    ],
)
def test_what_cannot_fit_is_refused_before_it_is_built(message, call):
    with pytest.raises(ValueError, match=message):
        call()


def test_under_xla_a_step_that_is_a_long_loop_gets_short_calls(monkeypatch):
    def epoch(x, oracle):
        return jax.lax.fori_loop(0, 10**7, lambda _, z: z - 1e-9 * oracle.exact_gradient(z), x)

    def interrupted(self, done, length):
        raise InterruptedError(length)

    monkeypatch.setattr(chunks.Chunk, "_call", interrupted)
    method = stepping(epoch)
    with pytest.raises(InterruptedError) as caught:
        ja.study(lambda: ja.Experiment(SQUARES, method), {}, engine="xla")
    assert caught.value.args[0] <= 2


def test_each_loss_on_one_table_has_its_own_optimum():
    X = np.random.default_rng(0).normal(size=(30, 2))
    y = np.float64(X[:, 0] > X[:, 1] ** 2)

    def smooth_distance(width):
        return ja.problems.linear_model(X, y, lambda p, t: jnp.hypot(width, p - t), curvature=9)

    problems = [smooth_distance(0.5), smooth_distance(2.0)]
    problems += [ja.problems.least_squares(X, y), ja.problems.logistic(X, y)]
    problems += [ja.problems.cycle(4), ja.problems.cycle(6)]
    axes = {"problem": dict(enumerate(problems))}
    final = ja.study(lambda problem: ja.Experiment(problem, ja.gd(), steps=1), axes, runs=1).final
    optima = (final.value - final.gap).values.ravel()
    np.testing.assert_allclose(optima, [problem.optimal_value for problem in problems])
