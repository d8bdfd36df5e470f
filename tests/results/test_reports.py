"""Observed costs, the summary, and what figures show."""

import numpy as np
import optax
import pytest
import xarray as xr
from helpers import quick, seeds
from hypothesis import given
from scipy import stats

import jaxagd as ja

STEPS = [1, 2, 3, 4]


def study_of(values, failed=None, **axes):
    """`values` is [*axes, run, step]. A step costs two gradients, and half of a pass."""
    values, dims = np.asarray(values, float), (*axes, "run", "step")
    coords = {**axes, "run": range(values.shape[-2]), "step": STEPS[: values.shape[-1]]}
    data = xr.Dataset({"value": (dims, values), "gap": (dims, values)}, coords)
    steps = data.step.where(data.value.notnull()).transpose(*dims)
    failed = np.zeros(values.shape[:-1], bool) if failed is None else failed
    return ja.Study(
        data.assign(gradient_calls=2 * steps, passes=steps / 2, diverged=(dims[:-1], failed))
    )


def with_messages(messages, failed=None):
    data = study_of(np.tile([8.0, 4, 2, 1], (2, 2, 1)), failed, method=["a", "b"]).data
    return ja.Study(data.assign(messages=(data.value.dims, np.broadcast_to(messages, (2, 2, 4)))))


def texts(figure):
    figure.draw_without_rendering()
    return "\n".join(text.get_text() for text in figure.findobj(lambda a: hasattr(a, "get_text")))


class TestObservedCosts:
    SENT = np.array([[[10.0, 20, 30, 40]], [[0, 5, 5, 25]]])

    def test_they_cut_and_measure(self):
        study = with_messages(self.SENT)
        assert study.until(messages=20).final.gap.values.tolist() == [[4, 4], [2, 2]]
        assert study.until(messages=20, step=1).final.gap.values.tolist() == [[8, 8], [8, 8]]
        assert study.cost_to(2, cost="messages").values.tolist() == [[30, 30], [5, 5]]

    def test_a_figure_runs_along_them_from_zero(self):
        (axes,) = with_messages(self.SENT).plot("a.png", x="messages").axes
        assert [line.get_xdata().tolist() for line in axes.lines] == self.SENT[:, 0].tolist()
        assert (axes.get_xlabel(), axes.get_xscale()) == ("messages", "symlog")

    @pytest.mark.parametrize(
        ("messages", "message"),
        [([1, 2, 1, 3], "falls"), ([1, 2, np.nan, 3], "did not observe it")],
    )
    def test_one_that_is_no_cost_is_refused_unless_the_run_diverged(self, messages, message):
        study = with_messages(np.array(messages, float))
        for use in (
            lambda: study.until(messages=2),
            lambda: study.cost_to(1, cost="messages"),
            lambda: study.plot("a.png", x="messages"),
        ):
            with pytest.raises(ValueError, match=f"'messages' cannot be a cost.*{message}"):
                use()
        failed = with_messages(np.array(messages, float), np.ones((2, 2), bool))
        assert failed.until(messages=2).data.step.values.tolist() == [1, 2, 3]

    def test_an_unknown_name_lists_the_costs(self):
        with pytest.raises(ValueError, match=r"'passes', 'messages'\], got 'bits'"):
            with_messages(self.SENT).until(bits=3)


@quick
@given(seeds)
def test_the_summary_is_that_of_a_loop_over_the_experiments(seed):
    rng = np.random.default_rng(seed)
    values, failed = rng.lognormal(size=(2, 3, 7, 4)), rng.random((2, 3, 7)) < 0.15
    values[0, :, :, 2:], values[1, 2], failed[1, 2] = np.nan, np.nan, False
    data = study_of(values, failed, steps=[2, 4], runs=["a", "b", "=c"]).data
    table = ja.Study(data.assign(accuracy=-data.value)).summary()
    assert table.index.names == ["steps", "runs (axis)"]
    assert len(table.reset_index()) == 5
    for (steps, label), row in table.iterrows():
        cell = steps // 2 - 1, ["a", "b", "=c"].index(label)
        results, lost = values[cell][:, steps - 1], failed[cell]
        scores = np.where(lost, np.inf, results)
        accuracy = -np.median(results[~lost]) if lost.sum() < 4 else np.nan
        names = [
            "median",
            "mean",
            "step",
            "gradient_calls",
            "passes",
            "runs",
            "diverged",
            "accuracy",
        ]
        expected = [
            np.median(scores),
            scores.mean(),
            steps,
            2 * steps,
            steps / 2,
            7,
            lost.sum(),
            accuracy,
        ]
        np.testing.assert_allclose(row[names], expected)


