"""The parameters are the truth, in whatever form a model keeps them."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from helpers import flax_nnx, slow_except
from numpy.testing import assert_allclose

import jaxagd as ja
from jaxagd import optim

OPTIMIZERS = {
    "agd_plus": lambda rate: optim.agd_plus(rate),
    "axgd": lambda rate: optim.axgd(rate, restarts=2),
    "mu_agd_plus": lambda rate: optim.mu_agd_plus(rate, strong_convexity=0.5),
    "in a ball": lambda rate: optim.agd_plus(rate, geometry=ja.geometry.l1_ball(20)),
    "auto": optim.auto,
    "no rate": lambda rate: optim.auto(multiplier=rate),
}
each = pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)
START = {"a": jnp.full(2, 3.0), "b": [jnp.ones((2, 2))]}


def trainer(optimizer, gradient=lambda params: params):
    @jax.jit
    def train(params, state, steps):
        def step(_, carry):
            updates, state = optimizer.update(gradient(carry[0]), carry[1], carry[0])
            return optax.apply_updates(carry[0], updates), state

        return jax.lax.fori_loop(0, steps, step, (params, state))

    return train


def answer(carry):
    return optim.eval_params(carry[1], carry[0])


@each
def test_a_clip_after_ours_and_weights_loaded_later(make):
    optimizer = optax.chain(make(0.5), optax.clip(0.01))
    train, start = trainer(optimizer), jnp.full(2, 3.0)
    assert_allclose(answer(train(start, optimizer.init(start), 2000)), 0, atol=0.05)
    assert_allclose(optim.eval_params(optimizer.init(start), start + 1), 4)
    for steps in (0, 5):
        state = train(start / 1000, optimizer.init(start / 1000), steps)[1]
        params, state = train(start + 4, state, 3)
        assert_allclose(params, 7, atol=0.04)
        assert (optim.eval_params(state, params) > 0).all()


@pytest.mark.parametrize("name", slow_except(OPTIMIZERS, "agd_plus", "no rate"))
def test_nothing_moves_at_rate_zero(name):
    make = OPTIMIZERS[name]
    optimizer = make(lambda count: jnp.where(count < 10, 0.01, 0.0))
    train = trainer(optimizer)
    before = train(START, optimizer.init(START), 10)
    after = train(*before, 50)
    chex.assert_trees_all_equal((before[0], answer(before)), (after[0], answer(after)))
    assert after[0]["a"][0] < 3


def test_python_floats_and_frozen_leaves():
    optimizer, params = optim.agd_plus(0.5), {"a": 1.0, "b": jnp.ones(2)}
    for known in (params, {"a": 1.0, "b": None}):
        updates, _ = optimizer.update({"a": 1.0, "b": None}, optimizer.init(known), params)
        assert updates == {"a": -0.5, "b": None}


def test_an_unfiltered_equinox_model():
    model, optimizer = eqx.nn.MLP(2, 1, 2, 1, key=jax.random.key(0)), optim.agd_plus(0.5)
    grads = eqx.filter(model, eqx.is_array)
    updates, state = optimizer.update(grads, optimizer.init(model), model)
    trained = optim.eval_params(state, eqx.apply_updates(model, updates))
    assert_allclose(trained.layers[0].weight, model.layers[0].weight / 2)
    assert trained.activation is model.activation


def test_eval_params_under_wrappers_and_from_plain_dicts():
    optimizer = optim.agd_plus(0.1, restarts=1, noise_std=0.01)
    carry = trainer(optimizer)(START, optimizer.init(START), 3)
    flat, ahead = optax.flatten(optimizer), optax.lookahead(optimizer, 9, 0.5)
    both = optax.LookaheadParams.init_synced(START)
    found = [
        answer(trainer(flat)(START, flat.init(START), 3)),
        answer(trainer(ahead, lambda params: params.fast)(both, ahead.init(both), 3)).slow,
        optim.eval_params(jax.device_get(serialization.to_state_dict(carry[1])), carry[0]),
    ]
    chex.assert_trees_all_close(answer(carry), *found, rtol=1e-12)
    assert not np.allclose(answer(carry)["a"], carry[0]["a"])


def test_eval_params_of_a_flax_model():
    nnx = flax_nnx()
    model = nnx.Sequential(nnx.Linear(2, 1, rngs=nnx.Rngs(0)), nnx.Dropout(0.1, rngs=nnx.Rngs(0)))
    optimizer = nnx.Optimizer(model, optim.agd_plus(0.5), wrt=nnx.Param)
    for _ in range(2):
        optimizer.update(model, nnx.state(model, nnx.Param))
    expected = optim.eval_params(optimizer.opt_state, nnx.state(model, nnx.Param))
    kernel = optim.eval_params(optimizer.opt_state, model).layers[0].kernel[...]
    assert_allclose(kernel, expected["layers"][0]["kernel"][...])
    assert not np.allclose(kernel, model.layers[0].kernel[...])
