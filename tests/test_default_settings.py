"""The main paths as users run them: in float32, with the compiler's default options."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxagd as ja


@pytest.mark.parametrize("part", ["main", pytest.param("engines", marks=pytest.mark.slow)])
def test_in_a_process_with_default_settings(part):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_ENABLE"))}
    done = subprocess.run(
        [sys.executable, __file__, part], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def engines():
    """Some cases of test_every_driver.py."""
    from every_part import METHODS, NOISES, REGIONS, X, Y

    cases = [
        ("agd_plus", "simplex", "gaussian"),
        ("axgd", "entropic", "minibatch"),
        ("mu_agd_plus", "l1_penalty", "heavy_tailed"),
        ("from_optax", "l2_ball", "reshuffle"),
        ("adaptive", "euclidean", "private"),
        ("auto", "box", "delayed"),
    ]
    for method, region, noise in cases:
        problem = ja.problems.least_squares(X, Y, geometry=REGIONS[region])
        options = {"noise": NOISES[noise](0.3), "steps": 23, "runs": 19, "record": "all"}
        fused, xla = (
            ja.sweep(problem, {"": METHODS[method]}, engine=engine, **options)
            for engine in ("fused", "xla")
        )
        assert fused.values.dtype == np.float32
        assert_allclose(fused.values, xla.values, rtol=1e-4, err_msg=method)
        assert_array_equal(fused.restart_steps, xla.restart_steps)
        assert_array_equal(fused.gradient_calls, xla.gradient_calls)


def main():
    rng = np.random.default_rng(0)
    X = np.float32(rng.normal(size=(200, 4)))
    y = X @ np.float32([1, 2, 3, 4]) + np.float32(rng.normal(size=200))
    problem, best = ja.problems.least_squares(X, y), np.linalg.lstsq(X, y)[0]
    solution = ja.solve(problem, tol=1e-6)
    assert solution.x.dtype == np.float32
    assert_allclose(solution.x, best, atol=2e-3)

    noise = ja.noise.minibatch(8)
    methods = {"auto": ja.auto(), "SGD": ja.from_optax(optax.sgd(0.01))}
    study = ja.study(lambda m: ja.Experiment(problem, m, noise, 2000), {"m": methods}, runs=16)
    gaps = study.final.gap.mean("run").values
    # The statistical limit is σ²·d/(2·rows seen), and SGD levels off at rate·σ²·d/(4·batch).
    assert gaps[0] < 3 * 4 / (2 * 8 * 2000)
    assert_allclose(gaps[1], 0.01 * 4 / (4 * 8), rtol=0.5)
    alone = ja.solve(problem, methods["SGD"], noise=noise, steps=2000)
    assert_allclose(alone.value, study.final.value[1, 0], rtol=1e-5)

    optimizer = ja.optim.auto()

    def step(carry, rows):
        gradient = problem.gradient(carry[0], problem.rows(rows))
        updates, state = optimizer.update(gradient, carry[1], carry[0])
        return (carry[0] + updates, state), None

    def excess(batches):
        params, state = jax.lax.scan(step, (jnp.zeros(4), optimizer.init(jnp.zeros(4))), batches)[0]
        return jnp.sum((ja.optim.eval_params(state, params) - best) ** 2) / 2

    excesses = jax.vmap(excess)(rng.integers(200, size=(16, 2000, 8)))
    assert np.median(excesses) < 10 * 4 / (2 * 8 * 2000)


if __name__ == "__main__":
    globals()[sys.argv[1]]()
