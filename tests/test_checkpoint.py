import errno
import os
import shutil

import jax.numpy as jnp
import pytest
from helpers import ROOT, regression
from numpy.testing import assert_allclose, assert_array_equal

import jaxagd as ja
from jaxagd._sweep import job


def run(directory, problem=None, methods=None, **changes):
    problem = problem or ja.problems.least_squares(*regression(0))
    settings = {"noise_levels": (0, 0.1), "runs": 6, "steps": 40, "chunk_size": 2} | changes
    return ja.sweep(problem, methods or {"": ja.agd_plus(1)}, checkpoint=directory, **settings)


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


@pytest.fixture
def computed(monkeypatch):
    """The runs of each chunk that is computed."""
    chunks, original = [], job.Job.run
    monkeypatch.setattr(
        job.Job,
        "run",
        lambda self, runs, *a: chunks.append(runs.tolist()) or original(self, runs, *a),
    )
    return chunks


def test_only_missing_or_damaged_chunks_are_computed(tmp_path, computed):
    whole = run(tmp_path / "c")
    (tmp_path / "c" / "chunk-0-1-0.npz").unlink()
    (tmp_path / "c" / "chunk-0-1-4.npz").write_bytes(b"torn")
    computed.clear()
    assert_array_equal(run(tmp_path / "c").values, whole.values)
    assert sorted(computed) == [[0, 1], [4, 5]]


def test_a_full_disk_loses_nothing_already_saved(tmp_path, monkeypatch, computed):
    writes, fsync = [], os.fsync

    def fills_up(descriptor):
        writes.append(fsync(descriptor))
        if len(writes) > 3:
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


def test_data_in_a_closure_is_noticed(tmp_path):
    def problem(centre):
        return ja.Problem(lambda x: jnp.sum((x - centre) ** 2), jnp.zeros(2), smoothness=2)

    run(tmp_path / "c", problem(1.0))
    with pytest.raises(ValueError, match="objective"):
        run(tmp_path / "c", problem(1.001))


def test_a_directory_of_other_files_is_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="not a jaxagd checkpoint"):
        run(tmp_path)
    assert contents(tmp_path) == {"notes.txt": b"mine"}


def test_format_version_1_still_resumes(tmp_path, computed):
    shutil.copytree(ROOT / "tests" / "stored" / "checkpoint-v1", tmp_path / "c")
    stored = run(tmp_path / "c", ja.problems.cycle(10))
    assert computed == []
    assert_allclose(stored.values, run(None, ja.problems.cycle(10)).values, atol=1e-6)
