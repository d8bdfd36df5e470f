"""`optim.auto()` when a training script clamps, prunes, projects or scales what it does."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import slow_except
from numpy.testing import assert_allclose

import jaxagd as ja

pytestmark = pytest.mark.usefixtures("optimised")
TRUTH = np.float32(np.random.default_rng(0).normal(size=30))
# The inputs are white, so the best weights in a set are the projection of the true ones.
EDITS = {
    "box": lambda w: jnp.clip(w, -0.5, 0.5),
    "narrow box": lambda w: jnp.clip(w, -0.05, 0.05),
    "non-negative": lambda w: jnp.maximum(w, 0),
    "pruning": lambda w: w * (np.abs(TRUTH) > 0.7),
    "simplex": lambda w: 3 * ja.geometry.simplex().project(w / 3),
    "l1 ball": ja.geometry.l1_ball(5.0).project,
}


def regression(weights, key):
    X = jax.random.normal(key, (64, 30), "float32")
    return X.T @ (X @ (weights - TRUTH)) / 64


def answers(optimizer, edit, steps, gradient=regression, start=0 * TRUTH):
    def step(carry, key):
        updates, state = optimizer.update(gradient(carry[0], key), carry[1], carry[0])
        params = edit(optax.apply_updates(carry[0], updates))
        return (params, state), ja.optim.eval_params(state, params)

    keys = jax.random.split(jax.random.key(0), steps)
    return jax.lax.scan(step, (start, optimizer.init(start)), keys)[1]


@pytest.mark.parametrize("name", slow_except(EDITS, "box"))
def test_constrained_weights_go_on_converging(name):
    edit = EDITS[name]
    errors = np.mean((answers(ja.optim.auto(), edit, 10_000) - edit(TRUTH)) ** 2, axis=1)
    assert errors[-1] < min(errors[200] / 3, 3e-4)


@pytest.mark.slow
@pytest.mark.xfail(
    strict=True, raises=AssertionError, reason="it ignores the scales of the entries"
)
@pytest.mark.exhaustive
def test_a_projection_onto_a_ball_finds_its_best_point():
    def edit(weights):
        return optax.projections.projection_l2_ball(weights, 2.0)

    assert np.mean((answers(ja.optim.auto(), edit, 10_000)[-1] - edit(TRUTH)) ** 2) < 3e-4


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_ball_as_a_geometry_has_no_such_bias():
    ball = ja.geometry.l2_ball(2.0)
    found = answers(ja.optim.auto(geometry=ball), lambda w: w, 10_000)[-1]
    assert np.mean((found - ball.project(TRUTH)) ** 2) < 3e-4


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0.01, 0.1])
def test_updates_that_are_scaled_down_are_not_taken_for_a_clamp(scale):
    optimizer = optax.chain(ja.optim.auto(), optax.scale(scale))
    assert_allclose(answers(optimizer, lambda w: w, 2000)[-1], TRUTH, atol=0.01)


@pytest.mark.slow
def test_a_large_leaf_follows_a_clamp_as_a_small_one_does():
    """A CPU amends a large leaf in a branch, and only if it has moved."""

    def found(copies):
        target = np.tile(TRUTH, copies)
        return answers(ja.optim.auto(), EDITS["box"], 60, lambda w, _: w - target, 0 * target)

    small, large = found(1), found(200)
    assert np.abs(small).max() > 0.49
    assert_allclose(large[:, :30], small, atol=1e-3)
