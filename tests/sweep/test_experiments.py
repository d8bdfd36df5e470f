"""Entries with their own noise, a problem for each run, and judging by a metric."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import as_on_an_accelerator, regression
from numpy.testing import assert_allclose, assert_array_equal

import jaxagd as ja

BOWL = ja.Problem(lambda x: x @ x / 2, jnp.ones(3), smoothness=2, optimal_value=0)


def sgd(rate):
    return ja.from_optax(optax.sgd(rate))


def test_entries_are_paired_wherever_they_draw_the_same_numbers():
    entries = {
        "usual": ja.gd(),
        "from the level": (ja.gd(), lambda level: ja.noise.correlated(level)),
        "fixed": (ja.gd(), ja.noise.gaussian(0.3)),
        "exact": (ja.gd(), None),
    }
    values = ja.sweep(BOWL, entries, noise_levels=[0, 0.3], runs=3, steps=5).values
    assert_allclose(values[1], values[0], rtol=1e-6)
    assert_allclose(values[2], values[0, [1, 1]])
    assert_allclose(values[3, ..., -1], 1.5 / 4**5)
    assert len(ja.sweep(BOWL, {"": entries["fixed"]}, runs=3, steps=5).noise_levels) == 1


def traced_instance(key):
    centre = jax.random.normal(key, (3,))
    return ja.Problem(
        lambda x: x @ x / 2 - centre @ x,
        jnp.zeros(3),
        smoothness=2,
        optimal_value=-centre @ centre / 2,
    )


def numpy_instance(key):
    return ja.problems.least_squares(*regression(int(jax.random.randint(key, (), 0, 10**6))))


@pytest.mark.parametrize("hardware", [contextlib.nullcontext, as_on_an_accelerator])
@pytest.mark.slow
def test_gaps_are_from_each_runs_own_optimum(hardware):
    with hardware():
        result = ja.sweep(traced_instance, {"": ja.gd()}, noise_levels=[0, 1e-9], runs=5, steps=3)
    assert len(set(result.optimal_value)) == 5
    assert_allclose(result.gap[0, :, :, -1], -np.stack([result.optimal_value] * 2) / 64, rtol=1e-6)
    result.save("r.npz")
    assert_array_equal(ja.load("r.npz").gap, result.gap)
    assert_array_equal(result.to_frame().gap, result.gap.ravel())


@pytest.mark.slow
@pytest.mark.parametrize("instance", [traced_instance, numpy_instance])
def test_a_runs_problem_survives_chunks_and_checkpoints(instance):
    def run(problem=instance, **options):
        entries = {"": ja.agd(), "Markov": (ja.gd(), ja.noise.correlated(0.1, ar=0.5))}
        return ja.sweep(problem, entries, noise_levels=[0], steps=300, **options)

    whole = run(runs=5)
    assert_allclose(whole.gap[0, ..., -1], 0, atol=1e-4)
    run(runs=2, checkpoint="c")
    assert_allclose(run(runs=5, chunk_size=2, checkpoint="c").gap, whole.gap, atol=1e-7)
    with pytest.raises(ValueError, match="differs in"):
        run(lambda key: instance(jax.random.fold_in(key, 1)), runs=5, checkpoint="c")


def test_an_optimizer_gets_a_key_for_each_run():
    def spread(method):
        result = ja.sweep(BOWL, {"": method}, noise_levels=[0], runs=400, steps=1)
        return result.values[0, 0, :, -1]

    each = ja.from_optax(lambda key: optax.noisy_sgd(1.0, eta=1.0, gamma=0.0, key=key))
    assert spread(each).mean() == pytest.approx(1.5, rel=0.15)  # half a χ² with three degrees
    with pytest.warns(UserWarning, match="function of a key"):
        assert np.ptp(spread(ja.from_optax(optax.noisy_sgd(1.0, key=0)))) == 0


@pytest.fixture(scope="module")
def scored():
    entries = {"SGD": ja.grid(sgd, rate=[0.01, 0.1, 1.0]), "still": sgd(0.0)}
    # It is highest near where ten steps at a rate of 0.1 end.
    metrics = {"accuracy": lambda x: 1 - (x.mean() - 0.35) ** 2}
    return ja.sweep(BOWL, entries, noise_levels=[1e-3, 1e-2], runs=20, steps=10, metrics=metrics)


def test_tuning_and_comparing_on_a_metric(scored):
    best = scored.best(by="accuracy", maximize=True)
    final = best.metrics["accuracy"][..., -1]
    assert_array_equal(final[0], scored.metrics["accuracy"][1, :, 10:, -1])
    comparison = best.compare("SGD", "still", y="accuracy")
    assert_allclose(comparison.ratio, final[0].mean(-1) / final[1].mean(-1))
    assert (comparison.difference_low < comparison.difference).all()
    assert_allclose(comparison.difference, 0.65**2, atol=1e-3)
    assert f"{np.median(final[1, 0]):.2e}" in str(best.summary("accuracy"))
    assert_allclose(final[1], 1 - 0.65**2)
    with pytest.raises(ValueError, match="accuracy"):
        scored.best(by="acuracy")


def test_axes_suit_the_data(scored):
    def axes(**options):
        return scored.plot("p.png", **options).axes[0]

    assert axes(y="accuracy").get_yscale() == "linear"
    assert axes().get_yscale() == "log"
    levels = axes(x="noise_level", y="value", yscale="linear")
    assert levels.get_yscale() == "linear"
    assert_allclose(levels.lines[0].get_ydata(), np.median(scored.values[0, ..., -1], -1))
