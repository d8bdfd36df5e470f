import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    GEOMETRIES,
    compilations,
    data_file,
    logistic_regression,
    quick,
    regression,
    seeds,
    slow_except,
)
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn import linear_model

import jaxagd as ja

X, Y = regression(0)
CONVERGED, MAX_STEPS, DIVERGED = ja.Status


def without_constants(problem):
    return ja.Problem(problem.fun, problem.x0, args=problem.args, geometry=problem.geometry)


def scikit(model):
    return lambda X, y: (
        model.set_params(fit_intercept=False, tol=1e-14, max_iter=10**6).fit(X, y).coef_.ravel()
    )


L1 = ja.geometry.l1_penalty(0.05)
REAL = {
    "least squares": ("housing_scale", {}, lambda X, y: np.linalg.lstsq(X, y)[0]),
    "ridge": ("housing_scale", {"ridge": 0.1}, scikit(linear_model.Ridge(50.6))),
    "lasso": ("housing_scale", {"geometry": L1}, scikit(linear_model.Lasso(0.05))),
    "elastic net": (
        "housing_scale",
        {"geometry": L1, "ridge": 0.05},
        scikit(linear_model.ElasticNet(0.1)),
    ),
    "non-negative": (
        "housing_scale",
        {"geometry": ja.geometry.box(0, np.inf)},
        lambda X, y: optimize.nnls(X, y)[0],
    ),
    "logistic": ("heart_scale", {"ridge": 1 / 270}, scikit(logistic_regression(1))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", REAL)
def test_real_data_against_scikit_learn_and_scipy(name):
    file, options, reference = REAL[name]
    X, y = ja.data.read(data_file(file))[:2]
    problem = (ja.problems.logistic if name == "logistic" else ja.problems.least_squares)(
        X, y, **options
    )
    expected = float(problem.value(reference(X, y)))
    solution = ja.solve(without_constants(problem), tol=1e-7, steps=5000)
    assert solution.status == CONVERGED
    assert solution.value == pytest.approx(expected, abs=1e-8)
    assert problem.optimal_value == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("name", slow_except(GEOMETRIES, "euclidean", "simplex", "l1_penalty"))
@quick
@given(seeds)
def test_certificate_is_never_below_the_gap(name, seed):
    X, y = regression(seed, rows=5)  # Wide, so only the ridge gives strong convexity.
    for ridge in (0.0, 0.1):
        problem = ja.problems.least_squares(X, y, ridge=ridge, geometry=GEOMETRIES[name][0])
        exists = ridge or name not in ("euclidean", "projection", "prox")
        for steps in (1, 5, 30, 2000) if exists else (1,):
            solution = ja.solve(problem, steps=steps)
            assert np.isfinite(solution.certificate) == bool(exists)
            assert (
                not exists
                or -1e-9 <= solution.value - problem.optimal_value <= solution.certificate + 1e-12
            )
        assert not ridge or solution.certificate < 1e-9


@pytest.mark.parametrize(
    "name", slow_except(["box", "l2_ball", "simplex", "l1_penalty", "prox"], "box")
)
def test_logistic_optimum_is_within_the_certificate(name):
    problem = ja.problems.logistic(X, Y > 0, ridge=0.01, geometry=GEOMETRIES[name][0])
    solution = ja.solve(problem, tol=1e-12)
    assert solution.status == CONVERGED
    assert abs(solution.value - problem.optimal_value) < 1e-11


@pytest.mark.parametrize(
    "name", slow_except(["auto", "gd", "agd", "axgd", "agd_plus", "ac_sa"], "auto", "axgd")
)
def test_backtracking_and_exact_zeros_for_every_method(name):
    method = ja.agd_plus(2) if name == "agd_plus" else getattr(ja, name)()
    expected = scikit(linear_model.Lasso(0.5))(X, Y)
    problem = without_constants(
        ja.problems.least_squares(X, Y, geometry=ja.geometry.l1_penalty(0.5))
    )
    solution = ja.solve(problem, method, steps=3000)
    assert_allclose(solution.x, expected, atol=1e-4)
    assert (solution.x == 0).tolist() == (expected == 0).tolist() != [False] * 6


def scaled_quadratic(x, scale, offset):
    return scale * jnp.sum(jnp.linspace(0.01, 1, 10, dtype=x.dtype) * (x - 1) ** 2) + offset


@pytest.mark.parametrize(("scale", "offset"), [(1.0, 1e6), (1e-8, 0.0), (1e8, 0.0)])
def test_backtracking_survives_rounding_and_any_scale_in_float32(scale, offset):
    problem = ja.Problem(scaled_quadratic, np.zeros(10, np.float32), args=(scale, offset))
    assert_allclose(ja.solve(problem, steps=300).x, 1, atol=1e-4)


@pytest.mark.parametrize(
    ("fun", "x0", "answer"),
    [
        (lambda x: jnp.sum(jnp.exp(x) - x), [-30.0, 20], 0),
        (lambda x: jnp.sum(jnp.cosh(x)), [30.0, -2], 0),
        (lambda x: jnp.sum(jnp.sqrt(1 + x**2)), [1e4, -2], 0),
    ],
    ids=["both", "steep start", "flat start"],
)
def test_backtracking_follows_a_changing_curvature(fun, x0, answer):
    solution = ja.solve(ja.Problem(fun, x0), tol=1e-8)
    assert solution.status == CONVERGED
    assert_allclose(solution.x, answer, atol=1e-6)


def test_default_converges_linearly():
    problem = ja.problems.cycle()
    assert ja.solve(problem, steps=600).value - problem.optimal_value < 1e-14


def test_tol_stops_early_under_jit_and_vmap():
    def fit(weight):
        return ja.solve(
            ja.problems.least_squares(X, Y, geometry=ja.geometry.l1_penalty(weight)), tol=1e-10
        )

    weights = np.array([0.01, 0.5, 100])
    together = jax.jit(jax.vmap(fit))(weights)
    assert together.status.tolist() == [CONVERGED] * 3
    assert together.steps.tolist() == [fit(w).steps for w in weights]
    assert_allclose(together.x, [fit(w).x for w in weights], atol=1e-12)
    assert together.steps[2] == 1 < together.steps[0] < 200


def test_a_step_lost_to_rounding_is_not_convergence():
    box = ja.geometry.box(0, np.inf)
    problem = ja.Problem(
        lambda x: jnp.sum((x - 2) ** 2), np.float32([1]), smoothness=1e12, geometry=box
    )
    assert ja.solve(problem, tol=1e-3, steps=5).status == MAX_STEPS


def test_a_nan_stops_the_run_and_names_the_step():
    problem = ja.Problem(lambda x: jnp.log(x) * 0 + x, 2.5, smoothness=1)
    solution = ja.solve(problem, ja.gd(), history=True, steps=10)
    assert (solution.status, solution.steps, solution.certificate) == (DIVERGED, 4, np.inf)
    assert solution.message.startswith("DIVERGED at step 4.")
    assert_allclose(solution.history[:2], [1.5, 0.5])


def test_a_finite_blow_up_is_divergence_but_loud_noise_is_not():
    cycle = ja.problems.cycle()
    blown = ja.solve(ja.Problem(cycle.fun, cycle.x0, smoothness=1), ja.gd(), steps=30)
    assert np.isfinite(blown.value)
    assert blown.status == DIVERGED
    assert ja.solve(cycle, ja.agd_plus(), noise=ja.noise.gaussian(1e4)).status == MAX_STEPS


@pytest.mark.parametrize(("method", "noisy"), [(ja.axgd(), False), (ja.auto(), True)])
def test_gradient_calls_are_the_calls_made(method, noisy):
    calls = []

    def gradient(x):
        jax.debug.callback(lambda _: calls.append(1), x)
        return jnp.sinh(x)

    problem = ja.Problem(lambda x: jnp.cosh(x).sum(), [3.0, -1], grad=gradient)
    solution = ja.solve(problem, method, steps=50, noise=ja.noise.gaussian(0.1) if noisy else None)
    jax.effects_barrier()
    assert solution.gradient_calls == len(calls) - 2  # Two more judge the finished run.


IMPLICIT = {
    "ridge": lambda t: ja.problems.least_squares(X, Y, ridge=t),
    "data": lambda t: ja.problems.least_squares(X + t * X**2, Y),
    "lasso": lambda t: ja.problems.least_squares(X, Y, geometry=ja.geometry.l1_penalty(t)),
    "radius": lambda t: ja.problems.least_squares(X, Y, geometry=ja.geometry.l1_ball(4 * t)),
    "simplex": lambda t: ja.problems.least_squares(X, t * Y, geometry=ja.geometry.simplex()),
    "closure": lambda t: ja.Problem(lambda x: jnp.sum(jnp.cosh(x - t) + x**2), jnp.zeros(6)),
    "large": lambda t: ja.Problem(
        lambda x, t: jnp.sum(jnp.cosh(x - t) + x**2), jnp.linspace(0, 1, 1500), args=(t,)
    ),
}


@pytest.mark.parametrize("name", slow_except(IMPLICIT, "data", "lasso", "closure"))
def test_implicit_gradients_match_finite_differences(name):
    @jax.jit
    @jax.value_and_grad
    def outer(t):
        solution = ja.solve(IMPLICIT[name](t), steps=400)
        return jnp.arange(1.0, 7) @ solution.x[:6] + solution.value

    expected = (outer(0.3 + 1e-5)[0] - outer(0.3 - 1e-5)[0]) / 2e-5
    assert outer(0.3)[1] == pytest.approx(float(expected), rel=1e-6)


@pytest.mark.slow
def test_pytrees_of_mixed_dtypes_keep_them():
    x0 = {"w": np.zeros((2, 2), np.float32), "b": (0.0, [1, 2])}
    problem = ja.Problem(lambda x: sum(jnp.sum((leaf - 3) ** 2) for leaf in jax.tree.leaves(x)), x0)
    x = ja.solve(problem, noise=ja.noise.gaussian(1e-3)).x
    assert (x["w"].dtype, x["b"][0].dtype) == (np.float32, np.float64)
    assert_allclose(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)]), 3, atol=1e-3)


