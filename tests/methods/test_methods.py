import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import GEOMETRIES, Scripted, paper_loop, regression
from numpy.testing import assert_allclose

import jaxagd as ja
from jaxagd._core.weights import Weights

X, Y = regression(1)
ERRORS = 0.3 * np.random.default_rng(2).normal(size=(150, 6))
VARIANCE = 6 * 0.3**2
NOISE = Scripted(ERRORS, VARIANCE)


def gradient(x, k, phase=0):
    return X.T @ (X @ x - Y) / len(Y) + ERRORS[k - 1]


def slope(steps, gaps):
    return np.polyfit(np.log(steps), np.log(gaps), 1)[0]


@pytest.mark.parametrize(
    ("name", "geometry"),
    [("agd_plus", g) for g in GEOMETRIES]
    + [(m, g) for m in ("agd", "axgd") for g in ("euclidean", "l1_ball")],
)
def test_iterates_and_restarts_match_a_numpy_loop(name, geometry):
    region, prox = GEOMETRIES[geometry]
    problem = ja.problems.least_squares(X, Y, geometry=region)
    expected, fired = paper_loop(
        name, gradient, np.asarray(problem.x0), problem.smoothness, 150, prox, 2, VARIANCE
    )
    assert_allclose(
        ja.solve(problem, getattr(ja, name)(2), steps=150, noise=NOISE).x, expected, atol=1e-10
    )
    if geometry == "euclidean":
        result = ja.sweep(
            problem,
            {"": getattr(ja, name)(2)},
            noise=lambda _: NOISE,
            noise_levels=[1],
            runs=1,
            steps=150,
        )
        assert result.restart_steps[0, 0, 0].tolist() == fired


def test_nesterov_weights_give_fista():
    problem = ja.problems.least_squares(X, Y)
    y = x = np.zeros(6)
    t = 1
    for _ in range(25):
        y, previous = x - X.T @ (X @ x - Y) / len(Y) / problem.smoothness, y
        t, old_t = (1 + np.sqrt(1 + 4 * t**2)) / 2, t
        x = y + (old_t - 1) / t * (y - previous)
    for method in (ja.agd_plus(weights="nesterov"), ja.agd(weights="nesterov")):
        assert_allclose(ja.solve(problem, method, steps=25).x, y, atol=1e-13)


@pytest.mark.parametrize(
    ("weights", "formula"),
    [
        ("constant", lambda k: 1.0),
        ("inverse_sqrt", lambda k: k**-0.5),
        ("fixed_horizon", lambda k: 40**-0.5),
        (lambda k: k / 3, lambda k: k / 3),
    ],
)
def test_weight_sequences(weights, formula):
    problem = ja.problems.least_squares(X, Y)
    y, v, total = np.zeros(6), np.zeros(6), 0
    for k in range(1, 41):
        total += (a := formula(k))
        v = v - a * gradient(y + a / total * (v - y), k) / problem.smoothness
        y = y + a / total * (v - y)
    assert_allclose(ja.solve(problem, ja.agd_plus(weights=weights), steps=40, noise=NOISE).x, y)


def test_weights_that_break_the_condition_are_refused():
    with pytest.raises(ValueError, match=r"step 2 has a_k = 2 and A_k = 3"):
        ja.agd_plus(weights=lambda k: k)
    late = ja.agd_plus(weights=lambda k: jnp.where(k < 20_000, 1.0, k))
    with pytest.raises(ValueError, match="step 20000"):
        ja.solve(ja.problems.cycle(), late, steps=30_000)


@pytest.mark.parametrize(
    ("geometry", "extent", "variance"),
    [("euclidean", 1, VARIANCE), ("euclidean", 1, None), ("l1_ball", 4.5, VARIANCE)],
)
def test_to_agd_plus_is_agd_plus_with_a_larger_constant(geometry, extent, variance):
    region, prox = GEOMETRIES[geometry]
    problem = ja.problems.least_squares(X, Y, geometry=region)
    L = np.sqrt(sum(((i + 1) / 2) ** 2 for i in range(1, 101)) * (variance or 1) / extent)
    expected, _ = paper_loop("agd_plus", gradient, np.zeros(6), L, 100, prox)
    solution = ja.solve(problem, ja.to_agd_plus(), steps=100, noise=Scripted(ERRORS, variance))
    assert_allclose(solution.x, expected, atol=1e-12)


def test_to_agd_plus_sums_a_decaying_variance():
    problem, noise = ja.problems.cycle(), ja.noise.decaying(1.0, 1)
    L = np.sqrt(sum(((i + 1) / 2) ** 2 * 100 / i for i in range(1, 51)))
    slowed = ja.Problem(problem.fun, problem.x0, smoothness=L)
    expected = ja.solve(slowed, ja.agd_plus(), steps=50, noise=noise).x
    assert_allclose(ja.solve(problem, ja.to_agd_plus(), steps=50, noise=noise).x, expected)


def test_ac_sa_matches_a_numpy_loop():
    region, prox = GEOMETRIES["l1_ball"]
    problem = ja.problems.least_squares(X, Y, geometry=region)
    gamma = min(1 / (2 * problem.smoothness), np.sqrt(6 * 4.5 / (62**3 * VARIANCE)))
    y = v = np.zeros(6)
    for k in range(1, 61):
        v = prox(v - gamma * (k + 1) / 2 * gradient(y + 2 / (k + 1) * (v - y), k), 0)
        y = y + 2 / (k + 1) * (v - y)
    assert_allclose(ja.solve(problem, ja.ac_sa(), steps=60, noise=NOISE).x, y, atol=1e-12)


