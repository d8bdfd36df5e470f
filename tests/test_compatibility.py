"""What each release computed and stored."""

import contextlib
import pickle
import shutil

import chex
import fifth_release
import fourth_release
import jax
import numpy as np
import pytest
import released_hooks
import released_parts
import released_program
import second_release
import third_release
from helpers import ROOT, slow_except
from numpy.testing import assert_allclose, assert_array_equal

import jaxagd as ja

STORED = ROOT / "tests" / "stored"


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((STORED / "objects-v0.1.pickle").read_bytes())


def test_seeds_and_subclasses_give_the_same_runs(stored):
    for now, then in zip(released_program.solutions(), stored["solutions"], strict=True):
        assert_allclose(now.x, then.x, atol=1e-7)  # Noise is float32.
        assert (now.status, now.gradient_calls, then.aux) == (
            then.status,
            then.gradient_calls,
            None,
        )


def test_a_checkpoint_resumes_and_grows(stored):
    shutil.copytree(STORED / "checkpoint-v0.1-own", "c")
    grown = released_program.sweep(checkpoint="c", runs=5)
    assert_array_equal(grown.values[:, :, :3], stored["result"].values)
    assert_allclose(grown.values, released_program.sweep(runs=5).values, rtol=1e-12)
    assert grown.gradient_calls[..., -1].tolist() == [[20], [20]]
    assert len(stored["result"].to_frame()) == stored["result"].values.size


def test_an_optimizer_state_continues(stored):
    chex.assert_trees_all_close(released_program.train(stored["midway"]), stored["end"], rtol=1e-9)


def test_a_status_that_left_jit_still_answers_as_an_array():
    status = ja.Solution(*[None] * 4, ja.Status.DIVERGED.astype("int32"), None, None).status
    assert (status, status.item(), status.shape) == (ja.Status.DIVERGED, 2, ())


def test_a_sweep_of_format_2_opens_whole():
    stored, fresh = ja.load(STORED / "sweep-v2.npz"), second_release.sweep()
    assert (stored.methods, stored.settings["grids"]) == (fresh.methods, fresh.settings["grids"])
    assert_allclose(stored.values, fresh.values, atol=1e-7)
    assert_allclose(stored.metrics["sum"], fresh.metrics["sum"], atol=1e-7)
    assert_array_equal(stored.gradient_calls, fresh.gradient_calls)


def test_a_checkpoint_of_format_2_resumes_and_grows():
    shutil.copytree(STORED / "checkpoint-v2", "c")
    stored, grown = ja.load(STORED / "sweep-v2.npz"), second_release.sweep(checkpoint="c", runs=4)
    assert_array_equal(grown.values[:, :, :3], stored.values)
    assert_allclose(grown.values, second_release.sweep(runs=4).values, atol=1e-7)


def test_a_sweep_and_a_checkpoint_of_format_3_open():
    shutil.copytree(STORED / "checkpoint-v3", "c")
    stored, grown = ja.load(STORED / "sweep-v3.npz"), third_release.sweep(checkpoint="c", runs=3)
    assert_array_equal(grown.gap[:, :, :2], stored.gap)
    assert_allclose(grown.gap, third_release.sweep(runs=3).gap, atol=1e-7)


@pytest.mark.parametrize(
    ("release", "file"), [(second_release, "no-rate-v2"), (third_release, "spectral-v3")]
)
def test_a_state_of_auto_without_a_rate_continues(release, file):
    layout = jax.eval_shape(release.train)
    with np.load(STORED / f"optim-{file}.npz") as archive:
        assert archive.files == list(release.by_path(layout))
        stored = jax.tree.structure(layout).unflatten(archive.values())
    chex.assert_trees_all_equal_shapes_and_dtypes(stored, layout)
    params, state = release.train(stored)
    assert state.iteration == 200
    kernel = jax.tree.leaves(ja.optim.eval_params(state, params))[-1]
    assert_allclose(kernel, release.TARGET, atol=0.01)


def stored_parts(version):
    return pickle.loads((STORED / f"parts-v{version}.pickle").read_bytes())


PICKLED = [(version, i) for version, count in (("0.1", 4), ("0.2", 8)) for i in range(count)]


