"""A checkpoint resumes the same work anywhere, mixes in no other, and notices damage."""

import fcntl
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray as xr
from helpers import ENGINES, stepping
from numpy.testing import assert_allclose, assert_array_equal
from test_checkpoint import in_calls_of_ten_steps

import jaxagd as ja

ROWS = np.random.default_rng(0).normal(size=(500, 3))
BOWL = ja.Problem(lambda x: x @ x / 2, np.ones(3), optimal_value=0.0)


def run(problem=BOWL, method=None, checkpoint="c", steps=5, **options):
    experiment = ja.Experiment(problem, method or ja.from_optax(optax.sgd(0.1)), steps=steps)
    return ja.study(lambda: experiment, {}, checkpoint=checkpoint, **{"runs": 2} | options)


def fit(rows, rate):
    def problem(key=None):
        return ja.Problem(lambda x, X: jnp.mean((X @ x) ** 2), np.ones(3), args=(rows,))

    return problem, ja.from_optax(optax.sgd(rate))


@pytest.mark.parametrize("each_run", [False, True])
def test_last_bits_may_move_but_one_entry_may_not(each_run):
    def values(rows, rate):
        problem, method = fit(rows, rate)
        return run(problem if each_run else problem(), method).data.value

    stored, changed = values(ROWS, 0.1), ROWS.copy()
    assert_array_equal(values(np.nextafter(ROWS, 9), np.nextafter(0.1, 9)), stored)
    changed[123, 1] += 1e-7
    for arguments in (changed, 0.1), (ROWS, 0.1 + 1e-10), (ROWS[::-1], 0.1):
        with pytest.raises(ValueError, match="differs in"):
            values(*arguments)


def test_two_numbers_that_change_places_are_noticed():
    def method(early, late):
        return ja.from_optax(optax.sgd(lambda count: jnp.where(count < 2000, 1e-4, early / late)))

    run(method=method(3.0, 7.0), steps=2002)
    with pytest.raises(ValueError, match="differs in methods"):
        run(method=method(7.0, 3.0), steps=2002)


def test_under_another_jax_a_number_that_one_side_lacks_is_settled_by_a_whole_replay(monkeypatch):
    def method(late, spare):
        def rate(count):
            return jnp.where(count < 2000, 1e-4, late) + 0 * jnp.minimum(count, spare)

        return ja.from_optax(optax.sgd(rate))

    stored = run(method=method(1e-4, 2000), steps=2002).data.value
    monkeypatch.setattr(jax, "__version__", "another")
    with pytest.raises(ValueError, match="when replayed"):
        run(method=method(0.5, 2000), steps=2002)
    assert_array_equal(run(method=method(1e-4, 17), steps=2002).data.value, stored)


def test_data_inside_a_linear_solver_is_noticed():
    def problem(diagonal):
        product = jax.jit(lambda v: diagonal * v)
        return ja.Problem(lambda x: x @ jax.scipy.sparse.linalg.cg(product, x)[0], np.ones(3))

    run(problem(np.array([1.0, 2, 4])))
    with pytest.raises(ValueError, match="differs in objective"):
        run(problem(np.array([1.0, 2, 5])))


def test_the_layout_of_jaxs_random_bits_counts_only_where_they_are_used():
    def step(x, oracle):
        return x / 2 + jax.random.normal(oracle.key, x.shape)

    method = stepping(step)
    run(method=method), (stored := run(checkpoint="plain"))
    with jax.threefry_partitionable(False):
        assert_array_equal(run(checkpoint="plain").data.value, stored.data.value)
        with pytest.raises(ValueError, match="jax_threefry_partitionable"):
            run(method=method)


SCRIPT = """
import jax, numpy as np, optax, jaxagd as ja
policy = jax.checkpoint_policies.save_only_these_names("a", "b", "c")
X = np.random.default_rng(0).normal(size=(3000, 200))
loss = jax.checkpoint(lambda x, y: (x - y) @ (x - y), policy=policy)
problem = ja.Problem(loss, np.ones(200), args=(X.T @ X @ X[0],))
method = ja.from_optax(optax.sgd(1 / np.linalg.eigvalsh(X.T @ X)[-1]))
ja.study(lambda: ja.Experiment(problem, method, steps=2), {}, runs=1, checkpoint="c")
"""