@pytest.mark.slow
def test_a_vmapped_run_equals_the_run_alone():
    def run(seed):
        return ja.solve(
            ja.problems.cycle(), ja.agd_plus(2), steps=200, noise=ja.noise.gaussian(0.1), seed=seed
        ).x

    assert_allclose(jax.vmap(run)(jnp.arange(3)), [run(0), run(1), run(2)], atol=1e-12)
    assert_allclose(run(jax.random.key(1)), run(1))


@pytest.mark.parametrize("noise", [None, ja.noise.gaussian(0.1)], ids=["exact", "noisy"])
def test_vmap_does_not_copy_the_data_for_each_run(noise):
    def fit(weight, X, y):
        geometry = ja.geometry.l1_penalty(weight)
        problem = ja.Problem(
            lambda w, X, y: jnp.mean((X @ w - y) ** 2),
            jnp.zeros(50),
            args=(X, y),
            geometry=geometry,
        )
        return ja.solve(problem, tol=1e-6, noise=noise).x

    program = jax.jit(jax.vmap(fit, (0, None, None)))
    assert "7x300x50" not in program.lower(np.ones(7), np.ones((300, 50)), np.ones(300)).as_text()
    copied = jax.jit(jax.vmap(lambda w, X: jax.lax.cond(w > 0, jnp.sum, jnp.max, X), (0, None)))
    assert "7x300x50" in copied.lower(np.ones(7), np.ones((300, 50))).as_text()


def test_new_numbers_compile_nothing():
    def run(seed, steps):
        problem = ja.problems.least_squares(*regression(seed), geometry=ja.geometry.l2_ball(seed))
        return ja.solve(
            problem, steps=steps, tol=seed * 1e-9, noise=ja.noise.gaussian(seed), seed=seed
        )

    run(1, 10)
    with compilations() as events:
        run(2, 20)
    assert events == []
