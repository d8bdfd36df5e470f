"""One contract for every method, geometry, noise model and wrapper: all drivers make one run."""

import jax
import numpy as np
import published_algorithms
import pytest
from every_part import METHODS, NOISES, REGIONS, X, Y
from helpers import ENGINES, slow_except
from numpy.testing import assert_allclose, assert_array_equal

import jaxagd as ja

STEPS, SEED, RUN = 23, 5, 2
ALGORITHMS = METHODS | {"storm": published_algorithms.storm(), "page": published_algorithms.page()}
CASES = [
    "gd, prox, oracle",
    "agd, l1_ball, uniform",
    "axgd, entropic, minibatch",
    "agd_plus, simplex, gaussian",
    "to_agd_plus, box, decaying",
    "ac_sa, l2_ball, adversarial",
    "mu_agd_plus, l1_penalty, heavy_tailed",
    "agnes, projection, multiplicative",
    "adaptive, euclidean, private",
    "own, own, own",
    "from_optax, l2_ball, reshuffle",
    "auto, own, reshuffle",
    "axgd, euclidean, correlated",
    "auto, box, delayed",
    "agnes, euclidean, spsa",
    "agd_plus, euclidean, stateful",
    "auto, euclidean, inexact",
    "auto, euclidean, variance_reduced",
    "agd_plus, metric, bias",
    "gd, mirror, gaussian",
    "storm, euclidean, minibatch",
    "page, euclidean, minibatch",
]


def test_the_cases_leave_no_part_out():
    columns = zip(*(case.split(", ") for case in CASES), strict=True)
    assert list(map(set, columns)) == [set(ALGORITHMS), set(REGIONS), set(NOISES)]


@pytest.mark.parametrize("case", slow_except(CASES, CASES[3], CASES[13], CASES[-2]))
@pytest.mark.exhaustive
def test_all_drivers_make_the_same_run_at_the_same_cost(case):
    method, region, noise = case.split(", ")
    problem = ja.problems.least_squares(X, Y, geometry=REGIONS[region])
    method, noise = ALGORITHMS[method], NOISES[noise](0.3)
    options = {"noise": noise, "steps": STEPS, "seed": SEED}
    first, run = (ja.simulate(problem, method, run=r, record="all", **options) for r in (0, RUN))
    assert np.isfinite(run.values).all()
    assert run.gradient_calls[-1] >= STEPS

    # Noise is float32, and programs may round it differently.
    solution = ja.solve(problem, method, **options)
    assert_allclose(solution.value, first.values[-1], rtol=1e-6)
    assert solution.gradient_calls == first.gradient_calls[-1]
    assert_allclose(solution.passes, first.passes[-1], rtol=1e-6)

    stepper = ja.stepper(problem, method, noise=noise, steps=STEPS)
    state, _ = jax.lax.scan(stepper.step, stepper.init(SEED, RUN), length=STEPS)
    assert_allclose(state.y, run.x, rtol=1e-5, atol=1e-7)
    assert (state.count, state.stage) == (STEPS, np.sum(run.restart_steps > 0))
    assert state.gradient_calls == run.gradient_calls[-1]
    assert_allclose(state.passes, run.passes[-1], rtol=1e-6)

    experiment = ja.Experiment(problem, method, noise, STEPS)
    # A metric takes a triangular solve, which only XLA has.
    for engine in ["auto"] if region == "metric" else ENGINES:
        batched = {"runs": 3, "chunk_size": 2, "record": "all", "engine": engine}
        swept = ja.sweep(problem, {"": method}, **batched, **options)
        assert_allclose(swept.values[0, 0, RUN], run.values, rtol=1e-5)
        assert_array_equal(swept.restart_steps[0, 0, RUN], run.restart_steps)
        assert swept.status[0, 0, RUN] == run.status

        data = ja.study(lambda: experiment, {}, seed=SEED, **batched).data
        assert_array_equal(data.value, swept.values[0, 0])
        assert_array_equal(data.gradient_calls[RUN], run.gradient_calls)
        assert_allclose(data.passes[RUN], run.passes, rtol=1e-6)


@pytest.mark.parametrize("name", slow_except(NOISES, "multiplicative", "private"))
@pytest.mark.exhaustive
def test_a_wrapper_that_does_nothing_changes_nothing(name):
    problem = ja.problems.least_squares(X, Y, ridge=0.5, geometry=ja.geometry.l2_ball(9))
    models = ja.noise.delayed(0, noise=NOISES[name](0.1)), NOISES[name](0.1)
    facts = (model.prepared_for_problem(problem).facts_for(problem) for model in models)
    assert_array_equal(*(np.array(each, float) for each in facts))

    def end(model):
        run = ja.stepper(problem, ja.auto(), noise=model)
        state = jax.lax.scan(run.step, run.init(), length=12)[0]
        return np.append(state.y, state.passes)

    assert_allclose(*map(end, models), rtol=1e-9)
