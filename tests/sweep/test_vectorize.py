"""Vectorized axes: one call of `setup`, and the result of a call for each value."""

import cProfile
import pstats
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray as xr
from helpers import (
    ENGINES,
    as_on_an_accelerator,
    exhaustive_except,
    regression,
    slow_except,
    stepping,
)

import jaxagd as ja
from jaxagd._core import machine
from jaxagd._sweep import chunks, setups, unfinished

BOWL = ja.Problem(lambda x: x**2 / 2, 1.0, optimal_value=0.0)
X, Y = regression(0, rows=12, columns=3)
TABLE = ja.problems.least_squares(X, Y)
SGD = ja.from_optax(optax.sgd(0.1))


def heavy_ball(rate, momentum, steps=20):
    return ja.Experiment(BOWL, ja.from_optax(optax.sgd(rate, momentum)), steps=steps)


def counting(setup, calls):
    return lambda **setting: calls.append(setting) or setup(**setting)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_grid_follows_the_powers_of_heavy_balls_matrix(engine):
    rates, momenta, calls = np.linspace(0.05, 3.9, 37), np.linspace(0, 0.9, 19), []
    axes = {"rate": rates, "steps": [7, 20], "momentum": momenta}
    options = {"runs": 2, "record": [3], "engine": engine, "vectorize": ["momentum", "rate"]}
    study = ja.study(counting(heavy_ball, calls), axes, **options)
    assert [setting["steps"] for setting in calls] == [7, 20]
    assert study.data.value.dims == ("rate", "steps", "momentum", "run", "step")
    rate, momentum = np.meshgrid(rates, momenta, indexing="ij")
    matrix = np.array([[1 - rate, -rate * momentum], [rate**0, momentum]]).transpose(2, 3, 0, 1)
    for steps in (7, 20):
        x = np.linalg.matrix_power(matrix, steps)[..., 0, 0]
        np.testing.assert_allclose(study.final.gap.sel(steps=steps, run=1), x**2 / 2, 1e-6, 1e-25)
        assert (study.final.gradient_calls.sel(steps=steps) == steps).all()


def of_each_run(spread, rate):
    def problem(key):
        centre = spread * jax.random.normal(key, (3,))
        return ja.Problem(lambda x: jnp.sum((x - centre) ** 2), np.zeros(3))

    return ja.Experiment(problem, ja.from_optax(optax.sgd(rate)), ja.noise.gaussian(0.1), 6)


def of_each_run_by_numpy(spread, rate):
    def problem(key):
        centre = spread * np.random.default_rng(np.asarray(jax.random.key_data(key))).normal(size=3)
        lowest = jnp.sum(centre)
        return ja.Problem(
            lambda x: jnp.sum((x - centre) ** 2) + lowest, centre * 3, optimal_value=lowest
        )

    return ja.Experiment(problem, ja.from_optax(optax.sgd(rate)), steps=6)


def with_reused_batch(a, b):
    def step(x, oracle):
        return x - a * oracle.cond(
            jax.random.uniform(oracle.key) < b, lambda: oracle.gradient(x), lambda: x / 9
        )

    return ja.Experiment(TABLE, stepping(step), ja.noise.minibatch(2), 9)


def with_own_loss(a, b):
    """Its optimum is found in float64, for which the loss is traced again."""
    loss = lambda prediction, y: jnp.hypot(a, prediction - y)  # noqa: E731
    problem = ja.problems.linear_model(np.float32(X), np.float32(Y), loss, curvature=1 / a)
    return ja.Experiment(problem, ja.from_optax(optax.sgd(b / 9)), steps=5)


def shifted(centre):
    return ja.Problem(lambda x: jnp.sum((x - centre) ** 2) + centre, np.zeros(2))


def built_in_setup(a, b):
    problem = ja.problems.least_squares(jnp.asarray(X) * float(jnp.ones(())), Y)
    return ja.Experiment(problem, ja.from_optax(optax.adam(a, b)), ja.noise.minibatch(3), 9)


