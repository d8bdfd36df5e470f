"""One contract, run over every transformation."""

import functools

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import GEOMETRIES, ROOT, Scripted, flax_nnx, regression, slow_except
from numpy.testing import assert_allclose

import jaxagd as ja
from jaxagd import optim


def without_a_rate(learning_rate, geometry=None):
    """A multiplier is of order 1 where a rate is not. The root keeps 0, and lifts 0.001 to 0.5."""
    multiplier = learning_rate if callable(learning_rate) else learning_rate**0.1
    return optim.auto(multiplier=multiplier, geometry=geometry)


# The factory, its options, and the parameter-sized arrays in its state.
CASES = {
    "agd_plus": (optim.agd_plus, {}, 2),
    "agd": (optim.agd, {"restarts": 1, "noise_std": 0.1}, 3),
    "axgd": (optim.axgd, {"restarts": 2}, 4),
    "to_agd_plus": (optim.to_agd_plus, {"steps": 200, "noise_std": 1e-4}, 2),
    "mu_agd_plus": (optim.mu_agd_plus, {"strong_convexity": 0.5, "power": 2.0}, 2),
    "auto": (optim.auto, {}, 6),
    "no rate": (without_a_rate, {}, 4),
}


@pytest.fixture(params=slow_except(CASES, "agd_plus", "no rate"))
def case(request):
    return CASES[request.param]


@pytest.fixture
def make(case):
    return functools.partial(case[0], **case[1])


def start():
    return {"w": jnp.zeros((2, 3), jnp.float32), "b": jnp.float32(5), "frozen": None}


def gradient(params):
    return jax.tree.map(lambda leaf: leaf - 1, params)


def train(optimizer, params, state=None, steps=200, gradient=gradient):
    return advance(optimizer, gradient, (params, state or optimizer.init(params)), steps)


@functools.partial(jax.jit, static_argnums=(0, 1))
def advance(optimizer, gradient, carry, steps):
    def step(_, carry):
        updates, state = optimizer.update(
            gradient(carry[0]), carry[1], carry[0], value=0, unknown=1
        )
        return optax.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(0, steps, step, carry)


def assert_solved(params, state, atol=0.02):
    for leaf in jax.tree.leaves(optim.eval_params(state, params)):
        assert_allclose(np.float64(leaf), 1, atol=atol)


def types(tree):
    return jax.tree.map(jax.typeof, tree)


def test_traces_once_and_keeps_its_types_under_donation(make):
    optimizer, traces = make(0.5), []

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(params, state):
        traces.append(1)
        updates, state = optimizer.update(gradient(params), state, params)
        return optax.apply_updates(params, updates), state

    params = start()
    state = optimizer.init(params)
    before = types(state)
    chex.assert_trees_all_equal_shapes_and_dtypes(jax.eval_shape(optimizer.init, params), state)
    for _ in range(3):
        params, state = step(params, state)
    assert (len(traces), types(state)) == (1, before)
    assert params["b"] < 5


def test_state_size(case, make):
    leaves = jax.tree.leaves(make(0.5).init(jnp.zeros(100)))
    assert sum(leaf.size for leaf in leaves) // 100 == case[2]


@pytest.mark.slow
def test_vmap_over_the_learning_rate(make):
    def final(rate):
        return train(make(rate), start(), steps=9)[0]["b"]

    assert_allclose(jax.vmap(final)(jnp.array([0.01, 0.1]))[1], final(0.1), rtol=1e-5)


WRAPPERS = {
    "chain": lambda o: optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.add_decayed_weights(1e-4),
        optax.scale_by_rms(eps=1.0),
        o,
    ),
    "MultiSteps": lambda o: optax.MultiSteps(o, 2),
    "masked": lambda o: optax.chain(
        optax.masked(o, {"w": True, "b": False, "frozen": None}),
        optax.masked(optax.sgd(0.5), {"w": False, "b": True, "frozen": None}),
    ),
    "partition": lambda o: optax.partition(
        {"one": o, "two": o}, {"w": "one", "b": "two", "frozen": None}
    ),
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_wrapped(make, wrapper):
    assert_solved(*train(WRAPPERS[wrapper](make(0.5)), start(), steps=400))


