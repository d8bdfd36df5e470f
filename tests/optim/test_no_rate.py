"""`optim.auto()`, with no learning rate."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import GEOMETRIES, regression, slow_except
from numpy.testing import assert_allclose

import jaxagd as ja

X, Y = regression(0, rows=200)


def train(optimizer, gradient, params, steps):
    def step(carry, k):
        updates, state = optimizer.update(gradient(carry[0], k), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), updates

    (params, state), updates = jax.lax.scan(
        step, (params, optimizer.init(params)), jnp.arange(steps)
    )
    return ja.optim.eval_params(state, params), updates


def test_raw_columns_at_any_scale_of_the_loss():
    raw = (X + 5) * [1, 100, 0.1, 1, 10, 1]
    targets, best = np.column_stack([Y, -Y]), np.linalg.lstsq(raw, Y)[1][0] / 200

    @jax.jit
    def fit(scale):
        def gradient(w, k):
            A, B = (jnp.asarray(part).reshape(10, 20, -1)[k % 10] for part in (raw, targets))
            return scale * A.T @ (A @ w - B)

        return train(ja.optim.auto(), gradient, jnp.zeros((6, 2)), 3000)

    for scale in (1e-4, 1e4):
        weights, updates = fit(scale)
        assert np.mean((raw @ weights - targets) ** 2) == pytest.approx(best, rel=0.03)
        assert np.all(np.any(updates != 0, axis=(1, 2)))


@pytest.mark.parametrize("multiplier", [0.02, optax.linear_schedule(0, 1, 10_000)])
def test_a_small_multiplier_or_a_long_warm_up_only_delays_the_start(multiplier):
    weights, _ = train(ja.optim.auto(multiplier=multiplier), lambda w, _: w - 3, jnp.zeros(2), 3000)
    assert_allclose(weights, 3, atol=0.01)


def test_it_is_the_method_that_solve_runs():
    problem = ja.problems.multinomial(X, Y.round() % 3)
    weights = train(ja.optim.auto(), lambda w, _: problem.gradient(w), problem.x0, 25)[0]
    assert_allclose(weights, ja.solve(problem, ja.adaptive(), steps=25).x, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("name", slow_except(["box", "simplex", "l1_penalty"], "simplex"))
def test_a_geometry_keeps_its_own_minimiser(name):
    geometry = GEOMETRIES[name][0]
    problem = ja.problems.least_squares(X, Y, geometry=geometry)
    weights = train(
        ja.optim.auto(geometry=geometry), lambda w, _: problem.gradient(w), problem.x0, 3000
    )[0]
    assert_allclose(weights, ja.solve(problem).x, atol=0.01)


def test_weight_decay_reaches_only_the_masked_leaves():
    start = {"a": jnp.ones(2), "b": [jnp.ones(2)], "c": jnp.zeros(2)}

    def decayed(mask):
        optimizer = ja.optim.auto(weight_decay=0.5, weight_decay_mask=mask)
        return train(
            optimizer, lambda p, _: {**jax.tree.map(jnp.zeros_like, p), "c": p["c"] - 9}, start, 300
        )[0]

    mask = {"a": True, "b": False, "c": False}
    weights = decayed(mask)
    assert (weights["a"][0] < 0.5, weights["b"][0][0]) == (True, 1)
    chex.assert_trees_all_close(weights, decayed(lambda _: mask))
    with pytest.raises(ValueError, match="without a learning_rate"):
        ja.optim.auto(0.1, weight_decay=0.1)
