"""Studies with the fused engine on a GPU. Where there is none, its kernels run in the emulator."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
import xarray as xr
from helpers import assert_engines_agree, random_bowl, regression, stepping
from kernels import on_a_gpu
from numpy.testing import assert_allclose, assert_array_equal

import jaxagd as ja
from jaxagd._fused.cuda import ptx, target
from jaxagd._fused.graph import Unsupported
from jaxagd._sweep import chunks, cuda_loop, cuda_plan, plan, unfinished

CYCLE = ja.problems.cycle(12)


def sweep(**options):
    options = {"noise_levels": [0.01, 0.1], "runs": 5, "steps": 40, "engine": "fused"} | options
    return ja.sweep(CYCLE, {"": ja.agd_plus(2)}, **options)


@pytest.fixture(scope="module")
def expected():
    return sweep(engine="xla")


@pytest.fixture
def launches(monkeypatch):
    """The chunk's counts, the first step and the last step of each. `fails` may raise an error."""

    class Launches(list):
        def fails(self, counts, call):
            pass

    found, advance = Launches(), cuda_loop.CudaLoop.advance

    def watched(self, inputs, progress, call, stop):
        found.fails(self._workload.counts, call)
        found.append((self._workload.counts, call.done, call.last))
        return advance(self, inputs, progress, call, stop)

    monkeypatch.setattr(cuda_loop.CudaLoop, "advance", watched)
    return found


def test_a_short_study_takes_its_steps_in_one_launch(expected, launches):
    with on_a_gpu():
        result = sweep()
    assert launches == [((5, 2), 0, 40)]
    assert result.settings["engine"] == "fused"
    assert_allclose(result.values, expected.values, rtol=1e-6)
    assert_array_equal(result.restart_steps, expected.restart_steps)


def test_a_state_may_hold_an_empty_array():
    def step(state, oracle):
        return state[0] - 0.1 * oracle.gradient(state[0]), state[1]

    method = ja.algorithm(lambda x, _: (x, x[:0]), step, answer=lambda state: state[0])
    bowl = ja.Problem(lambda x: jnp.sum((x - 1) ** 2) / 2, np.zeros(3))
    with on_a_gpu():
        study = ja.study(lambda: ja.Experiment(bowl, method, steps=5), {}, engine="fused")
    assert_allclose(study.final.value, 1.5 * 0.9**10)


def test_auto_leaves_a_gpu_to_xla(launches):
    with on_a_gpu():
        settings = sweep(engine="auto", steps=1).settings
    assert (settings["engine"], launches) == ("xla", [])
    assert "not been tested" in settings["engine_reasons"][0]


def test_launches_are_timed_and_their_length_changes_nothing(launches, monkeypatch):
    """By this clock a step takes 0.01 s, which is far more than was estimated."""
    with on_a_gpu():
        whole = sweep(steps=200, record=[]).values
        launches.clear()
        clock = types.SimpleNamespace(perf_counter=lambda: launches[-1][2] / 100 if launches else 0)
        monkeypatch.setattr(chunks, "time", clock)
        monkeypatch.setattr(cuda_plan, "_steps_of_first_launch", lambda *_: 90)
        assert_array_equal(sweep(steps=200, record=[]).values, whole)
    assert max(last - done for _, done, last in launches[1:]) <= 10


def test_a_step_with_a_loop_of_unknown_length_is_timed_alone_first(launches):
    def step(x, oracle):
        return jax.lax.while_loop(lambda y: y @ y > x @ x / 2, lambda y: 0.9 * y, x)

    method = stepping(step)
    bowl = ja.Problem(lambda x: x @ x, np.ones(3))
    with on_a_gpu():
        study = ja.study(lambda: ja.Experiment(bowl, method, steps=5), {}, engine="fused")
    assert launches[0][1:] == (0, 1)
    assert_allclose(study.final.value, 3 * 0.9**40)


@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError])
def test_chunks_shrink_when_memory_runs_out(error, expected, launches):
    def fails(counts, call):
        if counts[0] > 3:
            raise error("RESOURCE_EXHAUSTED: Out of memory")

    launches.fails = fails
    with on_a_gpu():
        assert_allclose(sweep().values, expected.values, rtol=1e-6)
    assert [counts for counts, *_ in launches] == [(2, 2)] * 3


def test_chunks_keep_to_the_budget(expected, launches, monkeypatch):
    monkeypatch.setattr(plan, "budget", lambda: plan.Budget(np.inf, 6000, np.inf))
    with on_a_gpu():
        assert_allclose(sweep().values, expected.values, rtol=1e-6)
    assert len(launches) > 1


