import errno
import os
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import ENGINES, ROOT, regression, slow_except
from numpy.testing import assert_allclose, assert_array_equal
from released_program import Scaled

import jaxagd as ja
from jaxagd._results import files
from jaxagd._run import scan
from jaxagd._sweep import chunks, cpu_plan, plan, unfinished, workers


def run(directory, problem=None, methods=None, **changes):
    problem = problem or ja.problems.least_squares(*regression(0))
    settings = {"noise_levels": (0, 0.1), "runs": 6, "steps": 40, "chunk_size": 2} | changes
    return ja.sweep(problem, methods or {"": ja.agd_plus(1)}, checkpoint=directory, **settings)


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


@pytest.fixture
def computed(monkeypatch):
    """The runs of each chunk that is computed."""
    found, original = [], chunks.Chunk.run
    monkeypatch.setattr(
        chunks.Chunk,
        "run",
        lambda c, a: (
            found.append([] if (r := c.parts[0].runs) is None else r.tolist()) or original(c, a)
        ),
    )
    return found


def test_only_missing_or_damaged_chunks_are_computed(tmp_path, computed):
    whole = run(tmp_path / "c")
    paths = {tuple(files.read_npz(p)["runs"]): p for p in tmp_path.glob("c/chunk-*.npz")}
    paths[0, 1].unlink()
    paths[4, 5].write_bytes(b"torn")
    computed.clear()
    assert_array_equal(run(tmp_path / "c").values, whole.values)
    assert sorted(computed) == [[0, 1], [4, 5]]


def test_a_full_disk_loses_nothing_already_saved(tmp_path, monkeypatch, computed):
    writes, fsync = [], os.fsync

    def fills_up(descriptor):
        writes.append(fsync(descriptor))
        if len(writes) > 4:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fills_up)
        with pytest.raises(OSError, match="No space left"):
            run(tmp_path / "c")
    computed.clear()
    resumed = run(tmp_path / "c")
    assert len(computed) == 2
    assert_array_equal(resumed.values, run(None).values)


@pytest.mark.parametrize(
    ("what", "changes"),
    [
        ("seed", {"seed": 1}),
        ("steps", {"steps": 41}),
        ("record", {"record": "all"}),
        ("noise", {"noise": ja.noise.uniform}),
        ("methods", {"methods": {"": ja.agd_plus(2)}}),
        ("data", {"problem": ja.problems.least_squares(*regression(1))}),
    ],
)
def test_another_sweeps_checkpoint_is_refused_and_left_intact(tmp_path, what, changes):
    run(tmp_path / "c")
    before = contents(tmp_path / "c")
    with pytest.raises(ValueError, match=f"differs in .*{what}"):
        run(tmp_path / "c", **changes)
    assert contents(tmp_path / "c") == before


@pytest.mark.slow
def test_data_in_a_closure_is_noticed(tmp_path):
    def problem(centre):
        return ja.Problem(lambda x: jnp.sum((x - centre) ** 2), jnp.zeros(2), smoothness=2)

    run(tmp_path / "c", problem(1.0))
    with pytest.raises(ValueError, match="objective"):
        run(tmp_path / "c", problem(1.001))


@pytest.mark.slow
def test_strong_convexity_is_compared_to_the_rounding_of_an_eigenvalue(tmp_path):
    def problem(least):
        return ja.Problem(lambda x: x @ x, jnp.ones(2), smoothness=2, strong_convexity=least)

    first = run(tmp_path / "c", problem(1e-9))
    assert_array_equal(run(tmp_path / "c", problem(1e-9 + 1e-15)).values, first.values)
    with pytest.raises(ValueError, match="smoothness"):
        run(tmp_path / "c", problem(1.001e-9))


def faint(size):
    return lambda _: ja.noise.oracle(lambda key, x, *_: x + size * jax.random.normal(key, (6,)))


CHANGES = {
    "an array of the method": lambda t: {"methods": {"": Scaled(np.full(6, t))}},
    "a rate inside optax": lambda t: {"methods": {"": ja.from_optax(optax.sgd(t / 100))}},
    "faint noise": lambda t: {"noise": faint(1e-9 * t)},
    "a metric": lambda t: {"metrics": {"m": lambda x: x @ np.full(6, t)}},
}


@pytest.mark.parametrize("name", slow_except(CHANGES, "a rate inside optax", "a metric"))
@pytest.mark.parametrize("jax_version", [jax.__version__, "another"])
def test_what_is_held_or_captured_is_compared(name, jax_version, monkeypatch, computed):
    first = run("c", noise_levels=[1], **CHANGES[name](1.0))
    monkeypatch.setattr(jax, "__version__", jax_version)
    with pytest.raises(ValueError, match="differs in"):
        run("c", noise_levels=[1], **CHANGES[name](0.1))
    computed.clear()
    assert_array_equal(run("c", noise_levels=[1], **CHANGES[name](1.0)).values, first.values)
    assert list(map(len, computed)) == [1] * (jax_version == "another")  # the replay


