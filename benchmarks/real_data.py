"""`solve` on real tables, beside scikit-learn and skglm. Both sides reach the same gap.

A peer gets the loosest tolerance that reaches it. Our times include setting up the problem.
"""

import functools
import subprocess
import sys
import time
import warnings
from unittest import mock

import jax
import numpy as np
from common import data_file, markdown, peak_mb, publish, race, save_json, seconds
from scipy import optimize, sparse
from sklearn import datasets, linear_model, model_selection

import jaxagd as ja

GAP = 1e-8
TOLERANCES = 10.0 ** -np.arange(3, 13)
HEADER = ["Work", "jaxagd, s", "Fastest peer, s", "jaxagd ÷ peer", "Gradients", "Compile, s"]


@functools.cache
def table(name: str) -> tuple:
    if name == "EEG":
        return ja.data.eeg()[:2]
    if name == "breast cancer":
        return datasets.load_breast_cancer(return_X_y=True)
    suffix = ".bz2" if name == "news20" else ".gz"
    X, y = ja.data.read(data_file(name + suffix), binary=name != "news20", sparse=True)[:2]
    return sparse.csr_matrix(X), y


def _loosest(fit, gap_of):
    """The peer's fit at the loosest tolerance that reaches the gap, or None."""
    reached = (tol for tol in TOLERANCES if np.max(gap_of(fit(tol))) <= GAP)
    return (tol := next(reached, None)) and functools.partial(fit, tol)


def _row(work: str, ours, peers: dict, repeats: int = 5) -> list[str]:
    start, solution = time.perf_counter(), jax.block_until_ready(ours())
    first = time.perf_counter() - start
    if np.any(np.asarray(solution.status) != ja.Status.CONVERGED):
        raise SystemExit(f"{work}: jaxagd did not converge.")
    best = np.asarray(solution.value)
    fits = {
        name: _loosest(fit, lambda w, v=value: v(w) - best) for name, (fit, value) in peers.items()
    }
    times = race({"ours": ours} | {name: fit for name, fit in fits.items() if fit}, repeats)
    own, peer = times.pop("ours"), min(times, key=times.get)
    calls = f"{np.max(solution.gradient_calls)}"
    cells = [f"{own:.3g}", f"{times[peer]:.3g} ({peer})", f"{own / times[peer]:.2g}×", calls]
    print(work, *cells, times, file=sys.stderr)
    return [work, *cells, f"{first - own:.1f}"]


def _scikit_logistic(X, y, solver: str, tol: float) -> np.ndarray:
    options = {"solver": solver, "tol": tol, "fit_intercept": False, "max_iter": 10_000}
    return linear_model.LogisticRegression(**options).fit(X, y).coef_.T.squeeze()


def one_fit(name: str) -> list[str]:
    X, y = table(name)
    build = functools.partial(ja.problems.logistic, X, y, ridge=1 / len(y))
    solvers = ["liblinear", "lbfgs", "newton-cholesky"]
    peers = {s: (functools.partial(_scikit_logistic, X, y, s), build().value) for s in solvers}
    return _row(f"{name}, logistic", lambda: ja.solve(build(), tol=GAP), peers, 7)


def many_classes() -> list[str]:
    """A fit takes over a minute, so each side runs once, and lbfgs is stopped at the gap."""
    command = [sys.executable, __file__, "measure", "news20", "1"]
    own, peak, _, best, calls = map(float, subprocess.check_output(command).split())
    X, y = table("news20")

    def stop_at_the_gap(intermediate_result):
        if intermediate_result.fun - best <= GAP:
            raise StopIteration

    def stopping(*arguments, minimize=optimize.minimize, **options):
        return minimize(*arguments, **options | {"callback": stop_at_the_gap})

    model = linear_model.LogisticRegression(tol=0, fit_intercept=False, max_iter=10**4)
    with mock.patch.object(optimize, "minimize", stopping):
        taken = seconds(lambda: model.fit(X, y).coef_)
    gap = ja.problems.multinomial(X, y, ridge=1 / len(y)).value(model.coef_.T) - best
    if not 0 < gap <= GAP:
        raise SystemExit(f"news20: lbfgs stopped at a gap of {gap}.")
    cells = [f"{own:.3g}", f"{taken:.3g} (lbfgs)", f"{own / taken:.2g}×", f"{calls:.0f}"]
    return [f"news20, multinomial, in {peak:.0f} MB", *cells, "included"]


