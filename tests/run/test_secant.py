"""The step size of unconstrained linear models, which judges each move by the next gradient."""

import jax
import numpy as np
import pytest
from helpers import quick, seeds
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model

import jaxagd as ja

ROWS = 40


def treacherous(seed):
    """Separable but for one row, with heavy tails, so the curvature changes fast along a step."""
    rng = np.random.default_rng(seed)
    X = rng.standard_t(1.5, size=(ROWS, 50)) * (rng.random((ROWS, 50)) < 0.2)
    y = X @ rng.normal(size=50) > 0
    return X, y ^ (np.arange(ROWS) == 0)


@quick
@given(seeds)
def test_no_budget_ends_above_the_start_or_off_its_history(seed):
    problem = ja.problems.logistic(*treacherous(seed), ridge=1e-6)
    history = ja.solve(problem, steps=12, history=True).history
    assert np.all(history <= np.log(2) + 1e-14)
    ends = [ja.solve(problem, steps=steps).value for steps in range(1, 13)]
    assert_allclose(ends, history, rtol=1e-6)


def test_a_tolerance_costs_no_gradient_and_holds_at_the_answer():
    X, y = treacherous(0)
    problem = ja.problems.logistic(X, y, ridge=1 / ROWS)
    solution = ja.solve(problem, tol=1e-14)
    peer = linear_model.LogisticRegression(solver="newton-cholesky", fit_intercept=False, tol=1e-13)
    assert_allclose(solution.x, peer.fit(X, y).coef_[0], atol=1e-6)
    assert solution.certificate <= 1e-14
    assert (solution.status, solution.gradient_calls) == (ja.Status.CONVERGED, solution.steps)


@pytest.mark.slow
def test_a_run_in_a_batch_stops_where_it_would_alone():
    X, y = treacherous(1)

    def fit(ridge):
        return ja.solve(ja.problems.logistic(X[:, :5], y, ridge=ridge), tol=1e-8)

    ridges = np.array([1e-4, 1e-2, 10.0])
    batch, alone = jax.vmap(fit)(ridges), [fit(ridge) for ridge in ridges]
    assert_array_equal(batch.steps, [solution.steps for solution in alone])
    assert_allclose(batch.x, [solution.x for solution in alone], rtol=1e-9)
    assert len(set(batch.steps.tolist())) == 3
