"""What training scripts do before and after an optimizer."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import data_file, slow_except
from numpy.testing import assert_allclose, assert_array_equal
from optax.contrib import MuonDimensionNumbers

import jaxagd as ja
from jaxagd._methods.spectral import orthogonalised

pytestmark = pytest.mark.usefixtures("optimised")
RNG = np.random.default_rng(0)
TRUTH = np.float32(RNG.normal(size=(6, 3)))
INPUTS, ERRORS = (np.float32(RNG.normal(size=(2000, 16, n))) for n in (6, 3))


def regression(params, step):
    X = jnp.asarray(INPUTS)[step]
    return X.T @ (X @ (params - TRUTH) - 0.1 * jnp.asarray(ERRORS)[step]) / 16


def train(optimizer, gradient=regression, start=0 * TRUTH, steps=2000, edit=lambda p, _: p):
    def step(carry, number):
        updates, state = optimizer.update(gradient(carry[0], number), carry[1], carry[0])
        return (edit(optax.apply_updates(carry[0], updates), number), state), None

    params, state = jax.lax.scan(step, (start, optimizer.init(start)), jnp.arange(steps))[0]
    return ja.optim.eval_params(state, params)


AFTERWARDS = {
    "accumulation": optax.apply_every(3),
    "amplified": optax.scale(4.0),
    "momentum": optax.trace(0.8),
    "schedule": optax.scale_by_schedule(optax.cosine_decay_schedule(1.0, 2000)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", AFTERWARDS)
def test_a_transformation_after_ours(name):
    assert_allclose(train(optax.chain(ja.optim.auto(), AFTERWARDS[name])), TRUTH, atol=0.04)


def test_weight_decay_balances_a_gradient_that_never_vanishes():
    """As in AdamW, a steady gradient holds a weight at 1/decay."""
    found = train(ja.optim.auto(weight_decay=0.25), lambda p, _: -jnp.ones_like(p))
    assert_allclose(found, 4, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("spectral", [False, True])
def test_spikes_are_forgotten(spectral):
    def spiked(params, step):
        return regression(params, step) + 1e8 * ((step == 20) | (step == 700)) * TRUTH

    assert_allclose(train(ja.optim.auto(spectral=spectral), spiked), TRUTH, atol=0.1)


@pytest.mark.slow
def test_a_rare_row_moves_towards_its_target():
    def gradient(params, step):
        periods = np.array([1, 1, 1, 30, 300, 900], np.int32)[:, None]
        return (params - 3 * jnp.sign(TRUTH)) * (step % periods == periods - 1)

    errors = np.abs(train(ja.optim.auto(), gradient) - 3 * np.sign(TRUTH)).max(1)
    # The last two rows get six gradients and two. They must not be thrown past their targets.
    assert (errors < [0.01, 0.01, 0.01, 0.3, 3, 3]).all(), errors


@pytest.mark.slow
@pytest.mark.parametrize("spectral", [False, True])
def test_weights_that_are_pruned_midway_stay_zero(spectral):
    is_kept = np.abs(TRUTH) > 0.5

    def prune(params, step):
        return jnp.where(is_kept | (step < 500), params, 0)

    found = train(ja.optim.auto(spectral=spectral), edit=prune)
    assert_allclose(found, TRUTH * is_kept, atol=0.05)
    assert_array_equal(found[~is_kept], 0)


@pytest.mark.slow
@pytest.mark.parametrize("spectral", [False, True])
def test_a_pruned_row_grows_back_once_it_is_let_go(spectral):
    def prune(params, step):
        return jnp.where((step > 300) & (step < 600), params.at[0].set(0), params)

    assert_allclose(train(ja.optim.auto(spectral=spectral), edit=prune), TRUTH, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [ja.optim.auto(), ja.optim.agd(0.02, restarts=2)])
def test_a_clamp_after_each_step(optimizer):
    found = train(optimizer, edit=lambda params, _: jnp.maximum(params, 0))
    assert found.min() > -0.05
    assert_allclose(found, np.maximum(TRUTH, 0), atol=0.1)


@pytest.mark.parametrize("spectral", slow_except([False, True], True))
def test_the_layout_of_a_kernel_makes_no_difference(spectral):
    # A spectral matrix that starts at zero has no early boost, so it gets going later.
    start, lasts = np.zeros((6, 3)), np.array([85, 125] if spectral else [50, 90])

    def stopping(last):
        return ja.optim.auto(
            weight_decay=0.1, spectral=spectral, multiplier=lambda k: 1 * (k < last)
        )

    def both(gradient, point):
        """After each number of steps, since a multiplier of 0 stops all movement."""
        return jax.vmap(lambda last: train(stopping(last), gradient, point, lasts[1]))(lasts)

    usual, transposed = both(regression, start), both(lambda p, k: regression(p.T, k).T, start.T)
    assert np.abs(usual[0]).max() > 0.1
    assert_allclose(transposed[0].T, usual[0], atol=1e-10)
    # Orthogonalising amplifies rounding near the optimum, so the later bound is measured.
    nudged = both(lambda p, k: regression(p, k) * (1 + 1e-15 * jnp.sin(1.0 * k)), start)
    assert np.abs(transposed.mT - usual).max() < max(10 * np.abs(nudged - usual).max(), 1e-12)


@pytest.mark.parametrize("shape", [(5, 40), (300, 7), (3, 3, 4, 8)])
def test_orthogonalised_steps_are_near_the_polar_factor(shape):
    kernel = np.random.default_rng(1).normal(size=shape)
    matrix, step = (np.reshape(a, (-1, shape[-1])) for a in (kernel, orthogonalised(kernel)))
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    core = left.T @ step @ right.T / (0.3 * max(matrix.shape) ** 0.5)
    assert_allclose(core, np.eye(len(core)), atol=0.35)


def test_a_mask_chooses_the_spectral_leaves():
    params = {"a": jnp.ones((2, 2)), "b": jnp.ones((2, 2)), "c": jnp.ones(2)}
    state = ja.optim.auto(spectral={"a": True, "b": False, "c": True}).init(params)
    assert [name for name, m in state.method.momentum.items() if m is not None] == ["a"]
    with pytest.raises(ValueError, match="cannot keep to a geometry"):
        ja.optim.auto(spectral=True, geometry=ja.geometry.box(0, 1))


def test_a_leaf_without_a_gradient_does_not_decay():
    optimizer, params = ja.optim.auto(weight_decay=1.0), {"a": jnp.ones(2), "b": jnp.ones(2)}
    state, update = optimizer.init(params), jax.jit(optimizer.update)
    for _ in range(30):
        updates, state = update({"a": params["a"], "b": None}, state, params)
        params["a"] += updates["a"]
    assert_array_equal(ja.optim.eval_params(state, params)["b"], 1)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_long_run_with_dying_units_stays_finite():
    """Their biases drift without end, and must not draw the other leaves' steps up too."""
    table = ja.data.read(data_file("epileptic_seizure.csv"))
    X, labels = jnp.asarray(table.X, "float32"), jnp.asarray(table.y - 1, "int32")

    def loss(params, rows):
        logits = jax.nn.relu(X[rows] @ params[0] + params[1]) @ params[2] + params[3]
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    rng = np.random.default_rng(0)
    start = [
        rng.normal(size=(178, 32)) / 13,
        np.zeros(32),
        rng.normal(size=(32, 5)) / 6,
        np.zeros(5),
    ]
    batches = jnp.asarray(rng.integers(len(X), size=(20_000, 64)))
    found = train(
        ja.optim.auto(),
        lambda p, k: jax.grad(loss)(p, batches[k]),
        list(map(np.float32, start)),
        20_000,
    )
    assert loss(found, slice(None)) < 0.8  # Chance is 1.6.


