"""Stacks of samples, sampling with replacement, and noise that goes unused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ENGINES, regression, slow_except, stepping
from scipy import stats

import jaxagd as ja

X, Y = regression(0, rows=20, columns=3)
TABLE = ja.problems.least_squares(X, Y)
NOISES = {
    "exact": None,
    "gaussian": ja.noise.gaussian(0.5),
    "bias": ja.noise.bias(0.5),
    "independent": ja.noise.minibatch(4),
    "replacement": ja.noise.minibatch(4, "replacement"),
    "reshuffle": ja.noise.minibatch(3, "reshuffle"),
    "private": ja.noise.private(1.0, batch_size=30, sampling="replacement"),
}


def recorded(gradients, noise, problem=TABLE, **options):
    """The study of an algorithm that stays at the start, and keeps some gradients there."""

    def keep(x, oracle):
        return x, gradients(x, oracle)

    method = ja.algorithm(keep, lambda state, o: keep(state[0], o), answer=lambda state: state[0])
    experiment = ja.Experiment(problem, method, noise, steps=3)
    options = {"runs": 2, "observe": lambda state, _: {"g": state[1]}} | options
    return ja.study(lambda: experiment, {}, **options).data


def stack_of(count):
    return lambda x, oracle: jax.vmap(oracle.gradient, (None, 0))(x, oracle.sample(count))


@pytest.mark.parametrize("engine", slow_except(ENGINES, "fused"))
@pytest.mark.parametrize("name", slow_except(NOISES, "exact", "reshuffle"))
@pytest.mark.exhaustive
def test_a_stack_is_the_next_draws_in_turn_and_costs_as_much(name, engine):
    def in_turn(x, oracle):
        return jnp.stack([oracle.gradient(x) for _ in range(7)])

    def mixed(x, oracle):
        single = oracle.gradient(x)
        return jnp.vstack(
            [single, stack_of(3)(x, oracle), oracle.gradient(x), stack_of(2)(x, oracle)]
        )

    expected = recorded(in_turn, NOISES[name], engine=engine)
    assert expected.gradient_calls[0].values.tolist() == [14, 21, 28]
    for gradients in (stack_of(7), mixed):
        found = recorded(gradients, NOISES[name], engine=engine)
        for variable in ("g", "gradient_calls", "passes"):
            np.testing.assert_allclose(found[variable], expected[variable], 1e-5)


def test_many_workers_have_independent_noise():
    flat = ja.Problem(lambda x: 0 * x, 0.0)
    errors = recorded(stack_of(5000), ja.noise.gaussian(1.0), flat).g.values.reshape(6, -1)
    assert stats.kstest(errors.ravel(), "norm").pvalue > 0.01
    shifted = np.vstack([errors, np.roll(errors, 1, 1)])
    assert abs(np.corrcoef(shifted) - np.eye(12)).max() < 0.06


def test_a_stack_is_the_same_under_every_driver():
    method = stepping(lambda x, oracle: x - 0.1 * stack_of(4)(x, oracle).mean(0))
    noise = NOISES["independent"]

    def end(seed):
        return ja.solve(TABLE, method, noise=noise, steps=5, seed=seed).value

    study = ja.study(lambda: ja.Experiment(TABLE, method, noise, 5), {}, runs=1, seed=3)
    found = [end(3), jax.jit(end)(3), jax.vmap(end)(jnp.arange(4))[3]]
    np.testing.assert_allclose(found, float(study.final.value[0]))


@pytest.mark.parametrize(
    ("gradients", "message"),
    [
        (lambda x, o: jax.vmap(o.gradient)(jnp.stack([x, x])), r"oracle\.sample\(n\)"),
        (lambda x, o: o.gradient(x, o.sample(2)), "stack of samples"),
        (lambda x, o: o.sample(2)[0], "stack of samples"),
        (stack_of(0), "number of samples must be a whole number"),
        (stack_of(10**7), "number of samples must be a whole number"),
    ],
)
def test_misuse(gradients, message):
    with pytest.raises(ValueError, match=message):
        recorded(gradients, NOISES["gaussian"])


@pytest.mark.parametrize("batch", [2, 5, 8])
def test_the_count_of_a_row_in_a_batch_with_replacement_is_binomial(batch):
    """The gradient is the share of each row in the batch. Five rows are all the data."""
    shares = ja.Problem(lambda x, rows: jnp.mean(rows @ x), np.zeros(5), args=(np.eye(5),))
    data = recorded(stack_of(2000), ja.noise.minibatch(batch, "replacement"), shares)
    counts = np.rint(batch * data.g.values.reshape(-1, 5))
    for row in counts.T:
        found = [np.mean(row == count) for count in range(batch + 1)]
        np.testing.assert_allclose(found, stats.binom.pmf(range(batch + 1), batch, 0.2), atol=0.015)
    assert data.passes[0, 0] == pytest.approx(2 * 2000 * batch / 5)


def test_a_noise_model_that_is_never_used_gets_one_warning():
    def setup(rate, level):
        method = stepping(lambda x, oracle: x - rate * oracle.gradient(x, rows=0))
        return ja.Experiment(TABLE, method, ja.noise.gaussian(level), 2)

    with pytest.warns(UserWarning, match=r"never uses the noise.*level=1, rate=0.1") as seen:
        ja.study(setup, {"rate": [0.1, 0.2], "level": [0, 1]}, runs=1)
    assert [each.filename for each in seen] == [__file__]
    experiment = setup(0.1, 1)
    with pytest.warns(UserWarning, match="never uses the noise"):
        ja.solve(TABLE, experiment.method, noise=experiment.noise, steps=2)
