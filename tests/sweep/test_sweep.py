import csv
import errno
import os
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ENGINES, ROOT, as_on_an_accelerator, compilations, regression
from numpy.testing import assert_allclose, assert_array_equal

import jaxagd as ja
from jaxagd._sweep import chunks, plan, processes

CYCLE = ja.problems.cycle(10)
METHODS = {"GD": ja.gd(), "AGD+": ja.agd_plus(2)}
SMALL = {"noise_levels": (0, 0.01, 0.1), "runs": 6, "steps": 300}


@pytest.fixture(scope="module")
def result():
    return ja.sweep(CYCLE, METHODS, **SMALL)


def assert_same(left, right):
    assert_allclose(left.values, right.values, rtol=0, atol=1e-12)
    assert_array_equal(left.restart_steps, right.restart_steps)
    assert_array_equal(left.status, right.status)


def test_shapes_and_labels(result):
    assert (result.methods, result.noise_levels) == (("GD", "AGD+"), (0, 0.01, 0.1))
    assert result.values.shape == (2, 3, 6, len(result.steps))
    assert (result.steps[0], result.steps[-1]) == (1, 300)
    assert_array_equal(result.gap, result.values + 0.45)
    assert (result.restart_steps[1, 0] == -1).all()
    assert (result.restart_steps[1, 2] > 0).all()


def test_noise_depends_only_on_seed_run_and_step(result):
    other = ja.sweep(
        CYCLE, {"": ja.agd_plus(2)}, noise_levels=[0.1], runs=50, steps=1500, record="all"
    )
    assert_allclose(other.values[0, 0, :6][:, result.steps - 1], result.values[1, 2], atol=1e-12)
    assert len(np.unique(other.values[0, 0, :, -1])) == 50
    assert not np.allclose(ja.sweep(CYCLE, METHODS, seed=1, **SMALL).values, result.values)


@pytest.mark.parametrize("chunk_size", [1, 4])
def test_chunk_size_changes_nothing(result, chunk_size):
    assert_same(ja.sweep(CYCLE, METHODS, chunk_size=chunk_size, **SMALL), result)


@pytest.mark.slow
def test_accelerator_plan_makes_one_call_for_the_papers_methods(optimised, monkeypatch):
    """Unoptimised, the last bit of the noise depends on the plan."""
    problem = ja.problems.cycle(13)  # No other test has compiled this size.
    result = ja.sweep(problem, METHODS, engine="xla", **SMALL)
    plans, make_plan = [], plan.make_plan
    monkeypatch.setattr(plan, "make_plan", lambda *a: plans.append(make_plan(*a)) or plans[-1])
    with as_on_an_accelerator():
        assert_same(ja.sweep(problem, METHODS, **SMALL), result)
        assert [(p.runs, p.is_one_call) for p in plans] == [
            (1, True),
            (6, True),
        ]  # noiseless, noisy
        monkeypatch.setattr(plan, "budget", lambda: plan.Budget(np.inf, 200_000, 1e5))
        assert_same(ja.sweep(problem, METHODS, **SMALL), result)
    assert (plans[-1].size < 24, plans[-1].steps < 300) == (True, True)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_leader_decides_the_chunks(engine, monkeypatch):
    def from_leader(own):
        if type(own) is tuple:
            return tuple(map(from_leader, own))
        return own._replace(runs=4, experiments=4) if isinstance(own, plan.Plan) else own

    options = SMALL | {"noise_levels": (0.01, 0.1), "engine": engine}
    result = ja.sweep(CYCLE, METHODS, **options)
    monkeypatch.setattr(processes, "from_leader", from_leader)
    sizes, run = [], chunks.Chunk.run
    monkeypatch.setattr(
        chunks.Chunk, "run", lambda c, a: sizes.append(len(c.parts[0].runs)) or run(c, a)
    )
    assert_same(ja.sweep(CYCLE, METHODS, **options), result)
    assert sorted(sizes) == [2, 4]


def test_the_optimal_value_needs_no_cpu_backend(monkeypatch):
    def without_cpu(backend=None):
        if backend:
            raise RuntimeError("Unknown backend cpu")
        return jax.devices()

    monkeypatch.setattr(jax, "local_devices", without_cpu)
    geometry = ja.geometry.from_projection(jax.nn.relu)
    problem = ja.problems.least_squares(np.eye(2), [-2, 1], geometry=geometry)
    assert problem.optimal_value == pytest.approx(1)


@pytest.mark.parametrize("engine", ENGINES)
def test_new_numbers_compile_nothing(engine):
    def run(number):
        problem = ja.problems.least_squares(
            *regression(number), geometry=ja.geometry.l1_ball(number)
        )
        options = {"runs": 2, "steps": 9, "seed": number, "engine": engine}
        levels = (0, number, 0.1 * number)
        return ja.sweep(problem, {"": ja.agd_plus(2)}, noise_levels=levels, **options).gap

    with compilations() as events:
        run(1)
        assert events
        events.clear()
        run(2)
    assert events == []


