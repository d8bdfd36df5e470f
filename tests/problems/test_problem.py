"""A problem means its data as they were when it was built."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import compilations
from numpy.testing import assert_allclose

import jaxagd as ja


@dataclasses.dataclass
class Model:
    centre: np.ndarray
    offset: float = 0.0

    def __call__(self, x, *rows):
        return jnp.sum((x - self.centre - self.offset) ** 2) / 2 + sum(0 * r.mean() for r in rows)

    def floor(self, x):
        return jnp.maximum(x, self.centre)

    def oracle(self, key, x):
        return x - self.centre

    def opaque(self, x):
        function = jax.custom_vjp(lambda u: jnp.sum(u**2) / 2)
        function.defvjp(lambda u: (function(u), u), lambda u, g: (g * (u - self.centre),))
        return function(x)


def one_step(problem, **options):
    return ja.solve(problem, ja.gd(), steps=1, **options).x.tolist()


def build(fun, **options):
    return ja.Problem(fun, np.zeros(2), smoothness=1, **options)


def half_square(x):
    return x @ x / 2


BUILDERS = {
    "callable": build,
    "custom derivative": lambda model: build(model.opaque),
    "args": lambda model: build(lambda x, c: half_square(x - c), args=(model.centre,)),
    "projection": lambda m: build(half_square, geometry=ja.geometry.from_projection(m.floor)),
    "limits": lambda model: build(half_square, geometry=ja.geometry.box(model.centre, 9)),
    "table": lambda model: ja.problems.least_squares(np.eye(2), model.centre),
}


def test_an_array_that_only_a_custom_derivative_captures_is_never_stale():
    model = Model(np.array([1.0, 2.0]))
    for centre in ([3, 4], [7, 8]):
        model.centre[:] = centre
        problem = build(model.opaque)
        assert one_step(problem) == centre
        assert jax.jit(jax.grad(ja.Problem.loss, 1))(problem, problem.x0).tolist() == [
            -c for c in centre
        ]


RECOMPILES = pytest.mark.xfail(strict=True, reason="A rule's arrays are part of the program.")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[RECOMPILES] * ("custom" in name)) for name in BUILDERS]
)
def test_changed_data_reaches_only_new_problems_and_compiles_nothing(name):
    model = Model(np.array([1.0, 2.0]))
    old = BUILDERS[name](model)
    assert one_step(old) == [1, 2]
    model.centre[:] = 5, 6
    with compilations() as events:
        assert (one_step(BUILDERS[name](model)), one_step(old)) == ([5, 6], [1, 2])
    assert events == []


def test_captured_numbers_oracles_and_jitted_functions():
    model = Model(np.zeros(2))
    for model.offset in (1.0, 2.0):
        model.centre = np.full(2, model.offset)
        assert one_step(build(model)) == [2 * model.offset] * 2
        assert (
            one_step(build(jax.jit(lambda x: half_square(x - model.centre)))) == [model.offset] * 2
        )
        assert (
            one_step(build(half_square), noise=ja.noise.oracle(model.oracle)) == [model.offset] * 2
        )


def test_a_minibatch_uses_the_old_data_or_says_that_it_cannot():
    model = Model(np.array([1.0, 2.0]))
    problem = build(model, args=(np.ones(5),))
    model.centre = np.zeros(2)
    assert one_step(problem, noise=ja.noise.minibatch(3)) == [1, 2]
    model.offset = 1.0
    with pytest.raises(ValueError, match="Build a new Problem"):
        one_step(problem, noise=ja.noise.minibatch(4))


def test_a_vector_as_long_as_the_data_is_not_sampled_in_silence():
    problem = ja.problems.least_squares(np.eye(3), np.ones(3), ridge=[1, 2, 3])
    assert problem.rows(np.array([2]))[2].tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match="sampled as data"):
        one_step(
            ja.Problem(problem.fun, problem.x0, args=problem.args), noise=ja.noise.minibatch(1)
        )


def test_any_key_and_frames_of_mixed_columns():
    frame = pd.DataFrame({"a": [True, False], "b": pd.array([0, 1], dtype="Int64")})
    problem = ja.problems.least_squares(frame, pd.Series([3.0, 4.0], dtype="Float64"))
    assert one_step(problem) == [3, 4]
    keys = (jax.random.PRNGKey(3, impl="rbg"), jax.random.key(3, impl="rbg"), 3)
    runs = [one_step(problem, noise=ja.noise.gaussian(1), seed=key) for key in keys]
    assert runs[0] == runs[1] == runs[2] != [3, 4]
    with pytest.raises(ValueError, match=r"finite.*\[1, 1\]"):
        ja.problems.least_squares(frame.assign(b=pd.array([0, None], dtype="Int64")), [1, 2])


def test_traced_labels_out_of_range_diverge():
    @jax.jit
    def status(y):
        return ja.solve(ja.problems.logistic(np.ones((3, 1)), y), ja.gd(), tol=1e-6).status

    assert_allclose([status(np.array(y)) for y in ([0, 1, 1], [1, 2, 1], [-1, 0, 1])], [0, 2, 2])


def test_history_under_debug_nans():
    with jax.debug_nans():
        solution = ja.solve(build(half_square), ja.gd(), tol=1e-6, steps=3, history=True)
    assert solution.history.tolist() == [0, 0, 0]


@pytest.mark.parametrize("name", ["callable", "projection", "table"])
def test_a_problem_can_be_pickled(name):
    problem = BUILDERS[name](Model(np.array([1.0, 2.0])))
    assert one_step(pickle.loads(pickle.dumps(problem))) == [1, 2]


@pytest.mark.parametrize("driver", [ja.solve, ja.simulate])
def test_an_unknown_cost_is_nan_under_debug_nans_too(driver):
    problem, noise = ja.Problem(jnp.square, 1.0, smoothness=2), ja.noise.oracle(lambda key, x: x)
    with jax.debug_nans():
        result = driver(problem, ja.gd(), noise=noise, steps=1)
    assert (result.x, np.sum(result.gradient_calls)) == (0.5, 1)
    assert np.isnan(result.passes).all()
