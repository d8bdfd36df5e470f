import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    GEOMETRIES,
    as_on_an_accelerator,
    quick,
    regression,
    seeds,
    sorted_l1_projection,
    sorted_simplex_projection,
)
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

import jaxagd as ja
from jaxagd import geometry as geo
from jaxagd.geometry import _pivot

SETS = ["euclidean", "box", "l2_ball", "l1_ball", "simplex", "projection"]


@pytest.mark.parametrize("name", SETS)
@quick
@given(seeds)
def test_projection_matches_numpy_across_leaves(name, seed):
    geometry, reference = GEOMETRIES[name]
    rng = np.random.default_rng(seed)
    x = rng.normal(size=12).round(rng.integers(0, 4)) * 10.0 ** rng.integers(-3, 4)  # with ties
    projected = geometry.project({"a": x[:4].reshape(2, 2), "b": x[4:]})
    assert_allclose(np.append(projected["a"], projected["b"]), reference(x, 0), atol=1e-12)


@quick
@given(seeds)
def test_thresholds_survive_copies_that_are_rounded_differently(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=12).round(rng.integers(1, 4))  # with ties
    x -= x.max()
    expected, mass = sorted_simplex_projection(x), jnp.asarray(1.0)
    for copy in (np.nextafter(x, 1), np.nextafter(x, -2), x + 1e-16 * rng.normal(size=12)):
        cut = _pivot._pairwise_cut(x, copy, mass)
        assert_allclose(np.maximum(x - cut, 0), expected, atol=1e-14)
    for start in (-1.0, -0.5, -1e-3):
        cut = jax.jit(_pivot._iterated_cut)(x, mass, jnp.float64(start))
        assert_allclose(np.maximum(x - cut, 0), expected, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("geometry", [geo.simplex(), geo.l1_ball(0.1)], ids=["simplex", "l1_ball"])
def test_an_accelerators_projection_stays_exact_when_fused_into_a_step(geometry):
    problem, noise = ja.problems.cycle(10, geometry=geometry), ja.noise.gaussian(0.01)

    def answers():
        def run(index):
            return ja.simulate(problem, ja.agd(), noise=noise, steps=50, run=index).x

        return jax.jit(lambda: jax.lax.map(run, jnp.arange(20)))()

    on_cpu = answers()
    with as_on_an_accelerator():
        assert_allclose(answers(), on_cpu, atol=1e-12)


def test_hard_float32_projections():
    f32 = np.float32
    assert_array_equal(geo.simplex().project(f32([1e8, 2e8])), f32([0, 1]), strict=True)
    assert_array_equal(geo.simplex().project(f32([1, 1, 0])), f32([0.5, 0.5, 0]), strict=True)
    assert_allclose(geo.l2_ball(5).project(f32([3e30, 4e30])), [3, 4], rtol=1e-6)
    projected = jax.jit(geo.l1_ball(1).project)({"a": f32([3]), "b": f32([-1])})
    assert_array_equal(projected["a"], f32([1]), strict=True)
    assert_array_equal(projected["b"], f32([0]), strict=True)


@pytest.mark.parametrize("name", SETS)
def test_derivatives_are_finite_at_zero_and_ties(name):
    jacobian = jax.jit(jax.jacrev(GEOMETRIES[name][0].project))
    for x in ([0.0, 0, 0], [1.0, 1, 0], [0.5, 0.5, 0.5], [1.5, 0, 0], [0.8, 0, 0]):
        assert np.isfinite(jacobian(jnp.array(x))).all()


def test_l1_ball_derivative_in_the_radius():
    x = np.array([2.0, -1.5, 0.1])
    slope = jax.jacrev(lambda radius: geo.l1_ball(radius).project(x))(1.0)
    assert_allclose(slope, (sorted_l1_projection(x, 1.01) - sorted_l1_projection(x, 1)) / 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("geometry", [geo.simplex(), geo.l1_ball(1)], ids=["simplex", "l1_ball"])
def test_float32_stays_feasible_for_100_000_steps(geometry):
    differences = np.float32(10 * (np.eye(100) - np.roll(np.eye(100), 1, 0)))
    problem = ja.problems.least_squares(
        differences, np.float32(10 * np.eye(100)[0]), geometry=geometry
    )
    solution = ja.solve(problem, ja.agd_plus(), steps=100_000, history=True)
    assert solution.x.dtype == solution.value.dtype == np.float32
    assert abs(np.abs(np.float64(solution.x)).sum() - 1) < 1e-5
    assert abs(solution.value - problem.optimal_value) < 1e-5
    # The history holds the iterates as they are, without the final projection.
    assert abs(solution.history[-1] - problem.optimal_value) < 1e-5


def test_entropic_gd_is_exponentiated_gradient():
    X, y = regression(0)
    problem = ja.problems.least_squares(X, y, geometry=geo.entropic_simplex())
    L, x = np.abs(X.T @ X / 30).max(), np.full(6, 1 / 6)
    for _ in range(20):
        x = x * np.exp(-X.T @ (X @ x - y) / 30 / L)
        x /= x.sum()
    assert_allclose(ja.solve(problem, ja.gd(), steps=20).x, x, atol=1e-12)


@pytest.mark.slow
def test_entropic_geometry_leaves_a_vertex_and_restarts():
    target = jnp.array([0.2, 0.3, 0.5])
    problem = ja.Problem(
        lambda x: jnp.sum((x - target) ** 2) / 2,
        [1, 0, 0],
        smoothness=1,
        geometry=geo.entropic_simplex(),
    )
    methods = {"plain": ja.agd_plus(), "restarts": ja.agd_plus(2), "auto": ja.auto()}
    result = ja.sweep(problem, methods, noise_levels=[0.05], runs=8, record=[1000])
    plain, restarted, automatic = np.median(result.values[:, 0, :, -1], axis=1)
    assert (result.restart_steps[1] > 0).all()
    assert automatic < restarted < plain


@pytest.mark.slow
def test_entropic_beats_euclidean_in_10_000_dimensions():
    rng = np.random.default_rng(0)
    X = rng.choice([-1.0, 1.0], size=(20, 10_000)) + 1  # L is 2 in the l1 norm, 10^4 in the l2 norm
    y = X[:, :3].mean(1)
    entropic, euclidean = (
        ja.solve(ja.problems.least_squares(X, y, geometry=g), ja.agd_plus(), steps=100).value
        for g in (geo.entropic_simplex(), geo.simplex())
    )
    assert entropic < euclidean / 3


@pytest.mark.slow
def test_a_users_mirror_map():
    cube = geo.from_mirror_map(
        lambda x: jax.scipy.special.logit(x) / 4, lambda z: jax.nn.sigmoid(4 * z)
    )
    target = jnp.array([-1.0, 0.3, 2.0])
    problem = ja.Problem(lambda x: jnp.sum((x - target) ** 2) / 2, [0.5] * 3, geometry=cube)
    for method in (ja.agd_plus(), ja.auto()):
        assert_allclose(ja.solve(problem, method).x, [0, 0.3, 1], atol=1e-4)


@pytest.mark.parametrize("method", [ja.agd(), ja.agd(1), ja.mu_agd_plus()])
def test_methods_without_meaning_in_a_mirror_geometry_are_refused(method):
    with pytest.raises(ValueError, match="needs a Euclidean geometry, because"):
        ja.solve(ja.problems.cycle(geometry=geo.entropic_simplex()), method)
