"""Every method of a study, on every kind of axis. One step of SGD gives each result exactly."""

import enum
from decimal import Decimal
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray as xr
from helpers import slow_except, stepping
from numpy.testing import assert_allclose

import jaxagd as ja

Colour = enum.Enum("Colour", "RED GREEN")
KINDS = {
    "integers": [32, 8],
    "floats": [0.1, 1 / 3],
    "close floats": [1.0, 1.0 + 1e-12],
    "NumPy's": np.float32([0.1, 0.7]),
    "JAX's": jnp.array([1, 2]),
    "a range": range(2),
    "huge integers": [2**70, 1],
    "infinity": [np.inf, 1.0],
    "flags": [True, False],
    "text": ["a b", "$c/d"],
    "None and a number": [None, 0.1234567],
    "None and text": [None, "none"],
    "a flag and a number": [False, 3],
    "fractions": [Fraction(1, 2), Fraction(1, 3)],
    "decimals": [Decimal("0.1"), Decimal("0.2")],
    "tuples": [(1, 2), (3,)],
    "enums": list(Colour),
    "functions": [jnp.sin, jnp.cos],
    "dtypes": [np.float16, np.float32],
}
RATES, STARTS = [0.5, 0.1], [1.0, 2.0]
FINALS = np.outer(1 - np.array(RATES), STARTS) ** 2 / 2


def study_over(values, name="the setting"):
    rates = iter(np.repeat(RATES, len(STARTS)))

    def setup(start, **_):
        problem = ja.Problem(lambda x: x**2 / 2, start, optimal_value=0.0)
        return ja.Experiment(problem, ja.from_optax(optax.sgd(next(rates))), steps=1)

    return ja.study(setup, {name: values, "start": STARTS}, runs=2)


@pytest.mark.filterwarnings("ignore:The best")
@pytest.mark.parametrize("kind", KINDS)
def test_the_analysis(kind):
    study, name = study_over(KINDS[kind]), "the setting"
    labels = study.data[name].values.tolist()
    study.save("s.nc")
    for each in study, ja.load("s.nc"):
        assert_allclose(each.until(passes=1).final.gap.mean("run"), FINALS)
        assert_allclose(each.cost_to(0.2).mean("run"), np.where(FINALS <= 0.2, 1, np.inf))
        for pair in KINDS[kind], labels:
            assert_allclose(each.compare(name, *pair).ratio, FINALS[0] / FINALS[1])
        assert each.best(name).data[name].values.tolist() == labels[:1] * 2
    study.best(name).save("best.nc")
    xr.testing.assert_identical(ja.load("best.nc").data, study.best(name).data)
    with pytest.raises(ValueError, match="must be one of"):
        study.compare(name, labels[0], "another")


@pytest.mark.parametrize("kind", slow_except(["integers", "infinity", "flags", "text"], "text"))
def test_the_figures(kind):
    study, name = study_over(KINDS[kind]), "the setting"
    drawn = study.plot("a.png", x=name).axes[0].lines[0].get_ydata()
    assert set(np.round(drawn, 9)) <= set(FINALS[:, 0].round(9))
    assert len(study.plot("b.png", x="passes", hue=name).axes[0].lines) == 4
    cells = study.heatmap("c.png", x="start", y=name).axes[0].images[0].get_array()
    assert_allclose(np.sort(cells, 0), FINALS)
    assert len(study.profile("d.png", over="start", hue=name).axes[0].lines) == 2


def test_an_axis_may_have_the_name_of_a_field_of_the_comparison():
    ratio = study_over([1, 2], "ratio").compare("start", 1, 2).ratio
    assert_allclose(ratio.sel({"ratio (axis)": [1, 2]}), 1 / 4)


def test_a_heat_map_shows_every_text_label():
    names = [f"method {number}" for number in range(30)]

    def setup(method, start):
        return ja.Experiment(ja.Problem(jnp.square, start, smoothness=9), ja.gd(), steps=1)

    axes = ja.study(setup, {"method": names, "start": STARTS}, runs=1).heatmap("h.png").axes[0]
    assert [label.get_text() for label in axes.get_xticklabels()] == names


def halving_at_random():
    def step(x, oracle):
        is_due = jax.random.uniform(oracle.key) < 0.3
        return oracle.cond(is_due, lambda: x - oracle.exact_gradient(x) / 2, lambda: x)

    problem = ja.Problem(lambda x: x**2 / 2, 1.0, optimal_value=0.0)
    return problem, stepping(step)


@pytest.mark.parametrize("kind", ["study", "saved sweep"])
def test_a_plot_reads_every_run_at_the_same_cost(kind):
    (problem, method), options = halving_at_random(), {"runs": 50, "record": "all"}
    if kind == "study":
        result = ja.study(lambda: ja.Experiment(problem, method, steps=60), {}, **options)
    else:
        ja.sweep(problem, {"": method}, noise=None, steps=60, **options).save("s.npz")
        result = ja.load("s.npz")
    axes = result.plot("p.png", x="passes").axes[0]
    passes, gaps = np.vstack(
        [axes.lines[0].get_xydata(), axes.collections[0].get_paths()[0].vertices]
    ).T
    assert passes.max() > 8
    assert_allclose(gaps, 0.25 ** np.floor(passes + 1e-6) / 2)


def test_some_diverged_runs_do_not_stretch_an_axis():
    def setup(end):
        def step(x, oracle):
            return jnp.where(jax.random.uniform(oracle.key) < 0.3, jnp.inf, end)

        method = stepping(step)
        return ja.Experiment(ja.Problem(jnp.square, 1.0), method, steps=1)

    study = ja.study(setup, {"end": [-2.0, 3.0]}, runs=50, observe=lambda x, _: {"x": x})
    assert_allclose(study.plot("p.png", x="end", y="x").axes[0].get_ylim(), [-2.25, 3.25])
