"""Noise that remembers, against its closed forms."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import regression
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

import jaxagd as ja
from jaxagd import noise

RUNS = 4000
FLAT = ja.Problem(lambda x: 0 * x.sum(), jnp.zeros(2), smoothness=1)
# Each row's gradient is its own unit vector, so a batch's gradient lists its rows.
ROWS = ja.Problem(lambda x, E: jnp.mean(E @ x), jnp.zeros(7), args=(np.eye(6, 7),), smoothness=1)


class Heard(NamedTuple):
    y: Any
    gradient: Any


class Listener(ja.Method):
    """It queries x0, x0 + pace, x0 + 2·pace, …, and keeps the last gradient."""

    pace: float

    def init(self, x0, setting):
        return Heard(x0, x0)

    def query(self, state, setting, phase):
        return state.y

    def update(self, state, x, gradient, setting, phase):
        return Heard(x + self.pace, gradient)


class Prober(Listener):
    needs_variance, trusts_variance = True, False


def gradients(problem, model, steps, method=None):
    """[run, step, coordinate]"""
    stepper = ja.stepper(problem, method or Listener(0.0), noise=model)

    def step(state, _):
        state = stepper.step(state)[0]
        return state, state.inner.method.gradient

    def run(number):
        return jax.lax.scan(step, stepper.init(run=number), length=steps)[1]

    return np.asarray(jax.jit(jax.vmap(run))(jnp.arange(RUNS)))


def assert_moments(drawn, mean, covariance):
    """Over the steps of one coordinate, to five standard errors."""
    error = 5 * (np.max(covariance) / RUNS) ** 0.5
    assert_allclose(drawn.mean(0), mean, atol=error)
    assert_allclose(np.cov(drawn.T), covariance, atol=error * (2 * np.max(covariance)) ** 0.5)


@pytest.mark.parametrize(("ma", "ar"), [((1,), 0.9), ((1, -1), 0), ((1, 0.5, -0.2), -0.5)])
def test_correlated_noise_is_a_filter_of_gaussian_noise(ma, ar):
    model = noise.correlated(2.0, ma=ma, ar=ar)
    drawn, white = gradients(FLAT, model, 8), gradients(FLAT, noise.gaussian(2.0), 8)
    assert_allclose(drawn, signal.lfilter(ma, [1, -ar], white, axis=1), atol=1e-6)
    response = 2 * signal.lfilter(ma, [1, -ar], np.eye(8), axis=0)
    assert_moments(drawn[..., 0], 0, response @ response.T)
    assert_allclose(
        [model.variance(FLAT, k) for k in (1, 2, 8)], 2 * (response**2).sum(1)[[0, 1, 7]]
    )


@pytest.mark.parametrize("sampling", ["independent", "reshuffle", "shuffle_once", "poisson"])
def test_how_often_a_row_is_taken(sampling):
    taken = 2 * gradients(ROWS, noise.minibatch(2, sampling), 6)[..., :6]
    within_epoch = np.eye(3) / 3 - 1 / 9
    covariance = {
        "reshuffle": np.kron(np.eye(2), within_epoch),
        "shuffle_once": np.kron(np.ones((2, 2)), within_epoch),
    }.get(sampling, 2 / 9 * np.eye(6))
    assert_moments(taken[..., 0], 1 / 3, covariance)
    sizes = taken.sum(-1)
    assert sizes.var() == pytest.approx(6 * 2 / 9 * (sampling == "poisson"), abs=0.05)
    if "shuffle" in sampling:
        assert_allclose(taken[:, 3:].sum(1), 1)


def test_probes_leave_an_epoch_whole_and_batches_may_straddle_two():
    taken = 4 * gradients(ROWS, noise.minibatch(4, "reshuffle"), 3, Prober(0.0))
    assert_allclose(taken[..., :6].sum(1), 2)


def test_private_noise_is_correlated_and_its_rows_are_clipped():
    model = noise.private(3.0, clip_norm=0.5, batch_size=2, sampling="reshuffle", ma=(1, -0.5))
    drawn = gradients(ROWS, model, 3)
    response = 0.75 * (np.eye(3) - 0.5 * np.eye(3, k=-1))
    assert_moments(drawn[..., 6], 0, response @ response.T)
    assert drawn[..., :6].mean() == pytest.approx(0.5 / 6, abs=0.01)


@pytest.mark.parametrize("method", [ja.auto(), ja.agd_plus(2)])
def test_a_private_run_touches_the_data_once_a_step(method):
    problem = ja.Problem(
        lambda w, X, y: jnp.mean((X @ w - y) ** 2), jnp.zeros(6), args=regression(0)
    )
    solution = ja.solve(problem, method, noise=noise.private(0.1, batch_size=10), steps=200)
    assert solution.gradient_calls == 200
    assert solution.value < problem.value(problem.x0) / 2


def test_delays():
    bowl = ja.Problem(lambda x: x @ x / 2, jnp.zeros(1), smoothness=1)
    fixed = gradients(bowl, noise.delayed(2), 6, Listener(1.0))
    assert_array_equal(fixed[0, :, 0], [0, 0, 0, 1, 2, 3])
    model = noise.delayed(3, random=True, noise=noise.gaussian(0.5))
    varying = gradients(bowl, model, 8, Listener(1.0))[:, 3:, 0]
    assert_moments(varying, np.arange(3, 8) - 1.5, (15 / 12 + 0.25) * np.eye(5))


def test_spsa_is_unbiased_on_a_quadratic():
    slope = np.array([1.0, -2, 3])
    problem = ja.Problem(lambda x: slope @ x + x @ x, jnp.zeros(3), smoothness=2)
    drawn = gradients(problem, noise.spsa(0.5, value_std=1.0), 4)
    assert_moments(drawn[..., 0], 1, (4 + 9 + 2) * np.eye(4))


@pytest.mark.slow
def test_spsa_needs_no_derivative():
    def black_box(x):
        return jax.pure_callback(lambda x: np.sum((x - 1) ** 2), x[0], x, vmap_method="sequential")

    solution = ja.solve(ja.Problem(black_box, jnp.zeros(2)), noise=noise.spsa(0.1), steps=200)
    assert_allclose(solution.x, 1, atol=1e-3)


def test_a_users_state_is_carried_and_probes_leave_it_alone():
    def walk(key, position, x):
        position += jax.random.normal(key, x.shape)
        return position, position

    model = noise.stateful(lambda key, x0: jax.random.normal(key, x0.shape), walk)
    times = np.arange(2, 7)
    assert_moments(
        gradients(FLAT, model, 5, Prober(0.0))[..., 0], 0, np.minimum.outer(times, times)
    )


@pytest.mark.parametrize("degrees", [1.0, 1.5])
def test_tails_of_infinite_variance(degrees):
    drawn = gradients(FLAT, noise.heavy_tailed(degrees=degrees, scale=2.0), 2)
    assert stats.kstest(drawn.ravel(), stats.t(degrees, scale=2).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_costs():
    problem, sgd = ja.problems.least_squares(*regression(0)), ja.from_optax(optax.sgd(0.01))
    models = [noise.minibatch(3, "poisson"), noise.delayed(1, noise=noise.minibatch(6))]
    entries = {str(i): (sgd, model) for i, model in enumerate([*models, noise.spsa(0.1)])}
    result = ja.sweep(problem, entries, runs=1, steps=10)
    assert_allclose(result.passes[:, 0, -1], [1, 2, 20])
    assert_allclose(result.gradient_calls[:, 0, -1], 10)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: noise.minibatch(2, "shuffle"), "reshuffle.*shuffle_once"),
        (lambda: noise.private(1, sampling="poisson"), "needs a batch_size"),
        (lambda: noise.correlated(1, ar=np.nan), "from -1 to 1"),
        (lambda: noise.correlated(1, ma=[]), "at least one number"),
        (lambda: noise.delayed(-1), "delay"),
        (lambda: noise.spsa(0), "radius"),
        (lambda: noise.heavy_tailed(1, degrees=2), "scale="),
        (lambda: noise.stateful(lambda x0: 0.0, lambda k, s, x: (x, s)), r"key, x0"),
        (lambda: noise.stateful(lambda k, x0: 0.0, lambda k, x: x), r"key, state, x"),
        (lambda: noise.stateful(lambda k, x0: 0.0, lambda k, s, x: x), "a pair"),
        (lambda: noise.stateful(lambda k, x0: 0, lambda k, s, x: (x, x[0])), "from 0.0"),
    ],
)
def test_refusals(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ja.simulate(FLAT, ja.gd(), noise=make())
