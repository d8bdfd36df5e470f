"""What `auto` reaches under noise, against the statistical limit σ²·tr(H⁺)/(2K)."""

import jax
import numpy as np
import pytest
from helpers import regression

import jaxagd as ja

STEPS = 4000


def median_gap(problem, level, noise=ja.noise.gaussian, method=None):
    options = {"noise": noise, "noise_levels": [level], "runs": 12, "steps": STEPS, "record": []}
    return np.median(ja.sweep(problem, {"": method or ja.auto()}, **options).gap)


def limit(hessian, std):
    return std**2 * np.trace(np.linalg.pinv(hessian, 1e-10)) / (2 * STEPS)


@pytest.mark.slow
@pytest.mark.parametrize("std", [1e-5, 1e-3, 1e-1])
def test_a_quadratic_ends_near_the_limit(std):
    problem = ja.problems.cycle(30)
    assert median_gap(problem, std) < 2 * limit(jax.hessian(problem.value)(problem.x0), std)


@pytest.mark.slow
@pytest.mark.parametrize("std", [1e-3, 1e-1])
def test_a_boundary_leaves_no_bias(std):
    problem = ja.problems.cycle(geometry=ja.geometry.simplex())
    # The optimum has three positive coordinates, and a fourth whose multiplier is zero.
    along_face = np.eye(4) - 1 / 4
    hessian = along_face @ jax.hessian(problem.value)(problem.x0)[:4, :4] @ along_face
    assert median_gap(problem, std) < 2 * limit(hessian, std)


@pytest.mark.slow
def test_a_nearly_separable_logistic_loss_is_not_overheated():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 10))
    problem = ja.problems.logistic(X, X @ rng.normal(size=10) + 0.5 * rng.normal(size=500) > 0)
    # For a well-specified model, the gradient's covariance is H/batch.
    assert median_gap(problem, 16, ja.noise.minibatch) < 10 * 10 / 16 / (2 * STEPS)


def test_a_noisy_lasso_has_exact_zeros():
    problem = ja.problems.least_squares(*regression(0), geometry=ja.geometry.l1_penalty(0.5))
    exact, noisy = (ja.solve(problem, noise=ja.noise.gaussian(std)).x for std in (0, 0.05))
    assert (noisy == 0).tolist() == (exact == 0).tolist() != [False] * 6


@pytest.mark.slow
def test_restarts_do_as_well_with_an_estimated_variance():
    problem = ja.problems.cycle(30)

    def unstated(std):
        return ja.noise.oracle(
            lambda key, x: problem.gradient(x) + std * jax.random.normal(key, x.shape)
        )

    told = median_gap(problem, 0.1, method=ja.agd_plus(2))
    assert median_gap(problem, 0.1, unstated, ja.agd_plus(2)) < 1.5 * told


@pytest.mark.parametrize("geometry", [ja.geometry.l2_ball(0.1), ja.geometry.entropic_simplex()])
@pytest.mark.slow
def test_rounding_does_not_decide_the_window(geometry):
    """At step 2 the answer and the query are one point, reached by different arithmetic."""
    X, y = regression(0)

    def values(unit):
        problem = ja.problems.least_squares(unit * X, unit * y, geometry=geometry)
        swept = ja.sweep(problem, {"": ja.auto()}, noise_levels=[8 * unit**2], runs=60, steps=6)
        return swept.values / unit**2

    np.testing.assert_allclose(values(3.0), values(1.0), rtol=1e-6)


def _streaming(key, x, curvatures):
    row = jax.random.normal(key, x.shape) * curvatures**0.5
    return row * (row @ (x - 1))


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    ("noise", "smoothness", "steps"),
    [
        (ja.noise.oracle(_streaming), 1, 30_000),  # A few runs in a hundred are slow.
        (ja.noise.spsa(0.1), None, 3000),
        (ja.noise.delayed(8), 1, 3000),
    ],
    ids=["streaming", "spsa", "delayed"],
)
def test_it_converges_where_the_error_vanishes_at_the_optimum(noise, smoothness, steps):
    """The curvatures are equal, so many of SPSA's first gradients are exactly zero."""
    problem = ja.Problem(
        lambda x, curvatures: curvatures @ (x - 1) ** 2 / 2,
        np.zeros(6),
        args=(np.ones(6),),
        smoothness=smoothness,
    )
    gaps = ja.sweep(problem, {"": (ja.auto(), noise)}, runs=40, steps=steps, record=[3000]).values
    assert np.median(gaps[..., 0]) < 1e-12
    assert gaps[..., -1].max() < 1e-6
