"""Noise models built from users' functions."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxagd._core import checks, tree
from jaxagd._core.node import static
from jaxagd._core.tracing.snapshot import HoldsFunctions, Snapshot
from jaxagd._core.tree import PyTree, Scalar
from jaxagd.noise import _random
from jaxagd.noise._base import Facts, Noise, Objective


class _FromFunctions(Noise):
    """They get the data themselves, so only their author knows which rows they touch."""

    def draw(self, key: Array, problem: Objective) -> Array:
        return key

    def facts_for(self: Any, problem: Objective, step: Scalar = 1) -> Facts:
        passes = math.nan if self.passes is None else self.passes
        return Facts(problem.smoothness, self.known_variance, passes=passes)


class Oracle(HoldsFunctions, _FromFunctions):
    fn: Snapshot
    known_variance: Scalar | None
    passes: float | None = static(default=None)

    def gradient(self, problem: Objective, x: PyTree, sample: Array, step: Array) -> PyTree:
        return checks.matches("The oracle fn", self.fn(sample, x, *problem.args), x)

    def prepared_for_problem(self, problem: Objective) -> Noise:
        checks.signature("The oracle fn", self.fn.function(), "key", "x", args=len(problem.args))
        return self.traced_on(fn=(_random.key_type(), problem.x0, *problem.args))


class Stateful(_FromFunctions):
    init: Snapshot
    step: Snapshot
    known_variance: Scalar | None
    passes: float | None = static(default=None)

    def prepared_for_problem(self, problem: Objective) -> Noise:
        """Levels that only change a number in the functions share a program."""
        key, x, args = _random.key_type(), problem.x0, problem.args
        checks.signature("init", self.init.function(), "key", "x0", args=len(args))
        checks.signature("gradient", self.step.function(), "key", "state", "x", args=len(args))
        model = dataclasses.replace(self, init=self.init.traced(key, x, *args, lifts_numbers=True))
        state = jax.eval_shape(Stateful.initial_noise_state, model, key, problem)
        step = self.step.traced(key, state, x, *args, lifts_numbers=True)
        if not isinstance(result := step.output_shapes(), tuple | list) or len(result) != 2:
            raise TypeError("gradient must return a pair: (gradient, state).")
        return dataclasses.replace(model, step=step)

    def initial_noise_state(self, key: Array, problem: Objective) -> PyTree:
        return checks.first_state(self.init(key, problem.x0, *problem.args), tree.dtype(problem.x0))

    def gradient_with_noise_state(
        self, problem: Objective, x: PyTree, sample: Array, step: Array, state: PyTree
    ) -> tuple[PyTree, PyTree]:
        gradient, new = self.step(sample, state, x, *problem.args)
        return checks.matches("gradient", gradient, x), checks.next_state("gradient", new, state)


def _stated(variance: Scalar | None, passes: float | None) -> tuple:
    if tree.is_traced(passes):
        raise TypeError("passes must be a Python number, not a traced value.")
    given = {"variance": variance, "passes": passes}.items()
    return tuple(
        None if value is None else checks.non_negative(name, value) for name, value in given
    )


def oracle(
    fn: Callable[..., PyTree], variance: Scalar | None = None, *, passes: float | None = None
) -> Noise:
    """Your own noisy gradient.

    Args:
        fn: `fn(key, x, *args)` returns the gradient; the same key must give the same randomness.
        variance: E‖η‖², if you know it.
        passes: The rows that one call touches, as a share of the data. Without it, a run's passes
            are unknown, and are reported as NaN.

    >>> noisy = oracle(lambda key, x: x + 0.1 * jax.random.normal(key, x.shape))
    >>> problem = ja.Problem(lambda x: x @ x / 2, jnp.ones(3), smoothness=1)
    >>> bool(ja.solve(problem, noise=noisy).value < 1e-3)
    True
    """
    return Oracle(Snapshot.live(checks.function("fn", fn)), *_stated(variance, passes))


def stateful(
    init: Callable[..., PyTree],
    gradient: Callable[..., tuple[PyTree, PyTree]],
    *,
    variance: Scalar | None = None,
    passes: float | None = None,
) -> Noise:
    """Your own noisy gradient, with a state that each run carries from one call to the next.

    Checkpoints keep the state. A probe of the variance or of L calls `gradient` too, and its state
    is discarded.

    Args:
        init: `init(key, x0, *args)` returns the first state, any pytree of arrays. `args` are the
            problem's.
        gradient: `gradient(key, state, x, *args)` returns `(gradient, state)`. Each call has a
            new key.
        variance: E‖η‖², if you know it.
        passes: The rows that one call touches, as a share of the data. Without it, a run's passes
            are unknown, and are reported as NaN.

    Rounding to whole numbers, with the error fed back into the next gradient:

    >>> def rounded(key, error, x):
    ...     wanted = x - 0.3 + error
    ...     return wanted.round(), wanted - wanted.round()
    >>> noise = stateful(lambda key, x0: jnp.zeros_like(x0), rounded)
    >>> problem = ja.Problem(lambda x: jnp.sum((x - 0.3) ** 2) / 2, jnp.zeros(1), smoothness=100)
    >>> round(float(ja.solve(problem, ja.gd(), noise=noise).x[0]), 1)
    0.3
    """
    functions = (checks.function("init", init), checks.function("gradient", gradient))
    return Stateful(
        Snapshot.live(functions[0]), Snapshot.live(functions[1]), *_stated(variance, passes)
    )