def test_more_runs_and_methods_reuse_what_is_finished(computed):
    run("c", runs=4)
    computed.clear()
    methods = {"new": ja.gd(), "": ja.agd_plus(1)}
    grown = run("c", methods=methods, noise_levels=(0, 0.1))
    assert sorted(computed) == [[], [0, 1], [2, 3], [4, 5], [4, 5]]  # [] is a noiseless run.
    assert_allclose(grown.values, run(None, methods=methods).values, rtol=1e-12)
    assert_array_equal(run("c", runs=3).values, grown.values[1:, :, :3])


def in_calls_of_ten_steps(monkeypatch, error):
    """The third call fails, once. It returns the list of the steps at which calls begin."""
    starts, call = [], chunks.Chunk._call

    def fails_once(self, done, length):
        starts.append(done)
        if len(starts) == 3:
            raise error
        return call(self, done, 10)

    monkeypatch.setattr(unfinished, "SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(scan, "_LONGEST_BLOCK", 10)
    monkeypatch.setattr(plan, "_MOST_STEPS_IN_A_CALL", 10)
    monkeypatch.setattr(chunks.Chunk, "_call", fails_once)
    return starts


@pytest.mark.parametrize("engine", ENGINES)
def test_one_long_run_resumes(engine, monkeypatch):
    starts = in_calls_of_ten_steps(monkeypatch, MemoryError)
    options = {"runs": 1, "noise_levels": [0.1], "engine": engine}
    with pytest.raises(MemoryError):
        run("c", **options)
    resumed = run("c", **options)
    assert starts == [0, 10, 20, 20, 30]
    assert_array_equal(resumed.values, run(None, **options).values)
    assert sorted(name[:5] for name in os.listdir("c")) == ["chunk", "exper", "manif"]


def test_a_running_chunk_resumes_though_others_have_finished(monkeypatch):
    monkeypatch.setattr(plan, "workers", lambda: 1)
    monkeypatch.setattr(unfinished, "SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(cpu_plan, "_SHORTEST_CHUNK", 1e-9)
    monkeypatch.setattr(workers, "_CHUNKS_PER_WORKER", 1)
    starts, call = [], chunks.Chunk._call

    def fails_in_the_second_chunk(self, done, length):
        starts.append(done)
        if starts == [0, 20, 0, 20]:
            raise MemoryError
        return call(self, done, 20)

    monkeypatch.setattr(chunks.Chunk, "_call", fails_in_the_second_chunk)
    options = {"runs": 1000, "noise_levels": [0.1], "chunk_size": None, "record": []}
    with pytest.raises(MemoryError):
        run("c", **options)
    resumed = run("c", **options)
    assert starts[4] == 20
    assert_array_equal(resumed.values, run(None, **options).values)


@pytest.mark.slow
@pytest.mark.parametrize("engines", [ENGINES, ENGINES[::-1]], ids="-then-".join)
def test_one_engine_finishes_what_the_other_began(engines, monkeypatch):
    options = {"runs": 2, "noise_levels": [0.1]}
    whole = run(None, **options)
    in_calls_of_ten_steps(monkeypatch, MemoryError)
    with pytest.raises(MemoryError):
        run("c", engine=engines[0], **options)
    assert_allclose(run("c", engine=engines[1], **options).values, whole.values, rtol=1e-6)


def test_a_directory_of_other_files_is_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="not a jaxagd checkpoint"):
        run(tmp_path)
    assert contents(tmp_path) == {"notes.txt": b"mine"}


def test_format_version_1_still_resumes(tmp_path, computed):
    shutil.copytree(ROOT / "tests" / "stored" / "checkpoint-v1", tmp_path / "c")
    stored = run(tmp_path / "c", ja.problems.cycle(10))
    assert sorted(computed) == [[], [0]]  # the replays, without noise and with it
    assert_allclose(stored.values, run(None, ja.problems.cycle(10)).values, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_noise_that_remembers_resumes_inside_a_run(engine, monkeypatch):
    inner = ja.noise.private(0.5, batch_size=7, sampling="reshuffle", ma=(1, -0.5))
    methods = {"": (ja.agd_plus(1), ja.noise.delayed(2, noise=inner))}
    options = {"methods": methods, "noise_levels": [0.1], "runs": 2, "engine": engine}
    whole = run(None, **options)
    starts = in_calls_of_ten_steps(monkeypatch, InterruptedError)
    with pytest.raises(InterruptedError):
        run("c", **options)
    assert_array_equal(run("c", **options).values, whole.values)
    assert starts.count(0) == 1