def test_a_thread_local_precision_reaches_the_workers():
    with jax.enable_x64(False):
        narrow = ja.sweep(ja.problems.cycle(10), {"": ja.gd()}, **SMALL)
    assert narrow.values.dtype == np.float32
    assert_allclose(narrow.values[0], ja.sweep(CYCLE, METHODS, **SMALL).values[0], atol=1e-5)


@pytest.mark.slow
def test_a_users_problem_with_no_constants():
    problem = ja.Problem(lambda x: jnp.cosh(x["a"] - 1).sum(), {"a": jnp.zeros(3)})
    result = ja.sweep(problem, {"auto": ja.auto()}, **SMALL)
    assert_allclose(result.values[..., -1], 3, atol=1e-3)
    assert result.optimal_value is None
    assert result.gap.min() == 0
    assert "f* is unknown" in str(result.summary())


def test_diverged_runs_are_kept_counted_and_harmless(tmp_path):
    def sometimes_nan(risk):
        return ja.noise.oracle(
            lambda key, x: jnp.where(jax.random.uniform(key) < risk, jnp.nan, CYCLE.grad(x))
        )

    result = ja.sweep(
        CYCLE, {"GD": ja.gd()}, noise=sometimes_nan, noise_levels=[0.02], runs=20, steps=30
    )
    diverged = result.status[0, 0] == ja.Status.DIVERGED
    assert 0 < diverged.sum() == result.summary().rows[0].diverged < 20
    assert np.isinf(result.gap[0, 0, diverged, -1]).all()
    assert_allclose(result.values[0, 0, ~diverged, -1], ja.solve(CYCLE, ja.gd(), steps=30).value)
    texts = result.plot(tmp_path / "plot.png").axes[0].texts
    assert texts[0].get_text() == f"GD: {diverged.sum()} of 20 diverged"


def test_labels_stay_text(result, tmp_path):
    labels = ["=1+1", r"_$\broken{$"]
    odd = ja.sweep(CYCLE, dict(zip(labels, METHODS.values(), strict=True)), **SMALL)
    bound = ja.bounds.noiseless(odd.steps, smoothness=4, divergence=1)
    legend = odd.plot(tmp_path / "plot.svg", bounds={"$x": bound}).legends[0]
    assert {*labels, "$x"} <= {text.get_text() for text in legend.get_texts()}
    odd.summary().to_csv(tmp_path / "summary.csv")
    with open(tmp_path / "summary.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert rows[2]["method"] == "'=1+1"
    assert float(rows[2]["median"]) == np.median(result.gap[0, 2, :, -1])


def test_save_load_and_pickle(result, tmp_path):
    result.save(tmp_path / "result")
    for copy in (ja.load(tmp_path / "result"), pickle.loads(pickle.dumps(result))):
        assert_same(copy, result)
        assert (copy.settings, copy.summary()) == (result.settings, result.summary())
    assert (result.settings["seed"], result.settings["versions"]["jax"]) == (0, jax.__version__)


def test_format_version_1_still_opens():
    path = ROOT / "tests" / "stored" / "sweep-v1.npz"
    stored, fresh = ja.load(path), ja.sweep(CYCLE, METHODS, record=[1, 10], **SMALL)
    with np.load(path) as archive:
        assert_array_equal(stored.values, archive["values"])
    assert (stored.methods, stored.noise_levels) == (fresh.methods, fresh.noise_levels)
    assert_array_equal(stored.restart_steps, fresh.restart_steps)
    assert_array_equal(stored.status, fresh.status)
    # The noise is float32, and its last bit depends on the machine and the version of JAX.
    assert_allclose(stored.values, fresh.values, rtol=np.finfo(np.float32).eps)


def test_damaged_and_newer_files_are_refused(result, tmp_path):
    path = tmp_path / "result.npz"
    result.save(path)
    whole = path.read_bytes()
    with np.load(path) as archive:
        arrays = dict(archive)
    for content in (b"", b"text", whole[:-100], whole[:3000] + b"\0" * 99 + whole[3099:]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"result\.npz is damaged"):
            ja.load(path)
    changes = {
        "newer": {"format_version": 4},
        "fit together": {"steps": [1]},
        "pickle": {"methods": [{}]},
    }
    for message, change in changes.items():
        np.savez(path, **arrays | change)
        with pytest.raises(ValueError, match=message):
            ja.load(path)


def test_a_failed_save_keeps_the_old_file(result, tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "result.npz").write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space left"):
        result.save(tmp_path / "result.npz")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
