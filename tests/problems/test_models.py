"""Networks as the start of a problem, and problems that keep their keys."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import ENGINES, flax_nnx, slow_except, stepping

import jaxagd as ja

X = np.random.default_rng(0).normal(size=(12, 2))
Y = np.sin(X.sum(1, keepdims=True))


def loss(model, X, Y):
    return jnp.mean((jax.vmap(model)(X) - Y) ** 2)


def equinox_network(key):
    body = eqx.nn.MLP(2, 1, 4, 1, activation=jnp.tanh, key=key)
    return eqx.nn.Sequential([eqx.nn.Dropout(0.25, inference=True), body])


def nnx_network(key):
    nnx = flax_nnx()
    rngs = nnx.Rngs(key)
    return nnx.Sequential(nnx.Linear(2, 4, rngs=rngs), jnp.tanh, nnx.Linear(4, 1, rngs=rngs))


def trained_by_hand(model, optimizer, steps):
    weights, rest = eqx.partition(model, eqx.is_array)
    state = optimizer.init(weights)
    for _ in range(steps):
        gradient = jax.grad(lambda w: loss(eqx.combine(w, rest), X, Y))(weights)
        updates, state = optimizer.update(gradient, state, weights)
        weights = optax.apply_updates(weights, updates)
    return eqx.combine(weights, rest), state


@pytest.mark.parametrize("engine", slow_except(ENGINES, "fused"))
@pytest.mark.parametrize("network", slow_except([equinox_network, nnx_network], equinox_network))
def test_a_network_trains_as_in_a_plain_loop(network, engine):
    model = network(jax.random.key(0))
    problem = ja.Problem(loss, model, args=(X, Y))

    def setup(rate):
        return ja.Experiment(problem, ja.from_optax(optax.adamw(rate, weight_decay=0.5)), steps=3)

    def observe(state, _):
        return {"prediction": state.y(X[0])[0]}

    options = {"runs": 1, "observe": observe, "engine": engine, "vectorize": "rate"}
    final = ja.study(setup, {"rate": [0.01, 0.1]}, **options).final.sel(rate=0.1, run=0)
    expected, _ = trained_by_hand(model, optax.adamw(0.1, weight_decay=0.5), 3)
    assert float(final.value) == pytest.approx(float(loss(expected, X, Y)), 1e-5)
    assert float(final.prediction) == pytest.approx(float(expected(X[0])[0]), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("network", [equinox_network, nnx_network])
def test_every_kind_of_method_takes_a_network_drawn_for_each_run(network):
    def descend(x, oracle):
        return jax.tree.map(lambda w, g: w - 0.1 * g, x, oracle.gradient(x))

    def problem(key):
        return ja.Problem(loss, network(key), args=(X, Y))

    def setup(method):
        return ja.Experiment(problem, method, ja.noise.minibatch(6), 200)

    methods = {"own": stepping(descend), "auto": ja.auto(), "optim": ja.from_optax(ja.optim.auto())}
    values = ja.study(setup, {"method": methods}, runs=3, record=[1]).data.value
    assert len(np.unique(values.isel(method=0, step=0))) == 3
    assert (values.isel(step=-1) < 0.7 * values.isel(step=0)).all()
    solution = ja.solve(problem(jax.random.key(0)), ja.from_optax(optax.adam(0.1)), steps=50)
    np.testing.assert_allclose(loss(solution.x, X, Y), solution.value, 1e-5)


def test_the_rate_of_dropout_is_not_trained():
    start = ja.Problem(loss, equinox_network(jax.random.key(0)), args=(X, Y)).x0
    assert [leaf.shape for leaf in jax.tree.leaves(start)] == [(4, 2), (4,), (1, 4), (1,)]
    assert (start[0].p, start[0].inference) == (0.25, True)


def test_a_key_in_the_start_is_refused():
    with pytest.raises(TypeError, match=r"x0\['rng'\] is a random key.*nnx.split"):
        ja.Problem(lambda x: x["w"] ** 2, {"w": 1.0, "rng": jax.random.key(0)})


@pytest.mark.parametrize("engine", slow_except(ENGINES, "fused"))
@pytest.mark.parametrize("how", slow_except(["captured", "in args", "by NumPy"], "in args"))
def test_the_problem_of_a_run_keeps_its_own_key(how, engine):
    def distance(x, key):
        return (x - jax.random.normal(key)) ** 2

    def keeping(key):
        if how == "captured":
            return ja.Problem(lambda x: distance(x, key), 0.0)
        start = np.asarray(jax.random.key_data(key))[0] * 0.0 if how == "by NumPy" else 0.0
        return ja.Problem(distance, start, args=(key,))

    def drawing(key):
        centre = jax.random.normal(key)
        return ja.Problem(lambda x: (x - centre) ** 2, 0.0)

    def setup(problem):
        return ja.Experiment(problem, ja.from_optax(optax.sgd(0.25)), steps=1)

    for _ in range(2):  # The second call resumes.
        study = ja.study(
            setup, {"problem": [keeping, drawing]}, runs=3, engine=engine, checkpoint="kept"
        )
        np.testing.assert_allclose(*study.final.value)
        assert len(np.unique(study.final.value[0])) == 3


@pytest.mark.parametrize("wrap", [lambda o: o, lambda o: optax.chain(optax.clip(9.0), o)])
def test_one_of_our_own_optimizers_answers_with_its_eval_params(wrap):
    problem, optimizer = ja.problems.cycle(6), wrap(ja.optim.agd_plus(0.2))
    params, state = problem.x0, optimizer.init(problem.x0)
    for _ in range(5):
        updates, state = optimizer.update(problem.gradient(params), state, params)
        params = optax.apply_updates(params, updates)
    expected = ja.optim.eval_params(state, params)
    assert abs(expected - params).max() > 0.01
    np.testing.assert_allclose(ja.solve(problem, ja.from_optax(optimizer), steps=5).x, expected)
    chosen = ja.from_optax(optimizer, answer=lambda _, params: params)
    np.testing.assert_allclose(ja.solve(problem, chosen, steps=5).x, params)
