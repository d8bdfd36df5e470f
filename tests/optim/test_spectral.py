"""The least distance of `optim.auto(spectral=True)`, and the networks that it must suit."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import small_networks
from helpers import ROOT, exhaustive_except
from optax.contrib import MuonDimensionNumbers
from small_networks import autoencoder, denoiser, held_out, neural_ode, regression, train

import jaxagd as ja

pytestmark = pytest.mark.usefixtures("optimised")
STEPS = {regression: 1000, denoiser: 1000, neural_ode: 1000, autoencoder: 300}


def spectral_loss(loss, steps, carry=None):
    params, state = train(loss, ja.optim.auto(spectral=True), steps, carry)
    return held_out(loss, ja.optim.eval_params(state, params))


@pytest.mark.slow
@pytest.mark.parametrize("loss", exhaustive_except(STEPS, regression, autoencoder))
def test_small_networks_end_level_with_adam(loss):
    steps = STEPS[loss]
    adam = optax.adam(optax.cosine_decay_schedule(1e-2, steps))
    assert spectral_loss(loss, steps) < 1.1 * held_out(loss, train(loss, adam, steps)[0])


@pytest.mark.slow
def test_a_state_with_the_long_steps_of_version_0_4_goes_on_training():
    layout = jax.eval_shape(lambda: train(neural_ode, ja.optim.auto(spectral=True), 1))
    with np.load(ROOT / "tests/stored/optim-spectral-network-v0.4.npz") as archive:
        assert archive.files == list(small_networks.by_path(layout))
        stored = jax.tree.structure(layout).unflatten(archive.values())
    before = held_out(neural_ode, ja.optim.eval_params(stored[1], stored[0]))
    assert spectral_loss(neural_ode, 1000, stored) < before / 10


def test_the_least_distance_follows_the_shape_the_first_size_and_the_step():
    """With no gradient, nothing else raises a distance."""
    params = {
        "bias": jnp.ones(4),
        "small": jnp.full((4, 25), 0.01),
        "stack": jnp.ones((30, 4, 16)),
        "wide": jnp.ones((4, 25)),
    }
    optimizer = ja.optim.auto(
        spectral=dict.fromkeys(params, True) | {"stack": MuonDimensionNumbers(1, 2)}
    )

    def step(state, _):
        state = optimizer.update(optax.tree.zeros_like(params), state, params)[1]
        return state, jnp.stack([part.distance for part in state.method.inner.parts])

    distances = jax.lax.scan(step, optimizer.init(params), length=800)[1]
    peaks = np.array([0, 4 * 0.01, 0.5 / 4, 0.5 / 5])
    for count, share in ((50, 0.5), (100, 1), (800, 0.5)):
        np.testing.assert_allclose(distances[count - 1], share * peaks, rtol=1e-5, atol=1e-5)