def cross_validation(name: str) -> list[str]:
    """C = 1/(ridge·rows), on scikit-learn's own grid of 20 values."""
    (X, y), Cs = table(name), np.logspace(-4, 4, 20)
    folds = list(model_selection.StratifiedKFold(5).split(X, y))
    masks = np.array([np.isin(np.arange(len(y)), rows) for rows, _ in folds], float)

    def problem(mask, C):
        return ja.problems.logistic(X, y, ridge=1 / (C * mask.sum()), sample_weight=mask)

    def over_all(function, axes):
        return jax.jit(jax.vmap(jax.vmap(function, (None, 0, *axes)), (0, None, *axes)))

    ours = over_all(lambda *setting: ja.solve(problem(*setting), tol=GAP), ())
    values = over_all(lambda mask, C, w: problem(mask, C).value(w), (0,))

    def fit(solver, tol):
        options = {"solver": solver, "tol": tol, "fit_intercept": False, "max_iter": 10_000}
        model = linear_model.LogisticRegressionCV(Cs=Cs, cv=folds, refit=False, **options)
        paths = model.fit(X, y).coefs_paths_
        return np.reshape(paths[1] if isinstance(paths, dict) else paths, (5, 20, -1))

    peer = (functools.partial(fit, "newton-cholesky"), functools.partial(values, masks, Cs))
    work = f"{name}, 20 penalties × 5 folds"
    return _row(work, functools.partial(ours, masks, Cs), {"newton-cholesky": peer}, 1)


def lasso_path() -> list[str]:
    import skglm

    X, y = table("EEG")
    weights = np.abs(y @ X).max() / len(y) * np.geomspace(1, 1e-2, 20)

    def problem(weight):
        return ja.problems.least_squares(X, y, geometry=ja.geometry.l1_penalty(weight))

    def ours():  # Not jitted, so that setting up is counted.
        return jax.vmap(lambda weight: ja.solve(problem(weight), tol=GAP, steps=10**5))(weights)

    def scikit(tol):
        return linear_model.lasso_path(X, y, alphas=weights, tol=tol, max_iter=10**6)[1].T

    def working_sets(tol):
        return skglm.Lasso(tol=tol, fit_intercept=False).path(X, y, weights)[1].T

    values = jax.jit(lambda W: jax.vmap(lambda weight, w: problem(weight).value(w))(weights, W))
    peers = {"scikit-learn": (scikit, values), "skglm": (working_sets, values)}
    return _row("EEG, lasso path of 20", ours, peers, 3)


def variance_reduction() -> str:
    X, y = table("w8a")
    problem = ja.problems.logistic(X, y, ridge=1 / len(y))

    def passes(noise, steps):
        options = {"noise_levels": [64], "runs": 3, "steps": steps}
        record = np.linspace(0, steps, 201).astype(int)[1:]
        result = ja.sweep(problem, {"": ja.auto()}, noise=noise, record=record, **options)
        return np.interp(
            np.median(result.steps_to(1e-6)), result.steps, result.passes[0, 0], right=np.inf
        )

    full, reduced = passes(lambda _: None, 2000), passes(ja.noise.variance_reduced, 100_000)
    return (
        f"On w8a, `auto()` reaches a gap of 1e-6 in {reduced:.0f} passes under "
        f"`variance_reduced(64)`, and in {full:.0f} with full gradients."
    )


def _measure(name: str, copies: int) -> None:
    """Prints the seconds, the peak and added MB, the value and the gradients of a fit."""
    X, y = table(name)
    ridge, X, y = 1 / len(y), sparse.vstack([X] * copies), np.tile(y, copies)
    loss, steps = (
        (ja.problems.multinomial, 10**4) if name == "news20" else (ja.problems.logistic, 20)
    )
    jax.block_until_ready(ja.solve(loss(X[:999], y[:999]), steps=1))  # Loads the compiler.
    before = peak_mb()
    for _ in range(1 if name == "news20" else 3):
        start = time.perf_counter()
        solution = jax.block_until_ready(ja.solve(loss(X, y, ridge=ridge), steps=steps, tol=GAP))
    print(
        time.perf_counter() - start,
        peak_mb(),
        peak_mb() - before,
        solution.value,
        solution.gradient_calls,
    )


def growth() -> str:
    small, large = (
        np.array(
            subprocess.check_output([sys.executable, __file__, "measure", "w8a", n]).split(), float
        )
        for n in ("2", "20")
    )
    time_ratio, _, memory_ratio, *_ = large / small
    return (
        f"Ten times the non-zeros (2 and 20 copies of w8a) take {time_ratio:.1f}× the time, and "
        f"{memory_ratio:.1f}× the added memory."
    )


PARTS = {
    **{
        n: functools.partial(one_fit, n)
        for n in ("mushrooms", "a9a", "w8a", "EEG", "breast cancer")
    },
    **{f"{n} folds": functools.partial(cross_validation, n) for n in ("a9a", "EEG")},
    "lasso": lasso_path,
    "news20": many_classes,
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # Peers warn at tolerances that are too tight.
    if sys.argv[1:2] == ["measure"]:
        _measure(sys.argv[2], int(sys.argv[3]))
    elif sys.argv[1:]:
        for part in sys.argv[1:]:
            print((PARTS | {"variance": variance_reduction, "growth": growth})[part]())
    else:
        save_json("real_data", measured := [part() for part in PARTS.values()])
        rows = markdown(HEADER, measured)
        publish("reference/performance.md", "real", f"{rows}\n\n{variance_reduction()} {growth()}")
