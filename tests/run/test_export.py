"""Every method and geometry lowers for CUDA and TPU, which cannot be run here."""

import re

import every_part
import jax
import numpy as np
import pytest
from every_part import METHODS
from helpers import GEOMETRIES, regression, slow_except

import jaxagd as ja

REGIONS = {name: every_part.REGIONS[name] for name in (*GEOMETRIES, "entropic")}
MAIN = ("agd_plus", "auto")
X, Y = (np.float32(part) for part in regression(0, rows=200))


def check_export(function, *arguments):
    program = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(
        *arguments
    ).mlir_module()
    assert "callback" not in program
    assert not re.search(r"tensor<(\d+x)+f64>", program)
    assert not re.search(r"constant dense<[^>]{200,}>", program)
    assert all(
        "HIGHEST" in line for line in program.splitlines() if "stablehlo.dot_general" in line
    )
    return program


def check_sweep(problem, method, noise):
    def runs(problem, numbers):
        def one(run):
            return ja.simulate(problem, method, noise=noise, steps=10, record=[5], run=run)

        return jax.vmap(one)(numbers)

    return check_export(runs, problem, np.arange(3, dtype=np.int32))


@pytest.mark.parametrize(
    ("method", "geometry"),
    [
        pytest.param(m, g, marks=[] if m in MAIN and g == "l1_ball" else pytest.mark.slow)
        for m in METHODS
        for g in (REGIONS if m in MAIN else ["l1_ball"])
    ],
)
def test_sweeps_lower(method, geometry):
    with jax.enable_x64(False):
        problem = ja.problems.least_squares(X, Y, geometry=REGIONS[geometry])
        assert "f64" not in check_sweep(problem, METHODS[method], ja.noise.gaussian(0.1))


@pytest.mark.parametrize(
    "noise",
    slow_except([None, ja.noise.minibatch(4), ja.noise.heavy_tailed(1), ja.noise.private(1)], None),
)
def test_no_float64_array_enters_a_float32_run_when_x64_is_on(noise):
    problem = ja.problems.logistic(X, Y > 0, geometry=ja.geometry.simplex())
    problem.smoothness = None
    assert "f32" in check_sweep(problem, ja.auto(), noise)


def test_solve_lowers():
    def fit(X, y):
        problem = ja.Problem(
            ja.problems.logistic(X, y).fun, np.zeros(6, np.float32), args=(X, y, 0.1)
        )
        return ja.solve(problem, tol=1e-4)

    assert "stablehlo.while" in check_export(fit, X, np.float32(Y > 0))