@pytest.fixture(scope="module")
def tuned():
    """After one step from 1, the best rate on curvature·x²/2 is 1/curvature."""

    def setup(method, curvature, rate):
        problem = ja.Problem(lambda x: curvature * x**2 / 2, 1.0, optimal_value=0)
        step_size = {"plain": rate, "scaled": rate / curvature, "fixed": 0.1}[method]
        method = ja.from_optax(optax.sgd(step_size))
        return ja.Experiment(problem, method, steps=2, stop=lambda state, _: state.y == 0)

    axes = {
        "method": ["plain", "scaled", "fixed"],
        "curvature": [2, 4],
        "rate": 2.0 ** np.arange(-3, 2),
    }
    return ja.tune(setup, axes, "rate", runs=4, vectorize=["rate", "curvature"])


def test_the_summary_has_the_choices_and_the_stops(tuned):
    tuned.save("tuned.nc")
    table = ja.load("tuned.nc").summary()
    np.testing.assert_array_equal(table.rate, [0.5, 0.25, 1, 1, np.nan, np.nan])
    assert table.stopped.tolist() == [2, 2, 2, 2, 0, 0]
    assert table.step.tolist() == [1, 1, 1, 1, 2, 2]
    one = ja.Study(tuned.data.sel({"method": "plain", "curvature": 4})).summary()
    assert (len(one), one.rate.item()) == (1, 0.25)


def test_figures_show_the_choices(tuned):
    by_panel = texts(tuned.plot("a.png", col="curvature")).split("\n")
    assert {"scaled (rate = 1)", "fixed", "plain: rate = 0.5", "plain: rate = 0.25"} <= {*by_panel}
    assert "plain: rate = 0.5, 0.25" in texts(tuned.plot("a.png", x="curvature"))
    in_cells = [text.get_text() for text in tuned.heatmap("a.png").axes[0].texts]
    assert in_cells == ["0.5", "1", "–", "0.25", "1", "–"]


@pytest.mark.parametrize(
    ("by_rate", "warns"), [([3, 3, 3], False), ([2, 3, 3], True), ([np.inf] * 3, True)]
)
def test_only_an_axis_that_matters_has_an_edge(by_rate, warns, recwarn):
    values = np.multiply.outer([2, 1, 2], by_rate)[..., None, None] * np.ones((4, 1))
    study_of(values, momentum=[0, 0.5, 0.9], rate=[1, 2, 3]).best(["momentum", "rate"])
    assert any("best rate is at the edge" in str(each.message) for each in recwarn) == warns


@pytest.mark.parametrize(("first_record", "warns"), [([5, 5, 5], False), ([5, 6, 7], True)])
def test_a_method_that_always_diverges_may_still_ignore_the_axis(first_record, warns, recwarn):
    values = np.full((3, 4, 2), np.inf)
    values[..., 0] = np.c_[first_record]
    study_of(values, np.ones((3, 4), bool), rate=[1, 2, 3]).best("rate")
    assert len(recwarn) == warns


def test_a_sweeps_grid_has_no_edge_along_a_setting_that_it_ignores():
    family = ja.grid(lambda rate, _: ja.from_optax(optax.sgd(rate)), rate=[0.01, 0.1], _=[1, 2])
    result = ja.sweep(ja.problems.cycle(4), {"SGD": family}, noise=None, runs=2, steps=2)
    with pytest.warns(UserWarning, match="best rate of 'SGD'") as seen:
        result.best()
    assert len(seen) == 1


