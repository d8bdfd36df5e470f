"""What a step is charged, wherever in JAX it calls the oracle. The counts are by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ENGINES, stepping
from jax import lax

import jaxagd as ja

PROBLEM = ja.Problem(lambda x: jnp.sum(jnp.arange(1, 6) * x**4) / 40, np.ones(5))


def repeated(times, product, v):
    return lax.fori_loop(0, times, lambda _, v: v - product(v) / 9, v)


def hessian_product(function, x):
    return lambda v: jax.jvp(function, (x,), (v,))[1]


def pullback(function, x):
    pull = jax.vjp(function, x)[1]
    return lambda v: pull(v)[0]


def shared_helper(x, o):
    def descend(z, _):
        return z - o.exact_gradient(z) / 9, None

    def taking(turns):
        return lambda: lax.scan(descend, x, length=turns)[0]

    return o.cond(o.step == 0, taking(4), taking(3)) + taking(2)()


def branch_for_each(x, o):
    def member(flag):
        return o.cond(flag, lambda: repeated(3, o.exact_gradient, x), lambda: o.exact_gradient(x))

    return jax.vmap(member)(jnp.arange(4) < o.step).mean(0)


COUNTED = {
    "products in a loop": (lambda x, o: repeated(10, hessian_product(o.exact_gradient, x), x), 10),
    "linearize": (lambda x, o: repeated(10, jax.linearize(o.exact_gradient, x)[1], x), 11),
    "vjp": (lambda x, o: repeated(10, pullback(o.exact_gradient, x), x), 11),
    "linearize under jit": (
        lambda x, o: repeated(10, jax.linearize(jax.jit(o.exact_gradient), x)[1], x),
        11,
    ),
    "jacfwd": (lambda x, o: jax.jacfwd(o.exact_gradient)(x) @ x, 5),
    "grad of a value": (lambda x, o: jax.grad(o.exact_value)(x), 1),
    "hessian of a value": (lambda x, o: jax.hessian(o.exact_value)(x) @ x, 5),
    "a product in a branch": (
        lambda x, o: o.cond(o.step > 0, lambda: hessian_product(o.exact_gradient, x)(x), lambda: x),
        1,
    ),
    "a helper that both branches use": (shared_helper, 3 + 2),
    "a branch under vmap": (branch_for_each, 3 + 1 + 1 + 1),
}


def implicit_step(x, o):
    def search(residual, z):
        return repeated(10, residual, z)

    return lax.custom_root(lambda z: z - x + o.exact_gradient(z), x, search, lambda g, y: y)


def linear_solve(x, o):
    product = hessian_product(o.exact_gradient, x)
    return lax.custom_linear_solve(product, x, lambda f, b: repeated(10, f, b), symmetric=True)


# JAX keeps these loops where they may not be read.
COUNTED_OR_UNKNOWN = {
    "custom_root": (implicit_step, 10),
    "custom_linear_solve": (linear_solve, 10),
    "linearize of grad": (
        lambda x, o: repeated(10, jax.linearize(jax.grad(o.exact_value), x)[1], x),
        11,
    ),
    "cg": (
        lambda x, o: jax.scipy.sparse.linalg.cg(hessian_product(o.exact_gradient, x), x)[0],
        1 + 5,
    ),
}


def costs(step):
    run = ja.stepper(PROBLEM, stepping(step))
    state = run.step(run.init())[0]
    return float(state.gradient_calls), float(state.passes)


@pytest.mark.parametrize("name", COUNTED)
def test_calls_are_counted(name):
    step, calls = COUNTED[name]
    assert costs(step) == (calls, calls)


@pytest.mark.parametrize("name", COUNTED_OR_UNKNOWN)
def test_calls_that_cannot_be_read_are_not_free(name):
    step, calls = COUNTED_OR_UNKNOWN[name]
    assert costs(step) == (calls, calls) or np.isnan(costs(step)).all()


def test_products_under_a_sample_are_charged_its_rows():
    def step(x, oracle):
        sample = oracle.sample()
        return repeated(3, jax.linearize(lambda z: oracle.gradient(z, sample), x)[1], x)

    problem = ja.problems.least_squares(np.eye(8, 2), np.ones(8))
    solution = ja.solve(problem, stepping(step), noise=ja.noise.minibatch(2), steps=5)
    assert (solution.gradient_calls, solution.passes) == (5 * 4, 5 * 4 / 4)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_a_study_counts_as_one_run_does(engine):
    steps = {name: COUNTED[name][0] for name in ("linearize", "a branch under vmap")}
    steps["cg"] = COUNTED_OR_UNKNOWN["cg"][0]

    def setup(rule):
        return ja.Experiment(PROBLEM, stepping(rule), steps=1)

    final = ja.study(setup, {"rule": steps}, runs=2, engine=engine).final
    np.testing.assert_array_equal(final.gradient_calls.T, [[11, 6, np.nan]] * 2)
