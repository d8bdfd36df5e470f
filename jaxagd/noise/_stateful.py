"""A user's own noise that remembers."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxagd._core import checks
from jaxagd._core.snapshot import Snapshot
from jaxagd._core.tree import PyTree, Scalar
from jaxagd.noise import _random
from jaxagd.noise._base import Noise, Objective


class Stateful(Noise):
    init: Snapshot
    step: Snapshot
    known_variance: Scalar | None

    def prepared_for_problem(self, problem: Objective) -> Noise:
        """Levels that only change a number in the functions share a program."""
        key, x, args = _random.key_type(), problem.x0, problem.args
        checks.signature("init", self.init.function(), "key", "x0", args=len(args))
        checks.signature("gradient", self.step.function(), "key", "state", "x", args=len(args))
        init = self.init.taken(key, x, *args, lifts_numbers=True)
        state = init.output_shapes()
        step = self.step.taken(key, state, x, *args, lifts_numbers=True)
        _check_result(step.output_shapes(), x, state)
        return dataclasses.replace(self, init=init, step=step)

    def draw(self, key: Array, problem: Objective) -> Array:
        return key

    def initial_noise_state(self, key: Array, problem: Objective) -> PyTree:
        return jax.tree.map(_strongly_typed, self.init(key, problem.x0, *problem.args))

    def gradient_with_noise_state(
        self, problem: Objective, x: PyTree, sample: Array, step: Array, state: PyTree
    ) -> tuple[PyTree, PyTree]:
        gradient, new = self.step(sample, state, x, *problem.args)
        new = jax.tree.map(lambda leaf, old: _strongly_typed(leaf, old.dtype), new, state)
        return checks.matches("gradient", gradient, x), new

    def variance(self, problem: Objective, step: Scalar = 1) -> Scalar | None:
        return self.known_variance


def _strongly_typed(leaf: Any, kind: Any = None) -> Array:
    leaf = jnp.asarray(leaf)
    is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return leaf if is_key else leaf.astype(kind or leaf.dtype)


def _check_result(result: Any, x: PyTree, state: PyTree) -> None:
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError("gradient must return a pair: (gradient, state).")
    checks.same_shapes("gradient", result[0], x)
    if checks.shapes(result[1]) != checks.shapes(state):
        raise ValueError(
            f"gradient must return a state like that of init, of shape {checks.shapes(state)}, "
            f"got {checks.shapes(result[1])}."
        )
    for old, new in zip(*map(jax.tree.leaves, (state, result[1])), strict=True):
        if jnp.issubdtype(new.dtype, jnp.floating) and not jnp.issubdtype(old.dtype, jnp.floating):
            raise TypeError(
                f"init gives a state of {old.dtype} where gradient gives {new.dtype}, which would "
                "be rounded. Start it from 0.0, not 0."
            )


def stateful(
    init: Callable[..., PyTree],
    gradient: Callable[..., tuple[PyTree, PyTree]],
    *,
    variance: Scalar | None = None,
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

    Rounding to whole numbers, with the error fed back into the next gradient:

    >>> def rounded(key, error, x):
    ...     wanted = x - 0.3 + error
    ...     return wanted.round(), wanted - wanted.round()
    >>> noise = stateful(lambda key, x0: jnp.zeros_like(x0), rounded)
    >>> problem = ja.Problem(lambda x: jnp.sum((x - 0.3) ** 2) / 2, jnp.zeros(1), smoothness=100)
    >>> round(float(ja.solve(problem, ja.gd(), noise=noise).x[0]), 1)
    0.3
    """
    known = None if variance is None else checks.non_negative("variance", variance)
    functions = (checks.function("init", init), checks.function("gradient", gradient))
    return Stateful(Snapshot.live(functions[0]), Snapshot.live(functions[1]), known)
