"""Linear models: sparse and dense, weighted, and in their own metric."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import data_file, logistic_regression, quick, regression, seeds
from hypothesis import given
from jax.experimental import sparse as jax_sparse
from numpy.testing import assert_allclose
from scipy import optimize, sparse, special
from sklearn import datasets, linear_model

import jaxagd as ja
from jaxagd._core import machine
from jaxagd.problems._table import Centred

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 5)) * (RNG.random((60, 5)) < 0.5) * [1, 10, 0.1, 1, 3]
Y, WEIGHTS = X @ [1, 0.1, -5, 0, 1] + RNG.normal(size=60), RNG.integers(0, 4, 60)
CLASSES = np.array(["low", "mid", "high"])[np.digitize(Y, [-1, 1])]


def scikit(model, y):
    model.set_params(fit_intercept=False, tol=1e-13).fit(X, y, sample_weight=WEIGHTS)
    return model.coef_.T.squeeze()


def huber_by_scipy():
    def loss(w):
        return WEIGHTS @ special.huber(0.5, X @ w - Y) + w @ w / 2

    return optimize.minimize(loss, np.zeros(5), method="BFGS", jac="3-point", tol=1e-10).x


MODELS = {
    "least_squares": (Y, {}, lambda: scikit(linear_model.Ridge(1), Y)),
    "huber": (Y, {"delta": 0.5}, huber_by_scipy),
    "logistic": (Y > 0, {}, lambda: scikit(logistic_regression(1, solver="newton-cg"), Y > 0)),
    "multinomial": (
        CLASSES,
        {},
        lambda: scikit(logistic_regression(1, solver="newton-cg"), CLASSES),
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*[Ll]ine [Ss]earch")
@pytest.mark.parametrize("name", MODELS)
def test_sparse_and_dense_agree_with_scikit_learn(name):
    y, options, reference = MODELS[name]
    options = options | {"ridge": 1 / WEIGHTS.sum(), "sample_weight": WEIGHTS}
    dense, thin = (getattr(ja.problems, name)(A, y, **options) for A in (X, sparse.csc_array(X)))
    expected = reference()
    assert thin.smoothness == pytest.approx(dense.smoothness, rel=1e-9)
    assert thin.optimal_value == pytest.approx(float(dense.value(expected)), abs=1e-11)
    for problem in (dense, thin):
        for tol in (1, 1e-3, 1e-14):
            solution = ja.solve(problem, tol=tol)
            assert solution.value - thin.optimal_value <= solution.certificate + 1e-15
        assert (solution.status, solution.gradient_calls < 150) == (ja.Status.CONVERGED, True)
        assert_allclose(solution.x, expected, atol=1e-6)


FORMS = {
    "COO with repeats": lambda: sparse.coo_matrix(sparse.vstack([sparse.coo_array(X)])),
    "padded BCOO": lambda: jax_sparse.BCOO.fromdense(X, nse=200),
    "BCSR": lambda: jax_sparse.BCSR.fromdense(X),
    "centred": lambda: Centred(sparse.csr_array(X + 1), np.ones(5)),
}


@pytest.mark.parametrize("form", FORMS)
def test_sparse_forms_and_their_minibatches(form):
    problem = ja.problems.least_squares(FORMS[form](), Y)
    w = np.arange(5.0)
    rows = np.array([7, 0, 59])
    both = jax.jit(lambda p: (p.gradient(w), p.gradient(w, p.rows(rows))))(problem)
    assert_allclose(both, [(X[r] @ w - Y[r]) @ X[r] / len(Y[r]) for r in (slice(None), rows)])
    assert problem.smoothness == pytest.approx(np.linalg.norm(X, 2) ** 2 / 60)


def test_a_sparse_argument_of_jit():
    @jax.jit
    def constants(matrix):
        problem = ja.problems.logistic(matrix, Y > 0)
        return problem.smoothness, problem.gradient(problem.x0)

    smoothness, gradient = constants(jax_sparse.BCOO.fromdense(X))
    assert smoothness == pytest.approx(np.linalg.norm(X, 2) ** 2 / 240)
    assert_allclose(gradient, (0.5 - (Y > 0)) @ X / 60)


@pytest.mark.slow
def test_raw_columns_converge_quickly():
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    solution = ja.solve(ja.problems.logistic(features, labels, ridge=1 / 569), tol=1e-8)
    assert (solution.status, solution.gradient_calls < 100) == (ja.Status.CONVERGED, True)
    years = np.arange(1990.0, 2020)
    solution = ja.solve(
        ja.problems.least_squares(np.vander(years, 4), (years - 2000) ** 3), tol=1e-8
    )
    assert (solution.status, solution.gradient_calls < 10) == (ja.Status.CONVERGED, True)
    assert_allclose(solution.x, [1, -6000, 1.2e7, -8e9], rtol=1e-6)


@quick
@given(seeds)
def test_the_fit_does_not_depend_on_units(seed):
    units = 10.0 ** np.random.default_rng(seed).uniform(-6, 6, 5)
    for make in (ja.problems.least_squares, ja.problems.huber):
        plain, scaled = (ja.solve(make(A, Y), steps=100).x for A in (X, X * units))
        assert_allclose(scaled * units, plain, rtol=1e-8)


@pytest.mark.slow
def test_the_sketch_sees_a_rare_column():
    A = np.column_stack([RNG.normal(size=(3000, 2)) @ [[1, 1], [0, 1e-3]], np.arange(3000) < 2])
    problem = ja.problems.logistic(sparse.csr_array(A), np.arange(3000) % 2, ridge=1e-9)
    solution = ja.solve(problem, tol=1e-12)
    assert (solution.status, solution.steps < 30) == (ja.Status.CONVERGED, True)
    assert solution.value == pytest.approx(problem.optimal_value, abs=1e-12)


def test_an_explicit_method_is_not_preconditioned():
    problem = ja.problems.least_squares(X, Y)
    assert_allclose(ja.solve(problem, ja.auto(), steps=1).x, Y @ X / 60 / problem.smoothness)


@pytest.mark.parametrize("H", [np.diag(X.T @ X), X.T @ X], ids=["diagonal", "dense"])
def test_a_metric_preconditions_the_step(H):
    problem = ja.Problem(
        lambda w: ((X @ w - Y) ** 2).sum() / 2,
        np.zeros(5),
        smoothness=1,
        geometry=ja.geometry.metric(H),
    )
    step = Y @ X / H if H.ndim == 1 else np.linalg.solve(H, Y @ X)
    assert_allclose(ja.solve(problem, ja.agd_plus(), steps=1).x, step)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ja.geometry.metric([1, 0]), "above 0"),
        (lambda: ja.geometry.metric([[1, 2], [2, 1]]), "positive definite"),
        (lambda: ja.geometry.metric([[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: ja.problems.cycle(4, geometry=ja.geometry.metric([1, 1])), "does not fit"),
        (lambda: ja.problems.huber(X, Y, delta=np.nan), "delta"),
        (lambda: ja.problems.huber(X, Y, sample_weight=-WEIGHTS), "at least 0"),
        (lambda: ja.problems.huber(X, Y, sample_weight=0 * Y), "all zeros"),
        (lambda: ja.problems.multinomial(X, 0 * Y), "two classes"),
        (lambda: ja.problems.huber(sparse.csr_array(np.where(X > 15, np.inf, X)), Y), "finite"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_problem_too_large_for_memory_gives_its_size(monkeypatch):
    monkeypatch.setattr(machine, "memory", lambda: 1e9)
    with pytest.raises(ValueError, match=r"need 24\.\d GB"):
        ja.problems.logistic(np.broadcast_to(1.0, (10**5, 10**4)), np.ones(10**5))


@pytest.mark.slow
def test_variance_reduction_converges_linearly_and_counts_its_rows():
    problem = ja.problems.logistic(X / X.std(0), Y > 0, ridge=0.01)
    options = {"noise": ja.noise.variance_reduced, "noise_levels": [4], "runs": 8, "steps": 3000}
    result = ja.sweep(problem, {"auto": ja.auto()}, **options)
    assert result.gap[..., -1].max() < 1e-12
    assert result.passes[0, 0, -1] == pytest.approx(3 * 3000 * 4 / 60, rel=0.03)


@pytest.mark.slow
def test_a_real_sparse_table_against_scikit_learn():
    A, y = ja.data.read(data_file("mushrooms.gz"), binary=True, sparse=True)[:2]
    problem = ja.problems.logistic(A, y, ridge=1 / len(y))
    model = logistic_regression(1, solver="newton-cholesky", tol=1e-12, fit_intercept=False)
    assert_allclose(ja.solve(problem, tol=1e-14).x, model.fit(A, y).coef_[0], atol=1e-5)


@pytest.mark.parametrize("score", [-700, -40, -1e-3, 0, 1e-9, 0.7, 30, 800])
def test_the_log_loss_is_exact_to_rounding(score):
    problem, w = ja.problems.logistic([[1.0]], [0]), jnp.array([float(score)])
    assert_allclose(problem.value(w), np.logaddexp(0, score), rtol=1e-15)
    assert_allclose(jax.grad(problem.value)(w), special.expit(score), rtol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_batch_of_folds_needs_no_copy_of_the_data_for_each(form):
    random = np.random.default_rng(0)
    X = random.normal(size=(3000, 100)) * (random.random((3000, 100)) < 0.3)
    y = X[:, 0] + random.normal(size=3000) > 0
    masks = np.float64(random.random((60, 3000)) < 0.8)

    def fit(mask):
        problem = ja.problems.logistic(form(X), y, ridge=1 / mask.sum(), sample_weight=mask)
        return ja.solve(problem, tol=1e-14).x

    compiled = jax.jit(jax.vmap(fit)).lower(masks).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < len(masks) * X.nbytes
    peer = linear_model.LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    assert_allclose(compiled(masks)[7], peer.fit(X, y, masks[7]).coef_[0], atol=1e-5)


def test_data_whose_squares_overflow_is_refused():
    with pytest.raises(ValueError, match="overflow"):
        ja.problems.least_squares(1e200 * X, Y)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_fits_need_no_rank_promotion(form):
    X, y = regression(0)
    fits = [
        ja.problems.least_squares(form(X), y, geometry=ja.geometry.l1_ball(1)),
        ja.problems.multinomial(form(X), y > 0, ridge=0.1, sample_weight=np.arange(30)),
    ]
    with jax.numpy_rank_promotion("raise"):
        for fit in fits:
            assert ja.solve(fit).value == pytest.approx(fit.optimal_value, rel=1e-6)


@pytest.mark.parametrize("kind", [float, np.float32, jnp.asarray, jnp.float32])
def test_the_optimum_of_a_float32_loss_that_holds_numbers(kind):
    """The 0.7-expectile of 0 and 1 is 0.7."""

    def loss(prediction, y):
        return jnp.where(prediction > y, above, 0.7) * (prediction - y) ** 2

    with jax.enable_x64(False):
        above = kind(0.3)
        found = ja.problems.linear_model(np.ones((2, 1)), [0.0, 1.0], loss).optimal_value
    assert found == pytest.approx((0.3 * 0.7**2 + 0.7 * 0.3**2) / 2)