def test_apply_if_finite_skips_a_nan(make):
    optimizer = optax.apply_if_finite(make(0.5), 3)
    poisoned = train(
        optimizer, start(), steps=1, gradient=lambda p: jax.tree.map(lambda x: x * jnp.nan, p)
    )
    assert_solved(*train(optimizer, *poisoned))


def test_inject_hyperparams(case):
    static = [name for name in case[1] if name == "restarts"]
    optimizer = optax.inject_hyperparams(case[0], static_args=static)(learning_rate=0.0, **case[1])
    state = optimizer.init(start())
    state.hyperparams["learning_rate"] = jnp.float32(0.5)
    assert_solved(*train(optimizer, start(), state))


def test_a_traced_restarts_names_the_fix():
    with pytest.raises(TypeError, match=r"restarts must be.*static_args"):
        train(optax.inject_hyperparams(optim.agd_plus)(0.5, restarts=1), start())


@pytest.mark.parametrize("geometry", [None, ja.geometry.l1_ball(9), GEOMETRIES["projection"][0]])
def test_map_params_reaches_exactly_the_parameter_shaped_leaves(make, geometry):
    optimizer = make(0.5, geometry=geometry)
    state = optax.tree.map_params(optimizer, lambda _: "param", optimizer.init(jnp.ones(5)))
    assert {np.shape(leaf) for leaf in jax.tree.leaves(state)} == {()}
    assert "param" in [leaf for leaf in jax.tree.leaves(state) if isinstance(leaf, str)]


@pytest.mark.slow
def test_low_precision_keeps_making_progress(make):
    params = {"a": jnp.full(2, 2, jnp.bfloat16), "b": jnp.float16(2), "c": jnp.float64(2)}
    optimizer = make(0.001)  # The first steps are below the resolution of bfloat16.
    updates, state = optimizer.update(gradient(params), optimizer.init(params), params)
    chex.assert_trees_all_equal_dtypes(updates, params, optim.eval_params(state, params))
    assert all(leaf.dtype.itemsize >= 4 or leaf.dtype == bool for leaf in jax.tree.leaves(state))
    assert_solved(*train(optimizer, params, steps=5000), atol=0.05)


def test_warm_up_from_zero(make):
    assert_solved(*train(make(optax.linear_schedule(0, 0.5, 20)), start()))


@pytest.mark.parametrize("count", [46_339, 2**31 - 3])
def test_counters_do_not_overflow(make, count):
    optimizer = make(0.5)
    params, state = train(optimizer, start())

    def jump(path, leaf):
        return (
            jnp.int32(count)
            if jax.tree_util.keystr(path).endswith(("count", "iteration"))
            else leaf
        )

    params, state = train(optimizer, params, jax.tree.map_with_path(jump, state), steps=8)
    assert state.count == min(count + 8, 2**31 - 1)
    assert_solved(params, state)


def test_a_restored_state_continues_identically(make):
    optimizer = make(0.01)
    midway = train(optimizer, start(), steps=7)
    np.savez("saved.npz", *jax.tree.leaves(midway))
    with np.load("saved.npz") as saved:
        restored = jax.tree.structure((start(), optimizer.init(start()))).unflatten(saved.values())
    chex.assert_trees_all_equal(
        train(optimizer, *restored, steps=7), train(optimizer, *midway, steps=7)
    )


@pytest.mark.parametrize("name", list(CASES)[:6])
def test_a_state_of_the_first_release_still_fits(name):
    state = train(CASES[name][0](0.01, **CASES[name][1]), start(), steps=7)[1]
    current = {
        name + jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(state)
    }
    with np.load(ROOT / "tests" / "stored" / "optim-v1.npz") as archive:
        stored = {key: archive[key] for key in archive.files if key.startswith(name + ".")}
    chex.assert_trees_all_close(current, stored, rtol=1e-4, atol=1e-6)


def test_clear_refusals(make):
    optimizer = make(0.5)
    with pytest.raises(ValueError, match=r"update\(grads, state, params\)"):
        optimizer.update(start(), optimizer.init(start()))
    with pytest.raises(TypeError, match="complex"):
        optimizer.init(jnp.ones(2, complex))
    with pytest.raises(ValueError, match="no jaxagd optimizer"):
        optim.eval_params(start(), optimizer.init(start())[:1])