A, B = [0.1, 0.3], [0.2, 0.5, 0.8]
CASES = {
    "a level, with zero": (
        lambda a, b: ja.Experiment(shifted(b), ja.auto(), ja.noise.gaussian(a), 30),
        [0.1, 0, 0.3],
        B,
    ),
    "a tail with and without a variance": (
        lambda a, b: ja.Experiment(
            TABLE, ja.agd_plus(2), ja.noise.heavy_tailed(scale=a, degrees=b), 20
        ),
        A,
        [1.5, 3, 5],
    ),
    "a ridge and a radius": (
        lambda a, b: ja.Experiment(
            ja.problems.least_squares(X, Y, ridge=a, geometry=ja.geometry.l2_ball(b)),
            ja.gd(),
            steps=5,
        ),
        A,
        B,
    ),
    "a loss of one's own": (with_own_loss, A, B),
    "a start, with no optimum": (
        lambda a, b: ja.Experiment(ja.Problem(lambda x: x @ x, [a, b]), SGD, steps=4),
        A,
        B,
    ),
    "a stated optimum": (
        lambda a, b: ja.Experiment(
            ja.Problem(lambda x: a * x**2 + b, 1.0, optimal_value=b), SGD, steps=4
        ),
        A,
        B,
    ),
    "whole numbers and flags": (
        lambda a, b: ja.Experiment(
            BOWL,
            stepping(lambda x, o: jnp.where(b & (o.step % a == 0), x / jnp.arange(9.0)[a], x)),
            steps=9,
        ),
        [2, 3],
        [True, False],
    ),
    "whole numbers in a loss, which is traced again for a batch": (
        lambda a, b: ja.Experiment(
            ja.Problem(lambda x, y: 2**-a * jnp.mean((b * x - y) ** 2) + (a - b), 0.0, args=(Y,)),
            SGD,
            ja.noise.minibatch(3),
            5,
        ),
        [1, 2],
        [1, 3],
    ),
    "a seed for the data, and labels": (
        lambda a, b: ja.Experiment(
            ja.Problem(
                lambda x, key: b * (x - jax.random.normal(key)) ** 2, 0.0, args=(jax.random.key(a),)
            ),
            SGD,
            steps=3,
        ),
        range(3),
        {"half": Fraction(1, 2), "one": np.float32(1), "two": jnp.array(2)},
    ),
    "a problem for each run": (lambda a, b: of_each_run(b, a), A, B),
    "a problem for each run, by NumPy": (lambda a, b: of_each_run_by_numpy(b, a), A, B),
    "costs that differ": (with_reused_batch, A, B),
    "work that no axis enters": (built_in_setup, A, B),
    "an optimizer of ours": (
        lambda a, b: ja.Experiment(TABLE, ja.from_optax(ja.optim.agd_plus(a * b)), steps=5),
        A,
        B,
    ),
    "a rule that stops": (
        lambda a, b: ja.Experiment(BOWL, ja.from_optax(optax.sgd(a)), stop=lambda s, _: s.y < b),
        A,
        B,
    ),
}


IN_FLOAT32 = ("a tail with and without a variance", "a loss of one's own")


