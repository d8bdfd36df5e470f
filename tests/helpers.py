"""Data, random problems and plain NumPy references for the tests."""

import contextlib
import os
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import settings, strategies
from sklearn import linear_model

import jaxagd as ja
from jaxagd._fused.cpu import compile
from jaxagd._sweep import plan

ROOT = Path(__file__).parent.parent
_DATA_DIR = os.environ.get("JAXAGD_DATA_DIR") and Path(os.environ["JAXAGD_DATA_DIR"]).resolve()

quick = settings(max_examples=12, deadline=None, derandomize=True, database=None)
seeds = strategies.integers(0, 2**31)


ENGINES = ("fused", "xla")


def slow_except(cases, *quick_cases):
    """Parameters of which `make test` runs a few, and `make check` the rest."""
    return _marked_except(pytest.mark.slow, cases, quick_cases)


def exhaustive_except(cases, *routine_cases):
    """Parameters of a slow test, of which `.ci/run` runs a few."""
    return _marked_except(pytest.mark.exhaustive, cases, routine_cases)


def _marked_except(mark, cases, exceptions):
    assert all(case in cases for case in exceptions)
    return [pytest.param(case, marks=[] if case in exceptions else mark) for case in cases]


def flax_nnx():
    """It uses private parts of JAX, so it may not import under the newest."""
    return pytest.importorskip("flax.nnx", exc_type=(ImportError, AttributeError))


def stepping(step, init=lambda x, _: x, answer=lambda x: x):
    """A user's algorithm whose state, by default, is the point."""
    return ja.algorithm(init, step, answer=answer)


def data_file(name):
    if not _DATA_DIR:
        pytest.skip(f"set JAXAGD_DATA_DIR to a directory that holds {name}")
    if not (_DATA_DIR / name).is_file():
        pytest.fail(f"JAXAGD_DATA_DIR is set, but {_DATA_DIR} lacks {name}")
    return _DATA_DIR / name


def logistic_regression(ridge, **options):
    """scikit-learn's, whose argument for the penalty changed its name in version 1.10."""
    renamed = "alpha" in linear_model.LogisticRegression().get_params()
    penalty = {"alpha": ridge} if renamed else {"C": 1 / ridge}
    return linear_model.LogisticRegression(**penalty, **options)


def regression(seed, rows=30, columns=6):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns)) * rng.uniform(0.2, 2, columns)
    return X, X @ rng.normal(size=columns) + rng.normal(size=rows)


def random_bowl(key):
    centre = jax.random.normal(key, (5,))
    return ja.Problem(lambda x, c: jnp.sum((x - c) ** 2), np.zeros(5), args=(centre,))


def assert_engines_agree(fused, xla):
    """On the data of a study with three rates, of which the last diverges."""
    assert fused.diverged.all(["steps", "run"]).values.tolist() == [False, False, True]
    xr.testing.assert_equal(fused.diverged, xla.diverged)
    xr.testing.assert_allclose(fused.isel(rate=[0, 1]), xla.isel(rate=[0, 1]), atol=1e-6)


def sorted_simplex_projection(x, mass=1.0):
    ranked = np.sort(x)[::-1]
    thresholds = (np.cumsum(ranked) - mass) / np.arange(1, len(x) + 1)
    return np.maximum(x - thresholds[ranked > thresholds][-1], 0)


def sorted_l1_projection(x, radius):
    return (
        x
        if np.abs(x).sum() <= radius
        else np.sign(x) * sorted_simplex_projection(np.abs(x), radius)
    )


def _positive_part(x):
    return jax.tree.map(jax.nn.relu, x)


# Each Euclidean geometry, with its proximal map in NumPy.
GEOMETRIES = {
    "euclidean": (ja.geometry.euclidean(), lambda x, _: x),
    "box": (ja.geometry.box(-0.3, 0.5), lambda x, _: np.clip(x, -0.3, 0.5)),
    "l2_ball": (ja.geometry.l2_ball(0.8), lambda x, _: x * 0.8 / max(np.linalg.norm(x), 0.8)),
    "l1_ball": (ja.geometry.l1_ball(1.5), lambda x, _: sorted_l1_projection(x, 1.5)),
    "simplex": (ja.geometry.simplex(), lambda x, _: sorted_simplex_projection(x)),
    "projection": (ja.geometry.from_projection(_positive_part), lambda x, _: np.maximum(x, 0)),
    "l1_penalty": (
        ja.geometry.l1_penalty(0.3),
        lambda x, t: np.sign(x) * np.maximum(np.abs(x) - 0.3 * t, 0),
    ),
    "prox": (
        ja.geometry.from_prox(lambda x, t: x / (1 + t), lambda x: (x**2).sum() / 2),
        lambda x, t: x / (1 + t),
    ),
}


def paper_loop(name, gradient, x0, L, steps, prox=lambda x, _: x, restarts=0, variance=0.0):
    """AGD, AXGD or AGD+ as the paper writes them. Returns y and the steps of the restarts."""
    y = v = start = x0
    z, A, noise, i, fired = 0, 0, 0, 0, []
    for k in range(1, steps + 1):
        i += 1
        a = [(i + 1) / 2, 1, i**-0.5][len(fired)]
        A += a
        x = y + a / A * (v - y)
        g = gradient(x, k, 0)
        v = prox(start + (z - a * g) / L, A / L)
        y = prox(x - g / L, 1 / L) if name == "agd" else y + a / A * (v - y)
        z = z - a * (gradient(y, k, 1) if name == "axgd" else g)
        v = prox(start + z / L, A / L)
        noise += a**2 * variance
        if len(fired) < restarts and noise > 0 and z @ z <= noise:
            fired.append(k)
            v = start = y
            z, A, noise, i = 0, 0, 0, 0
    return y, fired


class Scripted(ja.noise.Noise):
    """Adds the errors of a table, [step, coordinate], so that a NumPy loop can add the same."""

    errors: jax.Array
    stated: float

    def gradient(self, problem, x, sample, step):
        return problem.gradient(x) + self.errors[step - 1]

    def variance(self, problem, step=1):
        return self.stated


@contextlib.contextmanager
def compilations():
    """Collects "xla" or "fused" for each program that is compiled."""
    events, build = [], compile.build

    def counted_build(*arguments):
        events.append("fused")
        return build(*arguments)

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append("xla")

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with mock.patch.object(compile, "build", counted_build):
            yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def as_on_an_accelerator():
    """Sweeps take the plan of a GPU, and all code takes the form that it has there."""

    def default_form(*arguments, default, **_):
        return default(*arguments)

    # JAX's caches are keyed on this option, which changes nothing on a CPU.
    with (
        jax.default_matmul_precision("highest"),
        plan.accelerator_plan(),
        mock.patch("jax.lax.platform_dependent", default_form),
    ):
        yield
