"""Tests that need two devices. test_devices.py runs them in a process that has those."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import as_on_an_accelerator, regression
from jax.sharding import AxisType
from kernels import on_a_gpu
from numpy.testing import assert_allclose
from test_contract import ENTRIES

import jaxagd as ja
from jaxagd._sweep import cuda_loop

X, Y = regression(0, rows=64, columns=4)
each_mesh = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])


def mesh(kind):
    return jax.set_mesh(jax.make_mesh((2,), ("data",), axis_types=(kind,)))


@pytest.mark.parametrize("name", ENTRIES)
def test_the_contract_holds_under_a_mesh(name):
    function = jax.jit(jax.value_and_grad(ENTRIES[name]))
    with mesh(AxisType.Explicit):
        value, slope = function(jnp.asarray(0.8))
        ahead, behind = (function(jnp.asarray(0.8 + h))[0] for h in (1e-5, -1e-5))
    assert float(slope) == pytest.approx(float(ahead - behind) / 2e-5, rel=1e-5)
    assert float(value) == pytest.approx(float(ahead + behind) / 2, rel=1e-7)


@each_mesh
@pytest.mark.parametrize("model", [ja.problems.least_squares, ja.problems.logistic])
def test_sharded_data_stays_on_its_devices(kind, model):
    targets = np.float64(Y > 0)
    expected = ja.solve(model(X, targets, ridge=0.1), tol=1e-12).x
    with mesh(kind):
        problem = model(*jax.device_put((X, targets), jax.P("data")), ridge=0.1)
        assert problem.args[0].addressable_shards[0].data.shape == (32, 4)
        fit = ja.solve(problem, tol=1e-12).x
    assert_allclose(fit, expected, atol=1e-5)


@each_mesh
def test_a_sweep_under_a_mesh(kind):
    def run():
        problem = ja.problems.least_squares(X, Y, geometry=ja.geometry.l1_ball(1))
        options = {"noise": ja.noise.minibatch, "noise_levels": [8], "runs": 3, "steps": 9}
        return ja.sweep(problem, {"": ja.agd_plus()}, **options).values

    with mesh(kind):
        inside = run()
    assert_allclose(inside, run())


@each_mesh
def test_the_fused_engine_deals_the_runs_to_both_gpus(kind, monkeypatch):
    def run():
        options = {"noise_levels": [0.01, 0.1], "runs": 5, "steps": 9, "engine": "fused"}
        return ja.sweep(ja.problems.cycle(6), {"": ja.agd_plus()}, **options).values

    expected, shards, advance = run(), set(), cuda_loop.CudaLoop.advance

    def watched(*arguments):
        progress, rows = advance(*arguments)
        shards.update((s.device, s.data.shape[:2]) for s in rows[0].value.addressable_shards)
        return progress, rows

    monkeypatch.setattr(cuda_loop.CudaLoop, "advance", watched)
    with mesh(kind), on_a_gpu():
        assert_allclose(run(), expected)
    assert shards == {(device, (3, 2)) for device in jax.devices()}


def test_vectorized_axes_and_runs_that_stop_on_both_devices():
    def setup(rate):
        def problem(key):
            centre = rate * jax.random.normal(key, (2,))
            return ja.Problem(lambda x: jnp.sum((x - centre) ** 2), np.ones(2))

        parts = problem, ja.from_optax(optax.sgd(rate)), ja.noise.gaussian(0.1), 30
        return ja.Experiment(*parts, stop=lambda state, _: state.y[0] < 0.3)

    plain, vectorized = (
        ja.study(setup, {"rate": [0.05, 0.1]}, runs=5, **options).data.to_dataarray()
        for options in ({"engine": "fused"}, {"engine": "xla", "vectorize": "rate"})
    )
    assert_allclose(vectorized, plain, atol=1e-7)


def test_a_large_model_on_both_devices():
    def run():
        problem = ja.Problem(lambda x: jnp.sum((x - 1) ** 2), np.zeros(20_000), smoothness=4)
        options = {"noise_levels": [0.1], "runs": 3, "steps": 60, "record": [1, 2, 3, 4, 50]}
        return ja.sweep(problem, {"": ja.gd()}, **options).values

    expected = run()
    with as_on_an_accelerator():
        assert_allclose(run(), expected)


@each_mesh
@pytest.mark.parametrize(
    "optimizer",
    [ja.optim.agd(0.1, geometry=ja.geometry.l1_ball(1)), ja.optim.auto(spectral=True)],
)
def test_optimizers_on_sharded_parameters(kind, optimizer):
    @jax.jit
    def step(params):
        updates, _ = optimizer.update(params + 1, optimizer.init(params), params)
        return optax.apply_updates(params, updates)

    with mesh(kind):
        sharded = step(jax.device_put(X[:4] / 99, jax.P("data")))
    assert_allclose(sharded, step(X[:4] / 99), atol=1e-12)


def test_warm_calls_move_nothing_to_or_from_the_host():
    second = jax.devices()[1]
    problem = ja.problems.logistic(*jax.device_put((X, np.sign(Y)), second), ridge=0.1)

    def calls():
        noisy = ja.simulate(problem, ja.agd(), noise=ja.noise.gaussian(0.1), steps=9)
        return ja.solve(problem, tol=1e-6).x, noisy.x

    first = calls()
    with jax.transfer_guard("disallow"):
        warm = calls()
    chex.assert_trees_all_equal(first, warm)
    assert [x.devices() for x in warm] == [{second}] * 2
