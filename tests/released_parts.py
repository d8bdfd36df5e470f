"""Every kind of part, in pickles and checkpoints. Version 0.2.0 wrote `stored/*parts*`.

Version 0.1 wrote `stored/parts-v0.1.pickle`, from the parts that it had.
"""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from released_program import distance

import jaxagd as ja

_RNG = np.random.default_rng(0)
X, Y = _RNG.normal(size=(24, 4)), _RNG.normal(size=24)
WEIGHTS = _RNG.uniform(size=24)


def mean_square(w, X, y):
    return jnp.mean((X @ w - y) ** 2)


def positive_part(x):
    return jnp.maximum(x, 0)


def first_parts():
    ball = ja.geometry.l1_ball(0.2)
    own = ja.Problem(distance, jnp.zeros(4), geometry=ja.geometry.from_projection(positive_part))
    return [
        (ja.problems.cycle(4), ja.agd_plus(2), ja.noise.gaussian(0.5)),
        (ja.problems.least_squares(X, Y, geometry=ball), ja.axgd(1), ja.noise.minibatch(4)),
        (ja.problems.logistic(X, Y > 0, ridge=0.1), ja.to_agd_plus(), ja.noise.private(0.5)),
        (own, ja.agd(1), ja.noise.heavy_tailed(0.1)),
    ]


def second_parts():
    sparse = scipy.sparse.csr_matrix(X * (X > 0))
    huber = ja.problems.huber(X, Y, delta=0.3, sample_weight=WEIGHTS)
    return [
        *first_parts(),
        (huber, ja.auto(), ja.noise.variance_reduced(4)),
        (ja.problems.logistic(sparse, Y > 0, ridge=0.1), None, None),
        (ja.problems.multinomial(X, Y.round() % 3, ridge=0.1), None, None),
        (ja.problems.least_squares(X, Y), ja.agnes(), ja.noise.multiplicative(0.5)),
    ]


def answer(problem, method, noise):
    return np.asarray(ja.solve(problem, method, noise=noise, steps=30, seed=3).x)


def stepper():
    problem = ja.Problem(mean_square, jnp.zeros(4), args=(X, Y))
    return ja.stepper(problem, ja.agd_plus(1), noise=ja.noise.variance_reduced(4))


def advanced(run, state):
    return jax.lax.scan(run.step, state, length=9)[0]


def sweeps():
    """For each checkpoint, the arguments of its sweep."""
    sgd = ja.grid(lambda rate: ja.from_optax(optax.sgd(rate)), rate=[0.01, 0.1])
    family = {"GD": ja.gd(), "AGD": ja.agd(2), "TO": ja.to_agd_plus()}
    sparse = scipy.sparse.csr_matrix(X * (X > 0))
    return {
        "huber": {
            "problem": ja.problems.huber(X, Y, delta=0.3, sample_weight=WEIGHTS),
            "methods": {"auto": ja.auto(), "SGD": ja.from_optax(optax.sgd(0.1))},
            "noise": ja.noise.variance_reduced,
            "noise_levels": [4],
        },
        "sparse": {
            "problem": ja.problems.logistic(sparse, Y > 0, geometry=ja.geometry.l1_penalty(0.01)),
            "methods": {"SGD": sgd},
            "noise": ja.noise.minibatch,
            "noise_levels": [4],
        },
        "squares": {
            "problem": ja.problems.least_squares(X, Y),
            "methods": family,
            "noise": ja.noise.private,
            "noise_levels": [2.0],
        },
        "adaptive": {
            "problem": ja.Problem(mean_square, jnp.zeros(4), args=(X, Y)),
            "methods": {"adaptive": ja.adaptive(), "GD": ja.gd()},
            "noise_levels": [0.1],
        },
    }


def sweep(name, **options):
    return ja.sweep(**sweeps()[name] | {"runs": 2, "steps": 20, "record": [5]} | options)


def _write_interrupted(directory):
    """A checkpoint that holds a chunk which was stopped after half of its steps."""
    from jaxagd._sweep import job, plan, unfinished

    unfinished.SECONDS_BETWEEN_SAVES, plan._LONGEST_BLOCK, span = 0, 10, job.Job._span
    job.Job._span = lambda self, done: sys.exit() if done else span(self, done)
    sweep("huber", checkpoint=directory, runs=1)


if __name__ == "__main__":
    import released_parts as this  # Pickles must not name `__main__`.

    jax.config.update("jax_enable_x64", True)
    stored, is_first = Path(sys.argv[1]), ja.__version__.startswith("0.1")
    parts = this.first_parts() if is_first else this.second_parts()
    objects = {"parts": [pickle.dumps(triple) for triple in parts]}
    objects["answers"] = [answer(*triple) for triple in parts]
    if not is_first:
        run = this.stepper()
        state = advanced(run, run.init())
        objects["stepper"] = pickle.dumps((run, state)), np.asarray(advanced(run, state).y)
        objects["sweeps"] = {
            name: sweep(name, checkpoint=stored / "checkpoint-v2-parts" / name) for name in sweeps()
        }
    (stored / f"parts-v{ja.__version__[:3]}.pickle").write_bytes(pickle.dumps(objects))
    if not is_first:
        _write_interrupted(stored / "checkpoint-v2-parts" / "interrupted")