def test_sharding_is_kept(make):
    mesh = jax.sharding.AbstractMesh((4,), ("x",), (jax.sharding.AxisType.Explicit,))
    sharding = jax.NamedSharding(mesh, jax.P("x"))
    params = jax.ShapeDtypeStruct((8,), jnp.float32, sharding=sharding)
    with jax.sharding.use_abstract_mesh(mesh):
        trained = jax.eval_shape(lambda p: train(make(0.5), p, steps=2), params)
    assert {leaf.sharding.spec for leaf in jax.tree.leaves(trained) if leaf.ndim} == {sharding.spec}


INPUTS = np.float32(regression(0, columns=3)[0])


def model_loss(model):
    return jnp.mean((jax.vmap(model)(INPUTS) - INPUTS.sum(1, keepdims=True)) ** 2)


def test_flax_nnx(make):
    nnx = flax_nnx()
    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, make(0.05), wrt=nnx.Param)
    step = nnx.jit(lambda model, optimizer: optimizer.update(model, nnx.grad(model_loss)(model)))
    for _ in range(200):
        step(model, optimizer)
    nnx.update(model, optim.eval_params(optimizer.opt_state, nnx.state(model, nnx.Param)))
    assert model_loss(model) < 1e-2


def test_equinox(make):
    params, rest = eqx.partition(eqx.nn.MLP(3, 1, 1, 0, key=jax.random.key(0)), eqx.is_array)
    params, state = train(
        make(0.05),
        params,
        steps=1000,
        gradient=jax.grad(lambda p: model_loss(eqx.combine(p, rest))),
    )
    assert model_loss(eqx.combine(optim.eval_params(state, params), rest)) < 1e-2


@pytest.mark.parametrize("geometry", slow_except(["euclidean", "simplex", "l1_penalty"], "simplex"))
@pytest.mark.parametrize(
    "name",
    slow_except(
        ["agd_plus", "agd", "axgd", "to_agd_plus", "mu_agd_plus", "auto"], "agd_plus", "auto"
    ),
)
def test_agrees_with_solve_from_a_far_start(name, geometry):
    X, y = regression(0)
    base = ja.problems.least_squares(X, y)
    errors = 0.3 * np.random.default_rng(0).normal(size=(120, 6))
    shared = {"geometry": GEOMETRIES[geometry][0]}
    mu = {"strong_convexity": base.strong_convexity}
    args = (X, y + X.sum(1) * (1000 if geometry == "euclidean" else 0), 0.0)
    problem = ja.Problem(
        base.fun, np.full(6, 990.0), args=args, smoothness=base.smoothness, **mu, **shared
    )
    restarts = {"restarts": 2} if name in ("agd_plus", "agd", "axgd") else {}
    told = {"mu_agd_plus": mu, "auto": {}, "to_agd_plus": {"steps": 120, "noise_std": 0.3}}
    optimizer = getattr(optim, name)(
        1 / base.smoothness, **told.get(name, {"noise_std": 0.3}), **restarts, **shared
    )

    def step(carry):
        params, state = carry
        updates, state = optimizer.update(
            problem.gradient(params) + jnp.array(errors)[state.iteration], state, params
        )
        return params + updates, state

    params, state = jax.lax.while_loop(
        lambda c: c[1].iteration < 120, step, (problem.x0, optimizer.init(problem.x0))
    )
    solution = ja.solve(
        problem, getattr(ja, name)(**restarts), steps=120, noise=Scripted(errors, 6 * 0.3**2)
    )
    assert_allclose(optim.eval_params(state, params), solution.x, atol=1e-8)
    assert state.count == solution.gradient_calls


def test_stage_and_weight_can_be_logged():
    optimizer = optax.chain(optax.identity(), optim.agd_plus(0.5, restarts=2, noise_std=1.0))
    state = optimizer.init(start())
    assert (optax.tree.get(state, "stage"), optax.tree.get(state, "weight")) == (0, 1)
    assert optax.tree.get(optimizer.init({"weight": 1.0}), "State").weight == 1
    state = train(optimizer, start())[1]
    assert optax.tree.get(state, "stage") == 2
    assert 200**-0.5 < optax.tree.get(state, "weight") < 150**-0.5


def test_exact_gradients_never_slow_it_down():
    params, state = train(optim.agd_plus(0.5, restarts=2), start(), steps=500)
    assert (state.stage, state.weight) == (0, (state.iteration + 2) / 2)
    assert_solved(params, state, atol=1e-5)