def test_an_interrupted_run_resumes_between_two_launches(launches, monkeypatch):
    def fails(counts, call):
        if call.done == 20:
            raise KeyboardInterrupt

    monkeypatch.setattr(unfinished, "SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(cuda_plan, "_steps_of_first_launch", lambda *_: 20)
    with on_a_gpu():
        whole = sweep().values
        launches.fails = fails
        with pytest.raises(KeyboardInterrupt):
            sweep(checkpoint="c")
        del launches.fails, launches[:]
        assert_array_equal(sweep(checkpoint="c").values, whole)
    assert launches[0][1] == 20


def test_experiments_share_a_team_and_their_draws_on_a_full_gpu():
    def setup(rate):
        bowl = ja.Problem(lambda x: jnp.sum((x - 1) ** 2), np.zeros(3))
        return ja.Experiment(bowl, ja.from_optax(optax.sgd(rate)), ja.noise.gaussian(0.1), 20)

    def study(engine):
        return ja.study(setup, {"rate": [0.1, 0.2, 0.3]}, runs=400, record=[], engine=engine).data

    designs, design = [], cuda_loop.design
    with on_a_gpu(multiprocessors=1), pytest.MonkeyPatch.context() as patch:
        patch.setattr(cuda_loop, "design", lambda *a: designs.append(design(*a)) or designs[-1])
        fused = study("fused")
    xr.testing.assert_allclose(fused, study("xla"))
    assert designs[0].teams == 400 or jax.default_backend() == "gpu"


@pytest.mark.slow
def test_all_that_a_study_holds_agrees_with_xla():
    """Each run has its own problem, with a key in its state, and one rate diverges."""

    def setup(rate, steps):
        method = ja.from_optax(lambda key: optax.noisy_sgd(rate, 0.01, 0.5, key))
        return ja.Experiment(random_bowl, method, ja.noise.gaussian(0.1), steps)

    axes = {"rate": [0.01, 0.3, 9.0], "steps": [20, 45]}
    options = {"runs": 3, "record": "all", "observe": lambda state, _: {"x": state.y}}
    xla = ja.study(setup, axes, engine="xla", **options).data
    with on_a_gpu():
        fused = ja.study(setup, axes, engine="fused", **options).data
    assert_engines_agree(fused, xla)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_tuning_in_float32_agrees_with_xla():
    def setup(rate):
        return ja.Experiment(problem, ja.from_optax(optax.sgd(rate)), ja.noise.minibatch(4), 20)

    axes = {"rate": np.geomspace(0.003, 0.9, 6)}
    with jax.enable_x64(False), jax.default_matmul_precision("highest"):
        problem = ja.problems.least_squares(*regression(0))
        xla = ja.tune(setup, axes, over="rate", runs=8, record=[], engine="xla")
        with on_a_gpu():
            fused = ja.tune(setup, axes, over="rate", runs=8, record=[], engine="fused")
    assert fused.data.value.dtype == np.float32
    xr.testing.assert_allclose(fused.data, xla.data, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["fused", "xla"])
def test_the_checkpoint_of_a_sparse_problem_resumes(engine):
    """Under XLA, a GPU adds up a scatter in another order each time."""
    X, y = regression(0, rows=40)
    problem = ja.problems.least_squares(scipy.sparse.csr_array(X * (abs(X) > 0.5)), y)

    def run(runs, **options):
        options |= {"noise": ja.noise.minibatch, "noise_levels": [8], "steps": 9, "record": []}
        return ja.sweep(problem, {"": ja.gd()}, runs=runs, **options).values

    with on_a_gpu():
        run(2, checkpoint="c", engine=engine)
        resumed = run(3, checkpoint="c", engine=engine)
    assert_allclose(resumed, run(3, engine="xla"), rtol=1e-9)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the CPU stands for another device")
def test_another_kind_of_accelerator_is_refused():
    with plan.accelerator_plan(), pytest.raises(ValueError, match=r"not NVIDIA's.*auto"):
        sweep()


def test_an_old_gpu_and_a_missing_library_are_refused(monkeypatch):
    def gpu(capability):
        names = {"device_vendor": "NVIDIA Corporation", "core_count": 40}
        return target.of(types.SimpleNamespace(compute_capability=capability, **names))

    with pytest.raises(Unsupported, match=r"capability 6\.1"):
        gpu("6.1")
    monkeypatch.setattr(ptx, "libdevice", ptx.libdevice.__wrapped__)
    monkeypatch.setattr(ptx.Path, "is_file", lambda _: False)
    with pytest.raises(Unsupported, match=r"libdevice.*cuda13"):
        gpu("7.5")
    monkeypatch.setattr(ptx, "libdevice", bytes)
    assert gpu("12.0") == (120, 40)


@pytest.mark.slow
def test_vectorized_axes_with_a_problem_for_each_run_and_runs_that_stop():
    def setup(spread, rate):
        def problem(key):
            centre = spread * jax.random.normal(key, (3,))
            return ja.Problem(lambda x: jnp.sum((x - centre) ** 2), np.zeros(3))

        def step(x, oracle):
            return x - rate * jax.vmap(oracle.gradient, (None, 0))(x, oracle.sample(3)).mean(0)

        parts = problem, stepping(step), ja.noise.gaussian(0.01), 900
        return ja.Experiment(*parts, stop=lambda x, _: x @ x > spread**2 / 10)

    axes = {"spread": [1.0, 2.0], "rate": [0.0002, 0.01, 0.1]}
    with on_a_gpu():
        found = ja.study(setup, axes, runs=3, engine="fused", vectorize=list(axes)).data
    xr.testing.assert_allclose(found, ja.study(setup, axes, runs=3, engine="xla").data, atol=1e-7)
    assert found.stopped_at.max() > 256 > found.stopped_at.min()