@pytest.mark.slow
def test_a_spike_in_the_first_gradient_is_forgotten():
    found = train(ja.optim.auto(), lambda p, k: jnp.where(k == 0, 1e4, 1) * regression(p, k))
    assert_allclose(found, TRUTH, atol=0.02)


@pytest.mark.slow
def test_a_leaf_with_a_small_start_moves_beside_a_large_bias():
    left, right = np.float32(np.random.default_rng(2).normal(size=(2, 30, 2)))

    def loss(p):
        return jnp.mean((p[0] @ p[1].T + p[2] - 50 - left @ right.T) ** 2)

    start = (*np.float32(np.random.default_rng(3).normal(size=(2, 30, 4)) / 100), np.float32(0))
    assert loss(train(ja.optim.auto(), lambda p, _: jax.grad(loss)(p), start)) < 0.01


@pytest.mark.slow
def test_steps_shrink_where_the_curvature_grows_ten_thousand_times():
    def gradient(params, step):
        def loss(mean, log_scale):
            errors = jnp.asarray(INPUTS)[step] @ (mean - 10) + 0.1 * jnp.asarray(ERRORS)[step, :, 0]
            return jnp.mean(errors**2) / 2 * jnp.exp(-2 * log_scale) + log_scale

        return jax.grad(loss, (0, 1))(*params)

    _, log_scale = train(ja.optim.auto(), gradient, (np.zeros(6, "float32"), np.float32(0)))
    assert np.exp(log_scale) == pytest.approx(0.1, rel=0.2)


def test_a_large_leaf_takes_the_steps_of_a_small_one():
    """A CPU finishes a large leaf in a branch of its own."""
    small = train(ja.optim.auto(weight_decay=0.1), lambda p, _: p - TRUTH, steps=30)
    tiled = np.tile(TRUTH, (1, 300))
    large = train(ja.optim.auto(weight_decay=0.1), lambda p, _: p - tiled, 0 * tiled, steps=30)
    assert np.abs(small).max() > 0.01
    assert_allclose(large[:, :3], small, rtol=1e-3)


def test_weight_decay_follows_a_schedule():
    schedule = optax.piecewise_constant_schedule(0.5, {500: 0.5})
    found = train(ja.optim.auto(weight_decay=schedule), lambda p, _: -jnp.ones_like(p), steps=4000)
    assert_allclose(found, 4, rtol=0.05)


def test_stacked_layers_are_orthogonalised_one_by_one():
    stack = np.random.default_rng(4).normal(size=(5, 3, 8))
    found = orthogonalised(stack, MuonDimensionNumbers(0, -1))
    assert_allclose(found, np.stack([orthogonalised(stack[:, i]) for i in range(3)], 1), atol=1e-9)

    params = {"kernels": jnp.ones((3, 4, 4)), "gains": jnp.ones((3, 4))}
    optimizer = ja.optim.auto(spectral={"kernels": MuonDimensionNumbers(1, 2), "gains": None})
    # The layers' gradients have very different shapes, and each still gets a step of one size.
    slopes = params | {"kernels": np.stack([np.eye(4), np.eye(4)[::-1], -np.eye(4)])}
    updates, state = optimizer.update(slopes, optimizer.init(params), params)
    assert state.method.momentum["gains"] is None
    assert_allclose(updates["kernels"], updates["kernels"][0, 0, 0] * slopes["kernels"], rtol=1e-6)
    with pytest.raises(ValueError, match="Name distinct axes"):
        ja.optim.auto(spectral=MuonDimensionNumbers(1, 2)).init(params)
