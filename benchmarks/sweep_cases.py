"""The sweeps that `sweeps.py` times, and each entrant's way of doing them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
import peer_jax
import peer_numpy
from scipy import special

import jaxagd as ja

RUNS = 50
RATES = np.geomspace(1e-4, 1, 16)
SAME_METHOD = ("NumPy", "Numba")


class Case(NamedTuple):
    steps: int
    record_every: int
    peers: tuple[str, ...]


CASES = {
    "cycle": Case(1000, 1, ("optax", "jaxopt", "NumPy", "Numba")),
    "simplex": Case(1000, 1, ("optax", "jaxopt", "NumPy")),
    "lasso": Case(200, 10, ("optax", "optax, Gram", "jaxopt, Gram", "NumPy")),
    "logistic": Case(50, 10, ("optax", "jaxopt", "NumPy", "bare products")),
    "user's": Case(1000, 1, ("optax", "jaxopt")),
    "Adam grid": Case(1000, 10, ("optax",)),
}


def _smooth_absolute(x, centre, scale):
    return jnp.sum(scale * jnp.sqrt(1 + (x - centre) ** 2))


def _gram_value(w, gram, moment):
    return w @ (gram @ w / 2 - moment)


def _problem(case: str) -> ja.Problem:
    if case in ("cycle", "simplex", "Adam grid"):
        return ja.problems.cycle(geometry=ja.geometry.simplex() if case == "simplex" else None)
    if case == "user's":
        args = (jnp.linspace(-1, 1, 100), jnp.linspace(0.01, 1, 100))
        return ja.Problem(_smooth_absolute, jnp.zeros(100), args=args, smoothness=1)
    X, y = (part.astype(jnp.result_type(float)) for part in ja.data.eeg()[:2])
    if case == "lasso":
        return ja.problems.least_squares(X, y, geometry=ja.geometry.l1_ball(1))
    return ja.problems.logistic(X, y)


def _numpy_functions(case: str, problem: ja.Problem) -> tuple[Callable, Callable, Callable]:
    if case in ("cycle", "simplex"):
        project = peer_numpy.project_simplex if case == "simplex" else lambda x: x
        return peer_numpy.cycle_gradient, peer_numpy.cycle_value, project
    X, y = map(np.asarray, problem.args[:2])
    if case == "lasso":
        gram, moment = X.T @ X / len(y), y @ X / len(y)
        return (
            lambda w: w @ gram - moment,
            lambda w: np.sum(w * (w @ gram / 2 - moment), -1) + np.mean(y**2) / 2,
            peer_numpy.project_l1_ball,
        )

    def scores(w):
        return w.reshape(-1, w.shape[-1]) @ X.T

    return (
        lambda w: ((special.expit(scores(w)) - y) @ X).reshape(w.shape) / len(y),
        lambda w: np.logaddexp(0, scores(w) * (1 - 2 * y)).mean(-1).reshape(w.shape[:2]),
        lambda w: w,
    )


def entrant(case: str, name: str) -> Callable[[], np.ndarray]:
    """A call that does the sweep and returns its values [level, run, record]."""
    problem, (steps, every, _) = _problem(case), CASES[case]
    record, x0, L = list(range(every, steps + 1, every)), problem.x0, problem.smoothness
    if name == "jaxagd":
        options = {"runs": RUNS, "steps": steps, "record": "all" if every == 1 else record}
        method = ja.agd_plus(2)
        if case == "Adam grid":
            method = ja.grid(lambda rate: ja.from_optax(optax.adam(rate)), rate=RATES)
        return lambda: ja.sweep(problem, {"": method}, progress=False, **options).values[0]
    if case == "Adam grid":
        return peer_jax.adam_grid(problem.fun, x0, RATES, RUNS, record)
    if name == "NumPy":
        functions = _numpy_functions(case, problem)
        return lambda: peer_numpy.sweep("agd_plus", 2, *functions, np.asarray(x0), L, RUNS, record)
    if name == "Numba":
        import peer_numba

        return lambda: peer_numba.sweep(np.array(peer_numpy.LEVELS, x0.dtype), RUNS, steps, 100)
    fun, args = problem.fun, problem.args
    if name == "bare products":  # of three noisy levels, and of one run without noise
        return functools.partial(peer_jax.bare_products(3 * RUNS + 1, steps), *args[:2])
    if name.endswith("Gram"):
        X, y = args[:2]
        fun, args = _gram_value, (X.T @ X / len(y), y @ X / len(y))
    projections = {
        "simplex": optax.projections.projection_simplex,
        "lasso": optax.projections.projection_l1_ball,
    }
    build = peer_jax.optax_sweep if name.startswith("optax") else peer_jax.jaxopt_sweep
    return functools.partial(
        build(fun, projections.get(case, lambda x: x), x0, L, RUNS, record), *args
    )