@pytest.mark.parametrize("x", ["step", "rate"])
def test_the_mean_comes_with_students_interval(x):
    values = np.random.default_rng(0).normal(5, 1, (4, 9, 4))
    drawn = values[0].T if x == "step" else values[..., -1]
    figure = study_of(values, rate=[1, 2, 3, 4]).plot(
        "a.png", x=x, statistic="mean", yscale="linear"
    )
    (axes,), centre = figure.axes, drawn.mean(1)
    np.testing.assert_allclose(axes.lines[0].get_ydata(), centre)
    ends = stats.t.interval(0.95, 8, centre, stats.sem(drawn, 1))
    band = np.unique(axes.collections[0].get_paths()[0].vertices[:, 1])
    np.testing.assert_allclose(band, np.unique(ends))
    assert "mean of 9 runs, 95% interval" in axes.get_ylabel()


def test_the_scale_of_x_can_be_chosen():
    study = study_of(np.ones((2, 2, 2, 4)), rate=[1, 2], method=["a", "b"])
    asked = [("step", None), ("step", "linear"), ("rate", None), ("rate", "log")]
    found = [study.plot("a.png", x=x, xscale=scale).axes[0].get_xscale() for x, scale in asked]
    assert found == ["log", "linear", "linear", "log"]
    for options in ({"x": "method", "xscale": "log"}, {"xscale": "sqrt"}, {"statistic": "mode"}):
        with pytest.raises(ValueError, match=r"xscale|statistic"):
            study.plot("a.png", **options)


@pytest.mark.parametrize("statistic", ["median", "mean"])
@pytest.mark.parametrize("yscale", ["log", None])
@pytest.mark.parametrize("x", ["step", "rate"])
def test_a_log_axis_allows_a_negative_run(x, yscale, statistic):
    values = np.multiply.outer([1, 100], np.outer([1, 1, 1, -0.5], [1, 0.1, 0.01, 0.001]))
    figure = study_of(values, rate=[1, 2]).plot(
        "a.png", x, "value", yscale=yscale, statistic=statistic
    )
    (axes,) = figure.axes
    assert axes.get_yscale() == "log"
    assert 1e-5 < axes.get_ylim()[0] < min(axes.lines[0].get_ydata())
    with pytest.raises(ValueError, match="needs positive numbers"):
        study_of(-abs(values), rate=[1, 2]).plot("a.png", x, "value", yscale="log")


def test_a_large_map_shades_its_failures_and_refuses_a_line_for_each_cell():
    values, failed = np.ones((60, 60, 3, 1)), np.zeros((60, 60, 3), bool)
    failed[5, 7, 0] = failed[9, 9] = True
    study = study_of(values, failed, a=1 + np.arange(60) * 1e-5, b=range(60))
    axes = study.heatmap("a.png").axes[0]
    has_no_result, is_unshaded = (image.get_array().mask for image in axes.images)
    assert (np.argwhere(has_no_result).tolist(), np.argwhere(~is_unshaded).tolist()) == (
        [[9, 9]],
        [[7, 5]],
    )
    assert len({label.get_text() for label in axes.get_xticklabels()}) == 12
    with pytest.raises(ValueError, match=r"3,600 lines.*Use heatmap"):
        study.plot("a.png")


def test_a_comparison_of_many_cells_is_that_of_each_alone():
    rng = np.random.default_rng(0)
    kinds = [rng.normal, rng.lognormal, rng.poisson, lambda size: rng.random(size) < 0.4]
    values = np.array([kind(size=(2, 9, 1)) for kind in kinds])
    study = study_of(values, kind=range(4), method=["a", "b"])
    together = study.compare("method", "a", "b", y="value")
    for kind in range(4):
        alone = ja.Study(study.data.isel(kind=[kind])).compare("method", "a", "b", y="value")
        xr.testing.assert_allclose(together.isel(kind=[kind]), alone)


def test_an_end_that_two_runs_cannot_bound_is_infinite():
    study = study_of([[[1e-7], [0.008]], [[0.146], [0.151]]], method=["a", "b"])
    found = study.compare("method", "a", "b", y="value")
    assert (float(found.high), float(found.difference_high)) == (np.inf, np.inf)
