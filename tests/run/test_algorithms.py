"""Users' algorithms against NumPy loops on the same draws, with costs counted by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import published_algorithms as published
import pytest
from helpers import compilations, regression, stepping
from numpy.testing import assert_allclose
from published_algorithms import RATE, B, N

import jaxagd as ja

X, Y = regression(0)
STEPS, RUNS, NOISE = 25, 3, ja.noise.minibatch(B)
SQUARES = ja.problems.least_squares(X, Y)
ALL = np.arange(N)


def g(x, rows):
    return (X[rows] @ x - Y[rows]) @ X[rows] / len(rows)


def f(x, rows=ALL):
    return np.mean((X[rows] @ x - Y[rows]) ** 2) / 2


# Each gives the next point and memory, and the gradients and rows that it took.
def storm(x, memory, rows, k):
    before, v = memory or (x, g(x, ALL))
    v = g(x, rows) + 0.9 * (v - g(before, rows))
    return x - RATE * v, (x, v), 2 + (k == 1), 2 * B + N * (k == 1)


def page(x, memory, rows, k):
    (before, v), is_full = memory or (x, g(x, ALL)), rows[0] < 0
    v = g(x, ALL) if is_full else v + g(x, rows) - g(before, rows)
    return x - RATE * v, (x, v), 2 - is_full + (k == 1), (N if is_full else 2 * B) + N * (k == 1)


def saga(x, memory, rows, k):
    table = memory[0] if memory else np.zeros((N, 6))
    new = np.array([g(x, [row]) for row in rows])
    v = (new - table[rows]).mean(0) + table.mean(0)
    table[rows] = new
    return x - RATE * v, (table,), B, B


def scaffold(x, memory, rows, k):
    drifts, ends = memory[0] if memory else np.zeros((5, 6)), []
    mean = drifts.mean(0)
    for batches in rows:
        w, shift = x, mean - drifts[batches[0, 0] // 6]
        for batch in batches:
            w = w - RATE * (g(w, batch) + shift)
        drifts[batches[0, 0] // 6] = (x - w) / (4 * RATE) - shift
        ends.append(w)
    return np.mean(ends, 0), (drifts,), 8, 16


def polyak(x, _, rows, k):
    return x - f(x, rows) / np.sum(g(x, rows) ** 2) * g(x, rows), None, 1, 2 * B


def frank_wolfe(x, _, rows, k):
    slope = g(x, rows)
    vertex = -np.sign(slope) * np.eye(6)[abs(slope).argmax()]
    return x + 2 / (k + 1) * (vertex - x), None, 1, B


def observed(problem, method, noise, observe):
    experiment, options = ja.Experiment(problem, method, noise, STEPS), {"record": "all"}
    return ja.study(lambda: experiment, {}, runs=RUNS, observe=observe, **options).data


@pytest.fixture(scope="module")
def batches():
    """The rows that any method gets, as the gradient of an objective that reveals them."""
    problem = ja.Problem(lambda x, rows: x @ rows.sum(0), np.zeros(N), args=(np.eye(N),))
    method = ja.from_optax(optax.sgd(-1.0))
    totals = observed(problem, method, NOISE, lambda state, _: {"x": state.y}).x.values
    counts = np.diff(totals, axis=1, prepend=0).astype(int)
    return [[np.repeat(ALL, step) for step in run] for run in counts]


@pytest.mark.parametrize("loop", [storm, page, saga, scaffold, polyak, frank_wolfe])
def test_published_algorithms(loop, batches):
    is_sampled = loop in (storm, polyak, frank_wolfe)
    ball = ja.geometry.l1_ball(1) if loop is frank_wolfe else None
    problem = ja.problems.least_squares(X, Y, geometry=ball)
    method = getattr(published, loop.__name__)()
    noise = NOISE if is_sampled else None
    data = observed(problem, method, noise, lambda state, _: {"rows": state[2]})
    for run in reversed(range(RUNS)):
        x, memory, found = np.zeros(6), None, []
        for k, rows in enumerate(batches[run] if is_sampled else data.rows[run].values.astype(int)):
            x, memory, *cost = loop(x, memory, rows, k + 1)
            found.append((f(x), *cost))
        values, calls, rows = np.transpose(found)
        assert_allclose(data.value[run], values, rtol=1e-9)
        assert_allclose(data.gradient_calls[run], calls.cumsum())
        assert_allclose(data.passes[run], rows.cumsum() / N)
    assert len(np.unique(data.value[:, -1])) == RUNS
    solution = ja.solve(problem, method, noise=noise, steps=STEPS)
    assert_allclose(solution.x, x, rtol=1e-9, atol=1e-12)
    assert_allclose([solution.gradient_calls, solution.passes], [calls.sum(), rows.sum() / N])


def descent(rate):
    return stepping(lambda x, oracle: x - rate * oracle.gradient(x))


def test_new_numbers_in_an_algorithm_compile_nothing_and_are_never_stale():
    rates = [0.1]
    method = stepping(lambda x, oracle: x - rates[0] * oracle.gradient(x))
    for rates[0] in (0.1, 0.2):
        with compilations() as events:
            x = ja.solve(SQUARES, method, steps=1).x
        assert_allclose(x, -rates[0] * g(np.zeros(6), ALL))
    assert events == []


def test_a_derivative_goes_through_an_algorithm_and_its_branch():
    def final(rate):
        def step(x, oracle):
            full, batch = (lambda: oracle.exact_gradient(x)), (lambda: oracle.gradient(x))
            return x - rate * oracle.cond(jax.random.bernoulli(oracle.key), full, batch)

        def run(number):
            return ja.simulate(SQUARES, stepping(step), noise=NOISE, steps=5, run=number)

        return jax.vmap(run)(jnp.arange(2)).values[:, -1].sum()

    slope = (final(0.05 + 1e-6) - final(0.05 - 1e-6)) / 2e-6
    assert jax.jit(jax.grad(final))(0.05) == pytest.approx(float(slope), rel=1e-6)


def test_a_loop_of_unknown_length_is_counted_for_each_run():
    def step(x, oracle):
        turns = jax.random.randint(oracle.key, (), 0, 4)
        return jax.lax.fori_loop(0, turns, lambda _, x: x + 1 + 0 * oracle.exact_value(x), x)

    data = observed(SQUARES, stepping(step), None, lambda x, _: {"turns": x[0]})
    assert_allclose(data.passes, data.turns)
    assert data.gradient_calls.max() == 0 < data.turns[:, -1].std()


def test_passes_of_a_users_oracle_are_unknown_unless_stated():
    def passes(**stated):
        noise = ja.noise.oracle(lambda key, x, *_: x, **stated)
        return float(ja.solve(SQUARES, descent(0.1), noise=noise, steps=8).passes)

    assert np.isnan(passes())
    assert passes(passes=0.25) == 2


def in_a_scan(x, oracle):
    return jax.lax.scan(lambda x, _: (x - oracle.gradient(x), None), x, length=2)[0]


@pytest.mark.parametrize(
    ("message", "method", "changes"),
    [
        ("structure and shape", stepping(lambda x, _: (x, x)), {}),
        ("structure and shape", stepping(lambda x, _: x[1:]), {}),
        ("answer", stepping(lambda x, _: x, answer=lambda x: x[1:]), {}),
        ("no attribute y", stepping(lambda x, _: x, answer=None), {}),
        ("0.0, not 0", stepping(lambda s, _: (s[0], 0.5), lambda x, _: (x, 0), lambda s: s[0]), {}),
        ("rows", stepping(lambda x, o: o.gradient(x, rows=0)), {"problem": ja.problems.cycle(3)}),
        ("in range", stepping(lambda x, o: o.gradient(x, rows=N)), {}),
        ("integer", stepping(lambda x, o: o.gradient(x, rows=0.5)), {}),
        ("not an array", stepping(lambda x, o: x + jnp.sum(o.sample()[0])), {"noise": NOISE}),
        ("write rows=", stepping(lambda x, o: o.gradient(x, ALL)), {"noise": NOISE}),
        ("takes indices", stepping(lambda x, o: o.gradient(x, rows=o.sample())), {"noise": NOISE}),
        ("inside scan", stepping(in_a_scan), {"noise": NOISE}),
        ("memory", published.storm(), {"noise": ja.noise.delayed(1)}),
        ("one point", stepping(lambda x, o: o.gradient(jnp.stack([x, x]))[0]), {}),
    ],
)
def test_mistakes_in_an_algorithm_are_named(message, method, changes):
    with pytest.raises((TypeError, ValueError), match=message):
        ja.solve(**{"problem": SQUARES, "method": method} | changes)


def test_what_shows_only_while_running_ends_the_run():
    stray = stepping(lambda x, oracle: x - 0.01 * oracle.gradient(x, rows=oracle.step))
    assert ja.solve(SQUARES, stray, steps=N - 1).status == ja.Status.MAX_STEPS
    assert "out of range" in ja.solve(SQUARES, stray, steps=N).message
    with pytest.warns(UserWarning, match="out of range"):
        assert (
            ja.sweep(SQUARES, {"": stray}, noise=None, steps=N).status.min() == ja.Status.DIVERGED
        )
    ball = ja.problems.least_squares(X, Y, geometry=ja.geometry.l2_ball(0.1))
    assert "outside" in ja.solve(ball, descent(0.1), steps=9).message
    assert ja.simulate(ball, descent(0.1), steps=9).status == ja.Status.DIVERGED


def test_optax_gets_the_value_of_its_own_batch():
    theirs = ja.from_optax(optax.polyak_sgd(np.inf))
    found = (ja.solve(SQUARES, m, noise=NOISE, steps=9).x for m in (theirs, published.polyak()))
    assert_allclose(*found, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20)),
        optax.contrib.sam(optax.sgd(0.05), optax.sgd(0.01), opaque_mode=True),
        optax.contrib.sophia(0.02, weight_decay=0),
        optax.contrib.momo(),
    ],
    ids=["value_fn", "grad_fn", "obj_fn", "value"],
)
@pytest.mark.filterwarnings("ignore:This optimizer holds a fixed random key")
def test_optimizers_that_ask_for_more_fit_every_row(optimizer):
    problem = ja.problems.least_squares(X, X.sum(1))
    solution = ja.solve(problem, ja.from_optax(optimizer), noise=ja.noise.minibatch(8), steps=3000)
    assert solution.value < 1e-3 * problem.value(problem.x0)


def test_a_hidden_iterate_keeps_to_the_set_and_per_example_gradients_are_refused():
    problem = ja.problems.least_squares(X, Y, geometry=ja.geometry.box(-0.2, 0.2))
    free = optax.contrib.schedule_free_sgd(0.1)
    method = ja.from_optax(free, answer=optax.contrib.schedule_free_eval_params)
    assert ja.solve(problem, method).value == pytest.approx(problem.optimal_value, rel=1e-3)
    with pytest.raises(ValueError, match=r"noise\.private"):
        ja.solve(problem, ja.from_optax(optax.contrib.dpsgd(0.1, 1.0, 1.0, 0)))
    with pytest.raises(ValueError, match=r"jaxagd\.algorithm"):
        ja.solve(problem, ja.from_optax(optax.lookahead(optax.sgd(0.1), 5, 0.5)))


def test_the_draws_of_one_step_are_independent():
    def step(state, oracle):
        return state[0], jnp.stack([oracle.gradient(state[0]) for _ in range(3)])

    method = ja.algorithm(lambda x, _: (x, jnp.stack([x] * 3)), step, answer=lambda s: s[0])
    run = ja.stepper(ja.Problem(jnp.sum, jnp.zeros(2000)), method, noise=ja.noise.gaussian(1.0))
    assert_allclose(np.cov(run.step(run.init())[0].own[1]), np.eye(3), atol=0.12)


def test_multisteps_passes_the_loss_on():
    """On |x|²/2 a Polyak step halves x, and every third step is taken."""
    problem = ja.Problem(lambda x: x @ x / 2, np.ones(2))
    method = ja.from_optax(optax.MultiSteps(optax.polyak_sgd(), 3))
    assert_allclose(ja.solve(problem, method, steps=9).x, 1 / 8)