@pytest.mark.parametrize("which", slow_except(PICKLED, ("0.1", 0), ("0.2", 0)), ids=str)
def test_pickled_parts_open_and_give_the_same_answer(which):
    version, index = which
    stored = stored_parts(version)
    parts = pickle.loads(stored["parts"][index])
    expected = stored["answers"][index]
    if index == 4:  # The rule of `auto` under variance reduction has changed.
        expected = released_parts.answer(*released_parts.second_parts()[index])
    assert_allclose(released_parts.answer(*parts), expected, atol=1e-6)
    built, again = released_parts.second_parts()[index][0], pickle.loads(pickle.dumps(parts[0]))
    assert (type(again), again.optimal_value) == (type(built), built.optimal_value)


def test_a_pickled_stepper_continues():
    pickled, expected = stored_parts("0.2")["stepper"]
    assert_allclose(released_parts.advanced(*pickle.loads(pickled)).y, expected, atol=1e-7)


# Their self-tuning rules have changed: `adaptive`, `auto`, and the estimate of L under `private`.
REVISED = (4, 7, 9, 12, 13)


@pytest.mark.parametrize("index", slow_except(range(17), 0))
def test_pickled_steppers_of_every_kind_continue(index):
    stored = stored_parts("0.3")
    pickled, expected = stored["steppers"][index]
    problem, method, noise = pickle.loads(stored["parts"][index])
    old, state = pickle.loads(pickled)
    run = ja.stepper(problem, method, noise=noise, steps=18)
    if index in REVISED:
        continued = jax.lax.scan(old.step, state, length=1000)[0]
        fresh = jax.lax.scan(run.step, run.init(seed=3), length=1009)[0]
        best = problem.value(ja.solve(problem).x)
        gaps = [problem.value(y) - best for y in (problem.x0, continued.y, fresh.y)]
        assert continued.count == 1009
        assert gaps[1] < max(gaps[0] / 10, 3 * gaps[2])
        return
    assert_allclose(released_parts.advanced(old, state).y, expected, atol=1e-6)
    # The same seed gives the same run from the pickled parts.
    assert_allclose(jax.lax.scan(run.step, run.init(seed=3), length=18)[0].y, expected, atol=1e-6)


@pytest.mark.parametrize("name", slow_except(released_hooks.OPTIMIZERS, "restarts"))
def test_pickled_optimizer_states_continue(name):
    pickled, expected = stored_parts("0.3")["optimizers"][name]
    if name in ("auto", "spectral"):  # Their rule has changed, and must still reach the minimum.
        params, state = released_hooks.train(name, pickle.loads(pickled), 1000)
        assert state.iteration == 1009
        assert_allclose(
            ja.optim.eval_params(state, params).ravel(), released_hooks.CENTRE, atol=0.01
        )
    else:
        assert_allclose(released_hooks.train(name, pickle.loads(pickled))[0], expected, rtol=1e-9)


def test_pickled_results_open_whole():
    stored = pickle.loads(stored_parts("0.3")["results"])
    result = stored["sweep"]
    assert result.summary().rows[0].median == stored["summary"].rows[0].median
    assert_allclose(result.compare("A (level=1)", "GD").ratio, stored["comparison"].ratio)
    assert stored["comparison"].difference.shape == (4,)
    assert [member.level for member in stored["grid"].members] == [0, 1, 2]
    assert stored["solution"].message.startswith("MAX_STEPS at step 9")
    assert stored["solution"].value == pytest.approx(stored["trajectory"].values[-1])
    assert len(jax.tree.leaves(stored["trajectory"])) == 5


@pytest.mark.slow
def test_subclasses_that_use_every_released_hook_give_the_same_runs_and_costs():
    then, now = pickle.loads(stored_parts("0.3")["hooked"]), released_hooks.hooked_sweep()
    for name in ("gradient_calls", "passes", "status"):
        assert_allclose(getattr(now, name), getattr(then, name), rtol=1e-6, err_msg=name)
    assert_allclose(now.values[1:], then.values[1:], rtol=1e-6)
    # The first is `auto`, whose rule has changed. Its wrapped noise must act as the bare one.
    problem, noise = ja.problems.least_squares(released_hooks.X, released_hooks.Y), ja.noise
    bare = ja.simulate(problem, ja.auto(), noise=noise.variance_reduced(4), steps=12, record=[5])
    assert_allclose(now.values[0, 0, 0], bare.values, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["huber", "sparse", "squares", "interrupted"])