@pytest.mark.slow
@pytest.mark.exhaustive
def test_another_hash_seed_and_other_threads_resume_the_same_work():
    for number in "12":
        settings = dict.fromkeys(["PYTHONHASHSEED", "OPENBLAS_NUM_THREADS"], number)
        environment = os.environ | settings | {"JAX_ENABLE_X64": "1"}
        subprocess.run([sys.executable, "-c", SCRIPT], env=environment, check=True)
    assert len(list(Path("c").glob("chunk-*"))) == 1


def with_one_wrong_bit(path, count):
    """Yields after writing each, at seeded positions."""
    content, rng = path.read_bytes(), np.random.default_rng(0)
    for position in rng.integers(len(content), size=count):
        damaged = bytearray(content)
        damaged[position] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        yield


@pytest.mark.parametrize("pattern", ["chunk-*", "experiments-*"])
def test_one_wrong_bit_in_a_checkpoint_changes_no_result(pattern):
    intact = run(record="all", steps=600).data
    (path,) = Path("c").glob(pattern)
    for _ in with_one_wrong_bit(path, 30):
        xr.testing.assert_equal(run(record="all", steps=600).data, intact)


def test_a_shorter_header_does_not_shift_a_chunks_values():
    intact = run(record="all", steps=2000).data
    (path,) = Path("c").glob("chunk-*")
    content = bytearray(path.read_bytes())
    content[content.index(b"\x93NUMPY") + 8] -= 8
    path.write_bytes(content)
    xr.testing.assert_equal(run(record="all", steps=2000).data, intact)


def test_one_wrong_bit_in_a_saved_study_is_refused():
    (study := run(checkpoint=None)).save(path := Path("s.nc"))
    refusals = []
    for _ in with_one_wrong_bit(path, 100):
        try:  # A bit in the checksum's own label leaves the study intact.
            xr.testing.assert_identical(ja.load(path).data, study.data)
        except ValueError as error:
            refusals.append(str(error))
    assert len(refusals) > 95
    assert all("damaged" in each for each in refusals)


def test_a_saved_study_opens_when_it_is_locked_or_xarray_has_edited_it():
    (study := run(checkpoint=None)).save("s.nc")
    with open("s.nc", "rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        xr.testing.assert_identical(ja.load("s.nc").data, study.data)
    xr.load_dataset("s.nc").isel(run=[0]).to_netcdf("part.nc")
    xr.Dataset(attrs={"note": "mine"}).to_netcdf("s.nc", mode="a")
    assert (ja.load("part.nc").data.sizes["run"], ja.load("s.nc").data.note) == (1, "mine")


@pytest.mark.parametrize("engine", ["auto", ENGINES[1]])
def test_a_state_in_bfloat16_resumes_inside_a_run(engine, monkeypatch):
    method = ja.from_optax(optax.adam(0.01, mu_dtype=jnp.bfloat16))
    options = {"method": method, "steps": 40, "engine": engine}
    starts = in_calls_of_ten_steps(monkeypatch, MemoryError)
    with pytest.raises(MemoryError):
        run(**options)
    resumed = run(**options)
    assert starts == [0, 10, 20, 20, 30]
    assert_allclose(resumed.data.value, run(checkpoint=None, **options).data.value, rtol=0)


def test_a_stable_run_that_an_earlier_release_marked_as_diverged_is_computed_again():
    def step(x, oracle):
        return x / 2 + jax.random.normal(oracle.key, x.shape)

    method = stepping(step)
    intact = run(method=method, chunk_size=2).data
    (path,) = Path("c").glob("chunk-*")
    with np.load(path) as archive:
        chunk = dict(archive)
    names = chunk["names"].tolist()
    chunk[f"array_{names.index('status')}"][0, 1] = ja.Status.DIVERGED
    chunk["names"] = np.array([name.replace("diverged_at", "unknown") for name in names])
    np.savez(path, **chunk)
    for _ in range(2):
        xr.testing.assert_allclose((resumed := run(method=method)).data, intact)
    assert resumed.settings["engine"] is None
