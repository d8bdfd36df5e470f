"""The verdict on runs whose noise is not known, and on a study that is cut short."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import ENGINES, slow_except, stepping
from numpy.testing import assert_array_equal

import jaxagd as ja
from benchmarks.statistics import divergence

SMALL = {"horizons": [100], "settings": 5, "runs": 200}


@pytest.mark.parametrize("kind", slow_except(divergence.STABLE, "Langevin, 1 dimension"))
def test_stable_runs_are_seldom_marked(kind):
    assert divergence.share_marked(divergence.STABLE[kind], **SMALL) < 0.005


@pytest.mark.parametrize("kind", slow_except(divergence.UNSTABLE, "A step that is too long"))
def test_exponential_growth_is_marked_before_it_overflows(kind):
    assert divergence.share_marked(divergence.UNSTABLE[kind], 1e16, **SMALL) > 0.99


def chain(rate):
    def step(x, oracle):
        return x - rate * oracle.gradient(x) + jax.random.normal(oracle.key)

    return stepping(step)


BOWL = ja.Problem(lambda x: x**2 / 2, 0.0, optimal_value=0.0)


@pytest.mark.parametrize("driver", [ja.solve, ja.simulate])
def test_single_runs_get_the_same_verdict(driver):
    found = [driver(BOWL, chain(rate), steps=50).status for rate in (0.1, 2.5)]
    assert found == [ja.Status.MAX_STEPS, ja.Status.DIVERGED]


METHODS = {
    "exact": lambda rate: ja.from_optax(optax.sgd(rate)),
    "own noise": chain,
}


@pytest.mark.parametrize("engine", slow_except(ENGINES, "fused"))
@pytest.mark.parametrize("method", METHODS)
def test_a_study_cut_at_a_step_has_the_verdicts_of_one_that_ended_there(method, engine):
    def setup(rate, steps):
        problem = ja.Problem(lambda x: x**2 / 2, jnp.float32(100), smoothness=1)
        return ja.Experiment(problem, METHODS[method](rate), steps=steps)

    axes = {"rate": [1.0, 2.02, 2.2, 3.0, 50.0], "steps": [8, 40, 400]}
    study = ja.study(setup, axes, runs=3, record="all", engine=engine)
    longest = ja.Study(study.data.sel(steps=400))
    for steps in axes["steps"]:
        assert_array_equal(
            longest.until(step=steps).data.diverged, study.data.diverged.sel(steps=steps)
        )
    assert len(np.unique(study.data.diverged.sum(["rate", "run"]))) == 3


@pytest.mark.xfail(strict=True, reason="Its climb is judged by the gradient, which is tiny.")
def test_adam_that_starts_near_the_optimum_has_not_diverged():
    problem = ja.Problem(lambda x: x @ x / 2, np.full(3, 1e-3))
    run = ja.simulate(problem, ja.from_optax(optax.adam(0.1)), steps=50)
    assert run.status == ja.Status.MAX_STEPS