def test_checkpoints_of_every_kind_of_part_resume(name):
    shutil.copytree(STORED / "checkpoint-v2-parts" / name, "c")
    is_revised, name = name == "huber", "huber" if name == "interrupted" else name
    stored = stored_parts("0.2")["sweeps"][name]
    with pytest.warns(match="rule of 'auto'") if is_revised else contextlib.nullcontext():
        grown = released_parts.sweep(name, checkpoint="c", runs=3)
    fresh = released_parts.sweep(name, runs=3)
    same = slice(int(name == "huber"), None)  # There the first is `auto`, whose rule has changed.
    assert_allclose(grown.values[same, :, :2], stored.values[same], rtol=1e-6)
    expected = fresh.values.copy()
    if is_revised:
        expected[0, :, :2] = stored.values[0]
    assert_allclose(grown.values, expected, rtol=1e-6)
    assert_array_equal(grown.restart_steps, fresh.restart_steps)


@pytest.mark.slow
def test_a_checkpoint_keeps_the_runs_of_an_earlier_rule_and_warns_if_it_grows():
    shutil.copytree(STORED / "checkpoint-v2-parts" / "adaptive", "c")
    stored = stored_parts("0.2")["sweeps"]["adaptive"]
    assert_array_equal(released_parts.sweep("adaptive", checkpoint="c").values, stored.values)
    with pytest.warns(UserWarning, match="rule of 'adaptive' .* has changed"):
        grown = released_parts.sweep("adaptive", checkpoint="c", runs=3)
    assert_array_equal(grown.values[:, :, :2], stored.values)
    assert_allclose(grown.values[:, :, 2], released_parts.sweep("adaptive", runs=3).values[:, :, 2])


def test_a_study_and_its_checkpoint_open_and_grow():
    shutil.copytree(STORED / "checkpoint-v4", "c")
    stored, grown = ja.load(STORED / "study-v1.nc"), fourth_release.study(checkpoint="c", runs=3)
    kept = grown.data.isel(run=[0, 1])
    assert kept.drop_vars("gap").equals(stored.data.drop_vars("gap"))
    assert_allclose(kept.gap, stored.data.gap, rtol=0, atol=1e-15)  # f* is computed anew.
    assert_allclose(grown.data.x, fourth_release.study(runs=3).data.x, atol=1e-7)


@pytest.mark.slow
def test_a_checkpoint_of_the_training_rule_resumes():
    shutil.copytree(STORED / "checkpoint-v4-training", "c")
    resumed = fourth_release.training(checkpoint="c")
    assert_allclose(resumed.data.value, fourth_release.training().data.value, rtol=1e-6)


@pytest.mark.slow
def test_a_vectorized_study_and_its_checkpoint_open_and_grow():
    shutil.copytree(STORED / "checkpoint-v4-vectorized", "c")
    stored, larger = ja.load(STORED / "study-v1-stopped.nc"), {"rates": [0.1, 0.2, 0.3], "runs": 3}
    grown = fifth_release.study(checkpoint="c", **larger).data
    assert grown.isel(run=[0, 1], rate=[0, 1]).drop_vars("gap").equals(stored.data.drop_vars("gap"))
    assert_array_equal(grown.stopped_at[0, :, 0], [np.nan, 5, 4])
    assert_allclose(grown.value, fifth_release.study(**larger).data.value, atol=1e-7)


@pytest.mark.slow
def test_pickles_of_algorithms_and_studies_open():
    stored = stored_parts("0.4")
    assert stored["study"].data.equals(ja.load(STORED / "study-v1.nc").data)
    for pickled, expected in stored["steppers"]:
        assert_allclose(released_parts.advanced(*pickle.loads(pickled)).y, expected, atol=1e-6)
    experiment = stored["experiment"]
    solution = ja.solve(experiment.problem, experiment.method, noise=experiment.noise, steps=9)
    assert_allclose(solution.value, stored["study"].final.value[0, 0, 0], rtol=1e-6)


def test_the_estimate_of_the_smoothness_has_a_revision_too():
    """Or a checkpoint from before it changed would be refused when its runs are replayed."""
    known = ja.problems.least_squares(released_hooks.X, released_hooks.Y)
    unknown = ja.Problem(released_hooks.mean_square, known.x0, args=known.args[:2])
    kernels = [ja.stepper(p, ja.gd(), noise=ja.noise.private(1.0)).runner for p in (known, unknown)]
    assert [kernel.revision for kernel in kernels] == [0, 1]
