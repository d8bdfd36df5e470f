"""Runs that end by a rule of the user's."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray as xr
from helpers import ENGINES, as_on_an_accelerator, regression, slow_except, stepping

import jaxagd as ja
from jaxagd._sweep import chunks

BOWL = ja.Problem(lambda x: x**2 / 2, 1.0, optimal_value=0.0)
TABLE = ja.problems.least_squares(*regression(0, rows=49, columns=2))
SGD = ja.from_optax(optax.sgd(0.05))


def alone(*parts, stop, steps=100, **options):
    experiment = ja.Experiment(*parts, steps=steps, stop=stop)
    return ja.study(lambda: experiment, {}, **{"runs": 2} | options)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_hitting_time_is_exact_whatever_is_recorded(engine):
    """x is (1 − rate)^k. The least rate does not get there, and 40 steps are too few for more."""

    def setup(rate, steps):
        method = ja.from_optax(optax.sgd(rate))
        return ja.Experiment(BOWL, method, steps=steps, stop=lambda state, _: state.y <= 1e-3)

    rates = np.array([1e-4, 0.003, 0.1, 0.5])
    study = ja.study(
        setup, {"rate": rates, "steps": [40, 5000]}, runs=1, record=[20], engine=engine
    )
    hits = xr.DataArray(np.ceil(np.log(1e-3) / np.log(1 - rates)), {"rate": rates})
    data = study.data.isel(run=0, drop=True)
    xr.testing.assert_equal(data.stopped_at, hits.where(hits <= data.steps))
    taken = np.minimum(hits, data.step).where(data.value.notnull()).transpose(*data.value.dims)
    np.testing.assert_allclose(data.value, ((1 - data.rate) ** (2 * taken) / 2))
    np.testing.assert_array_equal(data.gradient_calls, taken)
    np.testing.assert_array_equal(study.cost_to(5e-7)[..., 0], data.stopped_at.fillna(np.inf))
    early = study.until(step=20).data.stopped_at.isel(run=0, drop=True)
    xr.testing.assert_equal(early, data.stopped_at.where(data.stopped_at <= 20))


def renewing(state, oracle):
    renews = jax.random.uniform(oracle.key) < 0.2
    slope = oracle.cond(renews, lambda: oracle.exact_gradient(state[0]), lambda: state[1])
    return state[0] - 0.05 * (slope + oracle.gradient(state[0])), slope


METHODS = {
    "optax": SGD,
    "built in": ja.agd_plus(restarts=1),
    "self-tuning": ja.auto(),
    "random cost": stepping(renewing, lambda x, _: (x, 0 * x), lambda state: state[0]),
}


@pytest.mark.parametrize("engine", slow_except([*ENGINES, "accelerator"], "fused"))
@pytest.mark.parametrize("name", slow_except(METHODS, "random cost"))
@pytest.mark.exhaustive
def test_a_stopped_run_is_the_whole_run_cut_short(name, engine):
    parts = TABLE, METHODS[name], ja.noise.minibatch(7)
    options = {"runs": 5, "record": "all", "observe": lambda s, _: {"last": jax.tree.leaves(s)[-1]}}
    whole = alone(*parts, stop=None, **options).data
    options["stop"] = lambda _, cost: (cost.passes >= 6) & (cost.gradient_calls > 3)
    if engine == "accelerator":
        with as_on_an_accelerator():
            found = alone(*parts, **options).data
    else:
        found = alone(*parts, engine=engine, **options).data
    ends = whole.step.where(whole.passes >= 6 - 1e-9).min("step")
    np.testing.assert_array_equal(found.stopped_at, ends)
    expected = whole.sel(step=np.minimum(ends, whole.step).astype(int))
    for variable in whole.data_vars:
        np.testing.assert_allclose(found[variable], expected[variable], atol=1e-9)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("batch", "limit", "step"), [(1, 1, 49), (1, 3, 147), (7, 60, 420)])
@pytest.mark.parametrize("is_wide", slow_except([False, True], False))
def test_whole_passes_are_not_missed_by_rounding(batch, limit, step, engine, is_wide):
    """49 × (1/49) is below 1 in floating point."""

    def setup(test):
        stop = lambda _, cost: test(cost.passes, limit)  # noqa: E731
        return ja.Experiment(table, SGD, ja.noise.minibatch(batch), 500, stop)

    with jax.enable_x64(is_wide):
        table = ja.problems.least_squares(*regression(0, rows=49, columns=2))
        axes = {"test": [jnp.greater_equal, jnp.greater]}
        found = ja.study(setup, axes, runs=1, record=[], engine=engine).data.stopped_at
    assert found.values.tolist() == [[step], [step + 1]]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_batch_ends_once_all_its_runs_have_stopped(engine, monkeypatch):
    starts, call = [], chunks.Chunk._call
    monkeypatch.setattr(chunks.Chunk, "_call", lambda *a: starts.append(a[1]) or call(*a))
    parts = BOWL, SGD, ja.noise.gaussian(0.1)
    study = alone(*parts, stop=lambda s, _: s.y < 0, steps=2 * 10**9, runs=9, engine=engine)
    assert max(starts) < 10**8
    assert 20 < study.data.stopped_at.min() < study.data.stopped_at.max() < 2000
    xr.testing.assert_equal(study.final.passes.drop_vars("step"), study.data.stopped_at)
    assert study.final.step.min() == 2 * 10**9
    assert not study.data.diverged.any()


@pytest.mark.parametrize("noise", ["gaussian", "unknown"])
def test_a_run_is_judged_as_if_it_had_ended_where_it_stopped(noise):
    """The last rate overflows long before the horizon, but it is stopped before that."""

    def setup(rate):
        def step(x, oracle):
            shake = jax.random.normal(oracle.key) / 100 if noise == "unknown" else 0
            return x - rate * oracle.gradient(x) + shake

        parts = BOWL, stepping(step), ja.noise.gaussian(0.01)
        return ja.Experiment(*parts, steps=10**6, stop=lambda _, cost: cost.step >= 100)

    data = ja.study(setup, {"rate": [0.5, 2.1, 3.0]}, runs=4).data
    assert np.isfinite(data.value).all()
    assert data.diverged.sum("run").values.tolist() == [0, 4, 4]
    assert data.diverged_at.max() <= 100


def test_a_checkpoint_keeps_the_steps_and_knows_the_rule():
    options = {"checkpoint": "kept", "steps": 30}
    first = alone(BOWL, SGD, stop=lambda _, cost: cost.step == 9, **options)
    again = alone(BOWL, SGD, stop=lambda _, cost: cost.step == 9, **options)
    assert again.settings["engine"] is None
    again.save("study.nc")
    xr.testing.assert_equal(ja.load("study.nc").data, first.data)
    for other in (lambda _, cost: cost.step == 8, None):
        with pytest.raises(ValueError, match="rule that stops it"):
            alone(BOWL, SGD, stop=other, **options)


@pytest.mark.parametrize(
    ("stop", "message"),
    [
        (60, "stop must be a function"),
        (lambda cost: True, r"function of \(state, cost\)"),
        (lambda _, cost: cost.passes, "must return a flag"),
        (lambda _, cost: None, "must return a flag"),
        (lambda state, _: state.y > jnp.zeros(2), r"one flag.*\.all\(\)"),
        (lambda _, cost: cost.step > 1 and cost.step < 9, "Combine its tests with &"),
        (lambda _, cost: cost.passes > 1, "cost.passes, which is unknown"),
    ],
)
def test_bad_rules(stop, message):
    with pytest.raises((TypeError, ValueError), match=message):
        alone(BOWL, SGD, ja.noise.oracle(lambda key, x: x), stop=stop)