@pytest.mark.parametrize("engine", ["fused", pytest.param("xla", marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("name", slow_except(CASES, "a level, with zero", "a problem for each run"))
def test_the_result_is_that_of_a_plain_study(name, engine):
    setup, *values = CASES[name]
    axes, options = dict(zip("ab", values, strict=True)), {"runs": 3, "engine": engine}
    if name.startswith("a seed"):  # A plain study would hand over the Fraction itself.
        plain = ja.study(lambda a, b: setup(a, float(b)), axes, **options)
    else:
        plain = ja.study(setup, axes, **options)
    calls, rounding = [], 1e-5 if name in IN_FLOAT32 else 1e-7
    for vectorize in (["a", "b"], "b"):
        found = ja.study(counting(setup, calls), axes, vectorize=vectorize, **options)
        xr.testing.assert_allclose(found.data, plain.data, rtol=rounding, atol=1e-12)
        assert found.data.gap.attrs == plain.data.gap.attrs
    assert len(calls) == (1 + len(values[0])) * (2 if "variance" in name else 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    exhaustive_except(
        [name for name in CASES if not name.startswith("a seed")],
        "a loss of one's own",
        "whole numbers in a loss, which is traced again for a batch",
    ),
)
def test_it_is_also_without_x64(name, monkeypatch):
    setup, *values = CASES[name]
    axes = dict(zip("ab", values, strict=True))
    with jax.enable_x64(False):
        monkeypatch.setitem(globals(), "BOWL", ja.Problem(BOWL.fun, 1.0, optimal_value=0.0))
        monkeypatch.setitem(globals(), "TABLE", ja.problems.least_squares(X, Y))
        found, plain = (ja.study(setup, axes, runs=3, vectorize=v).data for v in ([*axes], None))
    xr.testing.assert_allclose(found, plain, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_chunks_of_one_shape_are_padded_with_the_last_experiment():
    axes = {"spread": np.linspace(1, 2, 7), "rate": A}
    with as_on_an_accelerator():
        found = ja.study(of_each_run, axes, runs=5, chunk_size=2, vectorize=["spread"])
    xr.testing.assert_allclose(found.data, ja.study(of_each_run, axes, runs=5).data)


def test_a_number_takes_the_dtype_of_the_problem():
    problem = ja.Problem(lambda x: x**2, np.float32(1))

    def setup(rate):
        def step(x, oracle):
            assert (rate * x).dtype == np.float32
            return x - rate * oracle.gradient(x)

        return ja.Experiment(problem, stepping(step), steps=1)

    found = ja.study(setup, {"rate": [0.25, 0.5]}, runs=1, vectorize="rate").final.value
    assert (found.dtype, found.values.tolist()) == (np.float32, [[0.25], [0]])


def of_a_formula(formula, place):
    """Its final value is the formula's, which is computed in `setup` or in the step."""
    line = ja.Problem(lambda x: x, 0.0)

    def setup(k, n):
        early = formula(k, n) if place == "setup" else None
        method = stepping(lambda x, _: x + (formula(k, n) if early is None else early))
        return ja.Experiment(line, method, steps=1)

    return setup


WHOLE = {"k": [0, 1, 4, 9], "n": [2, 3]}


@pytest.mark.parametrize("place", ["setup", "step"])
@pytest.mark.parametrize(
    "formula",
    [
        lambda k, n: 10**-k,
        lambda k, n: n ** (2 - k) + n**-1 + 3 ** -abs(k // 2 - n % 3),
        lambda k, n: jnp.arange(30.0)[k * n + 1] + (1 << k) + np.int64(2) * n**k + 0.5 * k,
    ],
)
def test_whole_numbers_follow_the_arithmetic_of_python(formula, place):
    found = ja.study(of_a_formula(formula, place), WHOLE, runs=1, vectorize=["k", "n"])
    expected = [[formula(k, n) for n in WHOLE["n"]] for k in WHOLE["k"]]
    np.testing.assert_allclose(found.final.value.sel(run=0), expected, rtol=1e-12)


@pytest.mark.parametrize("place", ["setup", "step"])
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda k, n: 1 / 100**k, r"Remove 'k' from vectorize.*int32 cannot hold.*2\.0\*\*k"),
        (lambda k, n: 1 / (1 + n * 10**9), "Remove 'n' from vectorize.*int32 cannot hold"),
        (lambda k, n: 1 / (1 << 4 * k), "Remove 'k' from vectorize.*int32 cannot hold"),
        (lambda k, n: n // (k - 4), "by zero"),
    ],
)
def test_whole_numbers_never_wrap_around(formula, message, place):
    with jax.enable_x64(False), pytest.raises((ValueError, ZeroDivisionError), match=message):
        ja.study(of_a_formula(formula, place), WHOLE, runs=1, vectorize=["k", "n"])


def test_a_setup_may_run_a_study_of_its_own():
    def setup(momentum):
        pilot = ja.study(heavy_ball, {"rate": [0.1, 1.0, 1.9], "momentum": [0.0]}, runs=2)
        return heavy_ball(pilot.best("rate").data.rate.item(), momentum)

    found = ja.study(setup, {"momentum": B}, runs=1, vectorize="momentum").final.value
    expected = ja.study(heavy_ball, {"rate": [1.0], "momentum": B}, runs=1).final.value
    np.testing.assert_allclose(found, expected[0])


def test_tuning_chooses_as_it_does_without():
    def setup(rate, level):
        return ja.Experiment(BOWL, ja.from_optax(optax.sgd(rate)), ja.noise.gaussian(level), 30)

    axes = {"rate": [0.001, 0.03, 0.1, 0.3, 1, 2.5], "level": [0.01, 0.3]}
    expected = ja.study(setup, axes, runs=6).best("rate").data
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxagd._sweep.tune._CALLS_IN_A_COMPILE", 0)
        found = ja.tune(setup, axes, "rate", runs=6, vectorize="rate").data
    xr.testing.assert_allclose(found, expected)
    assert len(set(found.rate.values)) == 2


@pytest.mark.parametrize(
    "culprit",
    [
        lambda size: {"steps": size},
        lambda size: {"noise": ja.noise.minibatch(size)},
        lambda size: {"noise": ja.noise.gaussian(0.1) if size > 2 else None},
        lambda size: {"noise": ja.noise.gaussian(np.sqrt(size))},
        lambda size: {"method": stepping(lambda x, _: x * jnp.ones(size).sum())},
    ],
)
def test_an_axis_that_python_must_read_is_named(culprit):
    def setup(rate, size):
        parts = {"method": ja.from_optax(optax.sgd(rate))} | culprit(size)
        return ja.Experiment(TABLE, **parts)

    with pytest.raises(ValueError, match=r"^Remove 'size' from vectorize"):
        ja.study(setup, {"rate": A, "size": [2, 3]}, vectorize=["rate", "size"])


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (lambda a: (BOWL, SGD, ja.noise.gaussian(a)), "at least 0, got -1"),
        (lambda a: (ja.Problem(jnp.sum, jnp.sqrt(a)), SGD), "x0 must be finite"),
        (
            lambda a: (ja.Problem(jnp.sum, 1.0, geometry=ja.geometry.box(0, a)), SGD),
            "upper - lower",
        ),
        (lambda a: (ja.Problem(jnp.sum, 1.0, strong_convexity=a + 1), ja.mu_agd_plus()), "above 0"),
    ],
)
def test_a_bad_value_gets_the_error_that_it_gets_alone(part, message):
    with pytest.raises(ValueError, match=message) as error:
        ja.study(lambda a: ja.Experiment(*part(a)), {"a": [1.0, -1.0, 2.0]}, vectorize="a")
    assert "(a=-1.0)" in str(error.value)


@pytest.mark.parametrize(
    ("values", "vectorize", "message"),
    [
        (A, "rat", "vectorize must be one of"),
        (A, True, "must list the names"),
        (["a", "b"], "rate", "only single numbers. Remove it from vectorize"),
        ([0.1, None], "rate", "only single numbers"),
        (np.ones((2, 2)).cumsum(0), "rate", "only single numbers"),
        ([0.1, 0.1], "rate", "repeats the value 0.1"),
        (np.array([0.1, np.nan]), "rate", "NaN"),
        ([], "rate", "is empty"),
        ([1 - 1e-9, 1 - 1e-10], "rate", "float32 cannot hold, or cannot tell apart"),
        ([1e-50, 1.0], "rate", "float32 cannot hold"),
        ([1, 10**30], "rate", "more than 64 bits"),
        ([1, 2**40], "rate", "int32 cannot hold"),
        (range(10**15), "rate", "GB of memory"),
    ],
)
def test_bad_axes(values, vectorize, message):
    with jax.enable_x64(False), pytest.raises((TypeError, ValueError), match=message):
        ja.study(lambda rate: heavy_ball(rate, 0), {"rate": values}, vectorize=vectorize)


@pytest.mark.parametrize(
    ("count", "options"), [(10**5, {}), (1000, {"runs": 10, "record": "all"}), (600, {"runs": 1})]
)
def test_a_result_that_cannot_fit_is_refused_before_the_run(count, options, monkeypatch):
    """The last would fit, but for the costs of runs that stop."""

    def setup(rate, momentum):
        method = ja.from_optax(optax.sgd(rate, momentum))
        return ja.Experiment(BOWL, method, stop=lambda state, _: state.y < 0)

    monkeypatch.setattr(machine, "memory", lambda: 6e8)
    monkeypatch.setattr(chunks.Chunk, "run", None)
    axes = dict.fromkeys(["rate", "momentum"], np.linspace(0, 1, count))
    with pytest.raises(ValueError, match=r"GB of memory.*record=\[\]"):
        ja.study(setup, axes, vectorize=list(axes), **options)


def test_long_tracing_gets_one_hint(monkeypatch):
    monkeypatch.setattr(setups, "_LONG_SECONDS", 0)
    axes = {"steps": [1, 2, 3, 4, 5], "rate": [0.1, 0.2, 0.3, 0.4], "momentum": [0.5]}
    with pytest.warns(UserWarning, match=r"20 times.*vectorize=\['rate'\]") as seen:
        ja.study(heavy_ball, axes, runs=1)
    assert [each.filename for each in seen] == [__file__]
    ja.study(heavy_ball, axes, runs=1, vectorize="rate")


class TestCheckpoints:
    @pytest.fixture
    def computed(self, monkeypatch):
        """The runs that each chunk computes, over all its experiments."""
        found, run = [], chunks.Chunk.run

        def counted(chunk, controls):
            found.extend(len(part.experiments) * part.run_count for part in chunk.parts)
            return run(chunk, controls)

        monkeypatch.setattr(chunks.Chunk, "run", counted)
        return found

    @staticmethod
    def setup(rate, level):
        return ja.Experiment(BOWL, ja.from_optax(optax.sgd(rate)), ja.noise.gaussian(level), 5)

    def test_axes_and_runs_can_grow(self, computed):
        options = {"vectorize": ["rate", "level"], "checkpoint": "kept"}
        ja.study(self.setup, {"rate": [0.1, 0.3], "level": [1.0]}, runs=2, **options)
        axes = {"level": [2.0, 0, 1.0], "rate": [0.3, 0.2, 0.1]}
        computed.clear()
        grown = ja.study(self.setup, axes, runs=3, **options)
        assert sum(computed) == 27 - 4
        computed.clear()
        again = ja.study(self.setup, axes | {"rate": [0.2]}, runs=3, **options)
        assert computed == []
        xr.testing.assert_equal(again.data, grown.data.sel(rate=[0.2]))
        xr.testing.assert_allclose(grown.data, ja.study(self.setup, axes, runs=3).data)

    @pytest.mark.parametrize(
        ("first", "second"),
        [
            (lambda a: heavy_ball(a, 0.5), lambda a: heavy_ball(a * 1.001, 0.5)),
            (lambda a: heavy_ball(a, 0.5), lambda a: heavy_ball(a, 0.6)),
            (lambda a: heavy_ball(a, 0.5), lambda a: heavy_ball(0.5, a)),
            pytest.param(
                lambda a: of_each_run(a, 0.1),
                lambda a: of_each_run(a**2, 0.1),
                marks=pytest.mark.slow,
            ),
        ],
    )
    def test_other_work_is_refused(self, first, second, computed):
        options = {"runs": 2, "vectorize": "a", "checkpoint": "kept"}
        kept = ja.study(first, {"a": B}, **options)
        computed.clear()
        xr.testing.assert_equal(ja.study(first, {"a": B}, **options).data, kept.data)
        assert computed == []
        with pytest.raises(ValueError, match="is from work that differs"):
            ja.study(second, {"a": B}, **options)

    @pytest.mark.parametrize("engine", slow_except(ENGINES, "fused"))
    def test_an_interrupted_chunk_resumes(self, engine, monkeypatch):
        starts, call = [], chunks.Chunk._call

        def setup(rate):
            parts = BOWL, ja.from_optax(optax.sgd(rate)), None, 3000
            return ja.Experiment(*parts, stop=lambda state, _: state.y < 0.1)

        def run(**options):
            axes = {"rate": [0.001, 0.1]}
            return ja.study(setup, axes, runs=1, vectorize="rate", engine=engine, **options).data

        def fails_once(chunk, done, length):
            starts.append(done)
            if len(starts) == 2:
                raise KeyboardInterrupt
            return call(chunk, done, min(length, 1000))

        expected = run()
        monkeypatch.setattr(machine, "cores", lambda: 1)
        monkeypatch.setattr(unfinished, "SECONDS_BETWEEN_SAVES", 0)
        monkeypatch.setattr(chunks.Chunk, "_call", fails_once)
        with pytest.raises(KeyboardInterrupt):
            run(checkpoint="kept")
        xr.testing.assert_allclose(run(checkpoint="kept"), expected)
        assert starts[2] == starts[1] > 0

    @pytest.mark.slow
    def test_a_change_that_only_a_replay_shows(self):
        factor = [1.0]

        def setup(rate):
            def step(x, _):
                return rate * jax.pure_callback(
                    lambda x: factor[0] * x, x, x, vmap_method="sequential"
                )

            return ja.Experiment(BOWL, stepping(step), steps=2)

        options = {"runs": 1, "vectorize": "rate", "checkpoint": "kept"}
        for _ in range(2):
            ja.study(setup, {"rate": np.linspace(0, 1, 30)}, **options)
        factor[0] = 2.0
        with pytest.raises(ValueError, match="when replayed"):
            ja.study(setup, {"rate": np.linspace(0, 1, 30)}, **options)


@pytest.mark.slow
def test_python_does_nothing_for_each_experiment(tmp_path):
    """Its calls are counted, so a slow machine makes no difference."""

    def setup(method, rate, level):
        optimizer = ja.from_optax(optax.sgd(rate, method))
        return ja.Experiment(BOWL, optimizer, ja.noise.gaussian(level), 20)

    def everything(count):
        axes = {"method": [0.0, 0.5], "rate": np.linspace(0.1, 4, count), "level": [1.0, 2.0]}
        options = {"runs": 4, "vectorize": ["rate", "level"], "checkpoint": f"kept-{count}"}
        for _ in range(2):
            study = ja.study(setup, axes, record=[], **options)
        study.summary()
        study.until(passes=20).cost_to(1.0)
        with pytest.warns(UserWarning):  # noqa: PT030, PT031
            study.best("level")
            ja.Study(study.data.isel(run=[0])).compare("method", 0.0, 0.5)
        study.heatmap("map.png", "rate", "level", col="method")
        study.plot("lines.png", x="rate")
        study.profile("profile.png", over=["rate", "level"])
        study.save("study.nc")

    def calls(count):
        with cProfile.Profile() as profile:
            everything(count)
        return pstats.Stats(profile).total_calls

    calls(2000)
    few = calls(2001)
    assert calls(22_000) - few < 4 * 20_000  # which is one for each further experiment