@pytest.mark.parametrize(
    ("power", "geometry"), [(None, "euclidean"), (2, "simplex"), ("log", "l1_penalty")]
)
def test_mu_agd_plus_matches_its_definition(power, geometry):
    region, prox = GEOMETRIES[geometry]
    problem = ja.problems.least_squares(X, Y, geometry=region)
    L, mu, p = problem.smoothness, problem.strong_convexity, np.log(80) if power == "log" else power
    y = v = np.asarray(problem.x0)
    numerator, total = (L - mu) * y, 0
    for k in range(1, 81):
        share = min(np.sqrt(mu / L), 1 if p is None else k**p / sum(j**p for j in range(1, k + 1)))
        a = 1 if k == 1 else total * share / (1 - share)
        total += a
        x = (y + a / total * v) / (1 + a / total)
        numerator = numerator + a * (mu * x - gradient(x, k))
        v = prox(numerator / (L - mu + mu * total), total / (L - mu + mu * total))
        y = y + a / total * (v - y)
    assert_allclose(
        ja.solve(problem, ja.mu_agd_plus(power), steps=80, noise=NOISE).x, y, atol=1e-11
    )


@pytest.mark.parametrize("power", [None, 2])
def test_mu_agd_plus_runs_a_million_float32_steps(power):
    scales = np.float32([1e-4, 1.0])
    problem = ja.Problem(
        lambda x: jnp.sum(scales * (x - 1) ** 2) / 2,
        np.float32([0, 0]),
        smoothness=1,
        strong_convexity=1e-4,
    )
    assert_allclose(ja.solve(problem, ja.mu_agd_plus(power), steps=10**6).x, 1, atol=1e-3)


def test_mu_equal_to_smoothness_solves_in_one_step():
    problem = ja.Problem(lambda x: jnp.sum((x - 2) ** 2), [0, 0], smoothness=2, strong_convexity=2)
    for steps in (1, 10):
        assert_allclose(ja.solve(problem, ja.mu_agd_plus(), steps=steps).x, 2)


@pytest.mark.slow
def test_rates_of_mu_agd_plus():
    spectrum = np.geomspace(0.01, 1, 20)
    problem = ja.problems.least_squares(np.diag(np.sqrt(20 * spectrum)), np.sqrt(20 * spectrum))
    exact = ja.solve(problem, ja.mu_agd_plus(), steps=200, history=True).history
    assert np.polyfit(np.arange(200), np.log(exact), 1)[0] <= np.log(1 - 0.1)
    steps = [2000, 4000, 8000, 16_000]
    result = ja.sweep(
        problem, {"": ja.mu_agd_plus(2)}, noise_levels=[0.1], runs=60, steps=16_000, record=steps
    )
    assert slope(steps, result.gap[0, 0].mean(0)) == pytest.approx(-1, abs=0.2)


def test_linear_weights_accumulate_noise_and_constant_weights_do_not():
    # Curvature damps the noise after about L/λ steps, so the full growth needs a flat problem.
    flat = ja.Problem(lambda x: 5e-6 * x @ x, np.full(20, 1e3), smoothness=1, optimal_value=0)
    methods = {w: ja.agd_plus(weights=w) for w in ("linear", "constant")}
    steps = [4000, 8000, 16000]
    result = ja.sweep(flat, methods, noise_levels=[1], runs=20, steps=steps[-1], record=steps)
    linear, constant = result.gap[:, 0].mean(1)
    assert slope(steps, linear) == pytest.approx(1, abs=0.2)
    assert slope(steps, constant) < 0
    assert constant[-1] < linear[-1] / 100


def test_restarts_change_nothing_without_noise():
    problem = ja.problems.cycle(20)
    # An oracle hides that it is exact, so the restart test and the variance probes really run.
    exact = ja.noise.oracle(lambda key, x: problem.gradient(x))
    assert_allclose(
        ja.solve(problem, ja.agd_plus(2), noise=exact).x,
        ja.solve(problem, ja.agd_plus()).x,
        atol=1e-13,
    )


@pytest.mark.parametrize("method", [ja.agd_plus(2), ja.auto()], ids=["restarts", "auto"])
def test_shifting_and_scaling_change_only_the_units(method):
    cycle = ja.problems.cycle(20)

    def transformed(x, shift, x_unit, f_unit):
        return f_unit * cycle.fun((x - shift) / x_unit)

    def answer(shift, x_unit, f_unit):
        args, L = (shift, x_unit, f_unit), 4 * f_unit / x_unit**2
        problem = ja.Problem(transformed, jnp.full(20, shift), args=args, smoothness=L)
        x = ja.solve(problem, method, steps=500, noise=ja.noise.gaussian(0.02 * f_unit / x_unit)).x
        return (x - shift) / x_unit

    for units in [(1000.0, 1.0, 1.0), (0.0, 1000.0, 1.0), (0.0, 1.0, 1000.0)]:
        assert_allclose(answer(*units), answer(0.0, 1.0, 1.0), atol=1e-8)


@pytest.mark.parametrize("base", [ja.Method, ja.geometry.Geometry, ja.noise.Noise, Weights])
def test_no_two_classes_can_share_a_compiled_program(base):
    def descendants(cls):
        return {cls}.union(*map(descendants, cls.__subclasses__()))

    nodes = [cls(*[0] * len(dataclasses.fields(cls))) for cls in descendants(base)]
    for left, right in itertools.combinations(map(jax.tree.structure, nodes), 2):
        assert left != right
