"""A call means what its arguments meant, and a status or certificate is a promise."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from helpers import GEOMETRIES, quick, regression, seeds
from hypothesis import given, settings
from jax.experimental import sparse
from numpy.testing import assert_allclose
from own_parts import ElasticNet

import jaxagd as ja

X, Y = regression(0, columns=3)


def awkward_table(seed):
    """In float32, with columns of any scale and offset, and a fit that may be nearly exact."""
    rng = np.random.default_rng(seed)
    rows, columns = [(200, 3), (12, 8)][rng.integers(2)]
    A = rng.normal(size=(rows, columns)) + rng.choice([0, 3, 100])
    A *= 10 ** rng.uniform(-2, 2, columns)
    b = A @ rng.normal(size=columns) * 10 ** rng.uniform(-2, 3)
    b += rng.normal(size=rows) * 10 ** rng.uniform(-4, 1)
    return np.float32(A), np.float32(b), np.float32(rng.choice([1e-6, 1e-2]))


def _fit(A, b, ridge, method):
    return ja.solve(ja.problems.least_squares(A, b, ridge=ridge), method, tol=1e-12, steps=300)


@pytest.mark.parametrize("method", [None, pytest.param(ja.auto(), marks=pytest.mark.slow)])
@pytest.mark.parametrize("fit", [_fit, jax.jit(_fit)], ids=["eager", "jit"])
@settings(quick, max_examples=40)
@given(seeds)
def test_a_certificate_is_never_below_the_gap(method, fit, seed):
    A, b, ridge = awkward_table(seed)
    solution = fit(A, b, ridge, method)
    stacked = np.vstack([np.float64(A), (len(A) * float(ridge)) ** 0.5 * np.eye(A.shape[1])])
    best = np.linalg.lstsq(stacked, np.append(b, np.zeros(A.shape[1])))[0]
    gap = np.sum((stacked @ (np.float64(solution.x) - best)) ** 2) / (2 * len(A))
    assert gap <= solution.certificate
    assert solution.status != ja.Status.CONVERGED or gap <= 1e-12


@jax.jit
def _strong_convexity(A):
    return ja.problems.least_squares(A, A[:, 0]).strong_convexity


@quick
@given(seeds)
def test_strong_convexity_under_jit_is_a_lower_bound(seed):
    rng = np.random.default_rng(seed)
    A = np.float32(rng.normal(size=(20_000, 3)) + 10 ** rng.uniform(0, 4))
    assert _strong_convexity(A) <= np.linalg.svdvals(np.float64(A))[-1] ** 2 / len(A)


@pytest.mark.parametrize("offset", [1e6, 1.7e12])
def test_the_optimal_value_does_not_depend_on_an_offset(offset):
    times = np.arange(100.0)
    problem = ja.problems.huber(np.c_[np.ones(100), offset + times], 3 - times)
    assert problem.optimal_value == pytest.approx(0, abs=1e-3)


def _by_type(rate):
    return ja.from_optax(optax.sgd(rate if isinstance(rate, float) else 0.0))


FACTORIES = [
    _by_type,
    lambda rate: ja.from_optax(optax.sgd(0.1, momentum=rate, nesterov=rate > 0.2)),
    lambda rate: ja.from_optax(optax.adam(optax.cosine_decay_schedule(np.sqrt(rate), 9))),
]


@pytest.mark.slow
@pytest.mark.parametrize("factory", FACTORIES)
@settings(quick, max_examples=3)
@given(seeds)
def test_a_member_of_a_grid_is_the_method_alone(factory, seed):
    rates = np.random.default_rng(seed).uniform(0.01, 0.4, 3).tolist()
    # On a cycle of odd length one gradient is zero, and Adam would magnify its rounding.
    problem, options = ja.problems.cycle(6), {"steps": 9, "record": "all"}
    grid = {"": ja.grid(factory, rate=rates)}
    result = ja.sweep(problem, grid, noise_levels=[0], runs=1, **options)
    for values, rate in zip(result.values[:, 0, 0], rates, strict=True):
        assert_allclose(values, ja.simulate(problem, factory(rate), **options).values, rtol=1e-9)


def test_a_grid_calls_its_factory_at_once():
    methods = {}
    for sign in (1, -1):
        methods[str(sign)] = ja.grid(
            lambda rate: ja.from_optax(optax.sgd(sign * rate)),  # noqa: B023
            rate=[0.5],
        )
    problem = ja.Problem(lambda x: x @ x / 2, jnp.ones(2))
    result = ja.sweep(problem, methods, noise_levels=[0], runs=1, steps=1)
    assert_allclose(result.values.ravel(), [0.25, 2.25])


def test_a_changed_helper_reaches_minibatches():
    def first_step():
        problem = ja.Problem(
            lambda w, A: helper(A @ w), jnp.zeros(2), args=(np.ones((4, 2)),), smoothness=1
        )
        return ja.simulate(problem, ja.gd(), noise=ja.noise.minibatch(2), steps=1).x[0]

    def helper(scores):
        return scores.sum() / 4

    assert first_step() == -0.5

    def helper(scores):  # noqa: F811
        return scores.sum() / len(scores)

    assert first_step() == -1


REGIONS = {
    "box": lambda t: ja.geometry.box(-t, t / 2),
    "l2_ball": ja.geometry.l2_ball,
    "l1_ball": ja.geometry.l1_ball,
    "l1_penalty": lambda t: ja.geometry.l1_penalty(0.1 / t),
    "own": lambda t: ElasticNet(0.1 / t, 0.1),
    "entropic": lambda _: ja.geometry.entropic_simplex(),
} | {name: lambda _, n=name: GEOMETRIES[n][0] for name in ("simplex", "projection", "prox")}


@pytest.mark.slow
@pytest.mark.parametrize("name", REGIONS)
def test_derivatives_on_and_off_the_boundary(name):
    def outputs(t, target):
        problem = ja.Problem(
            lambda w: jnp.mean((X @ (w - (1 + t / 10) * target)) ** 2),
            jnp.full(3, 1 / 3),
            smoothness=2 * np.linalg.norm(X, 2) ** 2 / len(X),
            geometry=REGIONS[name](t),
        )
        solution = ja.solve(problem, steps=20_000)
        return jnp.append(solution.x, solution.value)

    both = jax.jit(lambda t, target: jax.jvp(lambda t: outputs(t, target), (t,), (1.0,)))
    rng = np.random.default_rng(0)
    for t in (0.2, 0.5, 9.0):
        for target in (rng.normal(size=3), rng.dirichlet([9] * 3) / (1 + t / 10)):
            ahead, behind = (both(t + h, target)[0] for h in (1e-4, -1e-4))
            assert_allclose(both(t, target)[1], (ahead - behind) / 2e-4, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("side", [1, -1])
def test_the_price_of_a_bound_when_the_step_is_lost_to_rounding(side):
    def optimum(limit):
        bounds = jnp.sort(jnp.stack([side * limit, -side * jnp.ones_like(limit)]))
        problem = ja.Problem(
            lambda x: ((x[0] - side * 500.5) ** 2 + 1e6 * x[1] ** 2) / 2,
            np.float32([side * 500, 0]),
            smoothness=1e6,
            geometry=ja.geometry.box(*bounds),
        )
        return ja.solve(problem, steps=5).value

    assert jax.grad(optimum)(np.float32(500)) == pytest.approx(-0.5, rel=1e-3)


@pytest.mark.slow
def test_a_run_of_adaptive_has_a_derivative_where_a_gradient_is_zero():
    def final(scale):
        problem = ja.Problem(lambda x: jnp.sum((x - scale * np.array([1, 0])) ** 2), jnp.zeros(2))
        return ja.simulate(problem, ja.adaptive(), steps=6).values[-1]

    assert jax.grad(final)(1.0) == pytest.approx(2, rel=0.01)


def test_diverged_means_unstable():
    problem = ja.Problem(lambda x: x @ x / 2, jnp.zeros(1))
    grid = {"": ja.grid(lambda rate: ja.from_optax(optax.sgd(rate)), rate=[0.5, 1.7, 2.1])}
    result = ja.sweep(problem, grid, noise_levels=[1e-3, 10], runs=500, steps=200)
    assert_allclose((result.status == ja.Status.DIVERGED).mean((1, 2)), [0, 0, 1], atol=0.01)


def test_line_searches_of_optax_are_counted():
    search = optax.scale_by_backtracking_linesearch(20, decrease_factor=0.5)
    method = ja.from_optax(optax.chain(optax.sgd(7.0), search))
    # Steps of 7, 3.5 and 1.75 are tried, and only the last goes down.
    assert (
        ja.solve(ja.Problem(lambda x: x @ x / 2, jnp.ones(1)), method, steps=1).gradient_calls == 4
    )
    with pytest.raises(ValueError, match="L-BFGS stalls"):
        ja.solve(ja.problems.cycle(3, geometry=ja.geometry.box(0, 1)), ja.from_optax(optax.lbfgs()))


def test_a_masked_entry_never_enters_a_fit():
    dirty = np.ma.masked_greater(np.where(np.arange(30)[:, None] == 4, 999, X), 900)
    with pytest.raises(ValueError, match="mask"):
        ja.problems.least_squares(dirty, Y)
    with pytest.raises(ValueError, match="mask"):
        ja.Problem(lambda w, A: jnp.sum((A @ w) ** 2), jnp.ones(3), args=(dirty,))


def test_negative_sparse_indices_under_jit():
    matrix = sparse.BCOO.fromdense(X)
    wrapped = sparse.BCOO(
        (matrix.data, matrix.indices - np.array(X.shape, np.int32)), shape=X.shape
    )
    fit = jax.jit(lambda A: ja.solve(ja.problems.least_squares(A, Y), steps=50).x)
    assert_allclose(fit(wrapped), np.linalg.lstsq(X, Y)[0], atol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_row_of_weight_zero_may_hold_anything(form):
    A, b = np.vstack([X, np.full(3, 1e200)]), np.append(Y, -1e200)
    problem = ja.problems.least_squares(form(A), b, sample_weight=np.arange(31) < 30)
    assert_allclose(ja.solve(problem, steps=50).x, np.linalg.lstsq(X, Y)[0], atol=1e-6)
