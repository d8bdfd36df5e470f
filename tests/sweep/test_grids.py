"""optax optimizers, grids and metrics in a sweep."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import Scripted, as_on_an_accelerator, compilations, sorted_simplex_projection
from numpy.testing import assert_allclose

import jaxagd as ja

CYCLE = ja.problems.cycle(6)
SMALL = {"noise_levels": (0, 0.1), "runs": 4, "steps": 30}


def adam(rate, b1=0.9):
    return ja.from_optax(optax.adam(rate, b1))


def test_from_optax_is_a_plain_loop_on_the_same_noise():
    errors = np.random.default_rng(0).normal(size=(9, 6))
    problem = ja.problems.cycle(6, geometry=ja.geometry.simplex())
    optimizer, x = optax.adam(0.1), problem.x0
    state, update = optimizer.init(x), jax.jit(optimizer.update)
    for error in errors:
        updates, state = update(problem.gradient(x) + error, state)
        x = sorted_simplex_projection(np.asarray(x + updates))
    assert_allclose(
        ja.simulate(problem, adam(0.1), steps=9, noise=Scripted(errors, 1.0)).x, x, atol=1e-12
    )


def test_an_optimizer_that_reads_the_value_needs_no_smoothness():
    problem = ja.Problem(lambda x: jnp.sum((x - 1) ** 2), np.zeros(2))
    solution = ja.solve(problem, ja.from_optax(optax.polyak_sgd()), steps=3)
    assert_allclose([*solution.x, solution.gradient_calls], [7 / 8, 7 / 8, 3])


def test_a_grid_compiles_once_and_its_members_are_the_methods_alone():
    family = ja.grid(adam, rate=np.geomspace(0.01, 1, 3), b1=[0.5, 0.9])
    with compilations() as events:
        result = ja.sweep(CYCLE, {"Adam": family}, **SMALL, metrics={"sum": jnp.sum})
    # With noise and without, one program starts the runs, one steps, and one may find limits.
    assert len(events) <= 2 * 3
    assert result.methods[2] == "Adam (rate=0.1, b1=0.5)"
    alone = ja.sweep(CYCLE, {"": adam(0.1, 0.5)}, **SMALL, metrics={"sum": jnp.sum})
    assert_allclose(result.values[2], alone.values[0], rtol=1e-9)
    assert_allclose(result.metrics["sum"][2], alone.metrics["sum"][0], atol=1e-12)
    with as_on_an_accelerator():
        again = ja.sweep(CYCLE, {"Adam": family}, **SMALL, metrics={"sum": jnp.sum})
    assert_allclose(again.values, result.values, rtol=1e-5)


def test_a_grid_over_structure_and_over_our_own_numbers():
    options = {"noise_levels": [0.5], "runs": 1, "steps": 60}
    methods = {"R": ja.grid(ja.agd_plus, restarts=[0, 1]), "A": ja.grid(ja.agnes, level=[0, 1])}
    result = ja.sweep(CYCLE, methods, **options)
    assert (result.restart_steps[:2, 0, 0, 0] > 0).tolist() == [False, True]
    assert_allclose(result.values[:, 0, 0, 0] == result.values[2, 0, 0, 0], [1, 1, 1, 0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ja.grid(adam), "needs values"),
        (lambda: ja.grid(adam, rate=0.1), "must be a list"),
        (lambda: ja.grid(adam, rate=[np.nan]), "finite"),
        (lambda: ja.grid(optax.adam, learning_rate=[1.0]), "from_optax"),
        (lambda: ja.from_optax(optax.adam), "forget to call"),
        (lambda: ja.sweep(CYCLE, {"": ja.grid(ja.agnes, level=[1, 1])}), "Two methods"),
    ],
)
def test_refusals(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.slow
def test_agnes_and_auto_survive_multiplicative_noise():
    methods = {"AGD": ja.agd(), "AGNES": ja.agnes(), "auto": ja.auto()}
    options = {"noise": ja.noise.multiplicative, "noise_levels": [1, 4], "runs": 8, "steps": 2000}
    result = ja.sweep(CYCLE, methods, **options)
    assert (result.status[0, 1] == ja.Status.DIVERGED).all()
    assert result.gap[1, ..., -1].max() < 1e-5
    assert (result.status[2] == ja.Status.MAX_STEPS).all()
    # The peer is gradient descent at its longest safe step, 1/(L·(1 + level²)).
    for level, gaps in zip([1, 4], result.gap[2, ..., -1], strict=True):
        safe = ja.from_optax(optax.sgd(1 / 4 / (1 + level**2)))
        peer = ja.sweep(CYCLE, {"": safe}, **options | {"noise_levels": [level]})
        assert gaps.max() < max(np.median(peer.gap[..., -1]), 1e-12)
