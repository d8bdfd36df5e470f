"""A program that uses what version 0.4 added. That version wrote the files named below."""

import functools
import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import optax
from released_parts import X, Y, advanced

import jaxagd as ja


def start(x, oracle):
    return x, oracle.exact_gradient(x)


def step(rate, state, oracle):
    mean = (state[1] + oracle.gradient(state[0])) / 2
    return state[0] - rate * mean, mean


def answer(state):
    return state[0]


def own(rate):
    return ja.algorithm(start, functools.partial(step, rate), answer=answer)


def setup(method, rate, steps=9):
    return ja.Experiment(
        ja.problems.least_squares(X, Y), method(rate), ja.noise.minibatch(4), steps
    )


def study(**options):
    methods = {"own": own, "SGD": lambda rate: ja.from_optax(optax.sgd(rate))}

    def observe(state, problem):
        return {"x": getattr(state, "y", state[0])}

    axes = {"method": methods, "rate": [0.1, 0.2]}
    return ja.study(setup, axes, observe=observe, **{"runs": 2} | options)


def training(**options):
    def with_auto(level):
        method = ja.from_optax(ja.optim.auto(), answer=ja.optim.eval_params)
        return ja.Experiment(ja.problems.least_squares(X, Y), method, ja.noise.gaussian(level), 30)

    return ja.study(with_auto, {"level": [0.1]}, runs=2, record=[], **options)


def stepped(method):
    one = setup(own, 0.1)
    run = ja.stepper(one.problem, method, noise=one.noise)
    state = advanced(run, run.init(seed=3))
    return pickle.dumps((run, state)), np.asarray(advanced(run, state).y)


if __name__ == "__main__":
    import fourth_release as this  # Pickles must not name `__main__`.

    jax.config.update("jax_enable_x64", True)
    stored = Path(sys.argv[1])
    result = this.study(checkpoint=stored / "checkpoint-v4")
    result.save(stored / "study-v1.nc")
    this.training(checkpoint=stored / "checkpoint-v4-training")
    objects = {
        "study": result,
        "experiment": this.setup(this.own, 0.1),
        "steppers": [this.stepped(method) for method in (this.own(0.1), ja.agd_plus(2))],
    }
    (stored / "parts-v0.4.pickle").write_bytes(pickle.dumps(objects))
