"""optax optimizers, tuned for each cell of the `auto` benchmark. Results are cached."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
from auto_problems import CASES, HORIZONS, cell_name, noise_families
from common import HERE

import jaxagd as ja

CACHE = HERE / "cache" / "auto_baselines.json"
BETA = 0.9
# Eight rates each. Those of the SGD variants are in units of 1/L.
RATES = {
    "nesterov": np.logspace(0, -3.5, 8),
    "adam": np.logspace(0, -4.9, 8),
    "schedule-free": np.logspace(1, -2.5, 8),
}


def _optimizer(name, rate, smoothness, steps):
    if name == "schedule-free":
        return optax.contrib.schedule_free_sgd(rate / smoothness, b1=BETA, weight_lr_power=0.0)

    def decay(count):
        return rate * (1 - count / steps)

    if name == "adam":
        return optax.adam(decay)
    return optax.sgd(lambda count: decay(count) / smoothness, momentum=BETA, nesterov=True)


@functools.partial(jax.jit, static_argnames="name")
def _final_values(name, problem, noise, keys, steps):
    """The objective at the end of each run, [rate, level, run]."""
    project, first = problem.geometry.project, jax.tree.map(lambda a: a[0], noise)

    def run(rate, noise, key):
        optimizer = _optimizer(name, rate, problem.smoothness, steps)

        def step(k, carry):
            x, state = carry
            gradient = noise.gradient(
                problem, x, first.draw(jax.random.fold_in(key, k), problem), k
            )
            updates, state = optimizer.update(gradient, state, x)
            if name != "schedule-free":
                return project(x + updates), state
            # Projecting the base sequence keeps its averages feasible too.
            z = project(state.z)
            return x + updates + (1 - BETA + BETA / k) * (z - state.z), state._replace(z=z)

        x, state = jax.lax.fori_loop(1, steps + 1, step, (problem.x0, optimizer.init(problem.x0)))
        if name == "schedule-free":
            x = project(optax.contrib.schedule_free_eval_params(state, x))
        return problem.value(x)

    levels = max(map(len, jax.tree.leaves(noise)), default=1)
    over_levels = jax.vmap(jax.vmap(run, (None, None, 0)), (None, 0, None), axis_size=levels)
    return jax.vmap(over_levels, (0, None, None))(RATES[name], noise, keys)


def _tune(case: str, problem: ja.Problem) -> dict[str, dict]:
    best = {}
    keys = jax.random.split(jax.random.key(0), CASES[case].runs)
    for family, levels in noise_families(problem):
        noise = jax.tree.map(lambda *leaves: jnp.array(leaves), *map(family, levels))
        for steps, name in ((steps, name) for steps in HORIZONS for name in RATES):
            gaps = (
                np.asarray(_final_values(name, problem, noise, keys, steps)) - problem.optimal_value
            )
            medians = np.median(np.where(np.isfinite(gaps), gaps, np.inf), axis=-1)
            for level, by_rate in zip(levels, medians.T, strict=True):
                cell = cell_name(case, family, level, steps)
                if cell not in best or by_rate.min() < best[cell]["gap"]:
                    rate = RATES[name][by_rate.argmin()]
                    best[cell] = {"gap": by_rate.min(), "optimizer": name, "rate": rate}
    return best


def tuned() -> dict[str, dict]:
    """For each cell, the best median gap over all optimizers and rates, and what reached it."""
    done = json.loads(CACHE.read_text()) if CACHE.exists() else {}
    for case in [case for case in CASES if case not in done]:
        done[case] = _tune(case, CASES[case].build())
        CACHE.parent.mkdir(exist_ok=True)
        CACHE.write_text(json.dumps(done, indent=1))
    return {cell: best for cells in done.values() for cell, best in cells.items()}
