"""The same sweeps as `jit(vmap(scan))` over optax and jaxopt. The levels share their noise."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
from peer_numpy import LEVELS


def _sweep(init, step, value, runs, record):
    def run(std, key, data):
        def advance(k, state):
            return step(state, std, jax.random.fold_in(key, k), data)

        def each_step(state, k):
            state = advance(k, state)
            return state, value(state[0], *data)

        def each_record(state, span):
            state = jax.lax.fori_loop(*span, advance, state)
            return state, value(state[0], *data)

        if len(record) == record[-1]:
            return jax.lax.scan(each_step, init(std, key, data), jnp.arange(len(record)))[1]
        spans = (np.array([0, *record[:-1]]), np.array(record))
        return jax.lax.scan(each_record, init(std, key, data), spans)[1]

    batched = jax.jit(jax.vmap(jax.vmap(run, (None, 0, None)), (0, None, None)))
    keys = jax.random.split(jax.random.key(0), runs)
    return lambda *data: batched(jnp.array(LEVELS), keys, data)


def optax_sweep(fun, project, x0, L, runs, record, optimizer=None):
    optimizer = optimizer or optax.sgd(1 / L, momentum=0.9, nesterov=True)

    def step(state, std, key, data):
        x, inner = state
        gradient = jax.grad(fun)(x, *data) + std * jax.random.normal(key, x.shape, x.dtype)
        updates, inner = optimizer.update(gradient, inner)
        return project(optax.apply_updates(x, updates)), inner

    return _sweep(lambda *_: (x0, optimizer.init(x0)), step, fun, runs, record)


def adam_grid(fun, x0, rates, runs, record):
    def at(rate):
        return optax_sweep(fun, lambda x: x, x0, None, runs, record, optax.adam(rate))()

    return functools.partial(jax.jit(jax.vmap(at)), jnp.asarray(rates, x0.dtype))


def jaxopt_sweep(fun, project, x0, L, runs, record):
    with warnings.catch_warnings(action="ignore"):  # It warns that it is no longer maintained.
        import jaxopt

    def tilted(x, std, key, data):
        return fun(x, *data) + std * jax.random.normal(key, x.shape, x.dtype) @ x

    solver = jaxopt.ProjectedGradient(tilted, lambda x, _: project(x), stepsize=1 / L)

    def step(state, *arguments):
        return tuple(solver.update(*state, None, *arguments))

    return _sweep(lambda *a: (x0, solver.init_state(x0, None, *a)), step, fun, runs, record)


def bare_products(lanes, steps):
    """The two matrix products of each logistic gradient, and nothing else."""

    @jax.jit
    def products(X, y):
        start = jnp.full((lanes, X.shape[1]), 1e-3, X.dtype)
        return jax.lax.fori_loop(0, steps, lambda _, W: W @ X.T @ X / (10 * len(X)), start)

    return products
