"""A program that uses what version 0.5 added. That version wrote the files named below."""

import sys
from pathlib import Path

import jax
import optax
from released_parts import X, Y

import jaxagd as ja


def setup(batch, rate):
    return ja.Experiment(
        ja.problems.least_squares(X, Y),
        ja.from_optax(optax.sgd(rate)),
        ja.noise.minibatch(batch, "replacement"),
        steps=9,
        stop=lambda state, cost: cost.gradient_calls * rate >= 0.95,
    )


def study(rates=(0.1, 0.2), **options):
    axes = {"batch": [2, 4], "rate": list(rates)}
    return ja.study(setup, axes, vectorize="rate", **{"runs": 2} | options)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    stored = Path(sys.argv[1])
    study(checkpoint=stored / "checkpoint-v4-vectorized").save(stored / "study-v1-stopped.nc")
