"""From a user's seed to the draws of each step, which depend on the run's key and the step alone.

Keys travel as their two Threefry words.
"""

import functools
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import checks, devices, tree
from jaxagd._core.node import Node, static
from jaxagd._core.threefry import threefry
from jaxagd._core.tree import PyTree, Scalar
from jaxagd.noise import Noise
from jaxagd.noise._random import as_key, fold_in
from jaxagd.problems._problem import Problem


def seed_words(seed: Any) -> Any:
    """The words of an integer seed, or of a JAX key of any generator, typed or raw."""
    if tree.is_key(seed):
        if seed.ndim:
            raise TypeError(f"seed must be one key, got {seed.shape}. Use vmap for several.")
        seed = jax.random.key_data(seed)
    if getattr(seed, "dtype", None) == np.uint32 and jnp.shape(seed) in ((1,), (2,), (4,)):
        return _two_words(seed)
    if not _is_integer(seed):
        raise TypeError(f"seed must be an integer or a JAX random key, got {seed!r}.")
    if tree.is_traced(seed):
        high = seed >> 32 if seed.dtype.itemsize == 8 else jnp.zeros_like(seed)
        return jnp.stack([high, seed]).astype(jnp.uint32)
    seed = jax.device_get(seed)
    if not 0 <= int(seed) < 2**64:
        raise ValueError(f"seed must be from 0 to 2**64 - 1, got {seed}.")
    return np.array(divmod(int(seed), 2**32), np.uint32)


def _two_words(data: Any) -> Any:
    if len(data) == 2:
        return data
    return data[-2:] if len(data) > 1 else jnp.concatenate([jnp.zeros_like(data), data])


def _is_integer(value: Any) -> bool:
    is_array = isinstance(value, np.ndarray | jax.Array) and value.ndim == 0
    return isinstance(value, numbers.Integral) or (
        is_array and jnp.issubdtype(value.dtype, jnp.integer)
    )


def run_words(words: Any, runs: Any) -> Any:
    """The words of each run's key, [run, 2]. On the host unless an argument is on a device."""
    on_host = isinstance(words, np.ndarray) and isinstance(runs, np.ndarray)
    stack = functools.partial(np.stack if on_host else jnp.stack, axis=-1)
    words = words if on_host else jnp.asarray(words)
    return stack(threefry(words[0], words[1], np.zeros(1, np.uint32), runs.astype(np.uint32)))


def words_of_run(seed: Any, run: Any) -> Any:
    if not tree.is_traced(run):
        run = np.asarray(checks.count("run", run, least=0))
    elif not _is_integer(run):
        raise TypeError(f"run must be one integer, got {run!r}.")
    words = seed_words(seed)
    if isinstance(words, np.ndarray) and isinstance(run, np.ndarray):
        return run_words(words, run[None])[0]
    return _words_on_device(*devices.beside_data((words, run)))


@jax.jit
def _words_on_device(words: Any, run: Any) -> Any:
    return run_words(words, run[None])[0]


# A step's first two gradients have the indices 2·step and 2·step + 1. Each other use has a stream
# of its own, numbered from the top.
_PROBES, _NOISE_STATE, _METHOD, _PROBLEM, _CALL_ORDER, _START, _THIRD_PHASE = range(7)
MOST_DRAWS = 10**6  # in a step
_STEP_KEYS = 2**20  # clear of the later phases


def _stream(key: Array, number: int) -> Array:
    return fold_in(key, jnp.uint32(2**32 - 1 - number))


def method_key(key: Array) -> Array:
    return _stream(key, _METHOD)


@jax.jit
def step_key(key: Array, step: Scalar) -> Array:
    """An algorithm's own."""
    return fold_in(_stream(key, _STEP_KEYS), step)


def noise_state_key(key: Array) -> Array:
    return _stream(key, _NOISE_STATE)


def problem_words(run_words: np.ndarray) -> np.ndarray:
    """The words of the key from which each run's own problem is drawn, [run, 2]."""
    counters = np.array([[0], [2**32 - 1 - _PROBLEM]], np.uint32)
    return np.stack(threefry(*run_words.T, *counters), axis=-1)


def start_key(key: Array) -> Array:
    """For the draws that judge the noise before the run."""
    return _stream(key, _START)


class Source(Node):
    """It leaves out the algorithm, so that algorithms can share a program that draws."""

    problem: Problem
    noise: Noise | None
    phases: int = static()
    drawn_ahead: int | None = static(default=None)  # of those. The step draws the rest itself.

    @jax.jit
    def draw(self, key: Array, step: Array) -> tuple:
        """A sample for each of the step's gradients."""
        samples, noise = self._independent(key, step), self.noise
        if noise is None or not noise.is_random:
            return samples
        shared, first_call = _stream(key, _CALL_ORDER), (jnp.asarray(step) - 1) * self.phases
        return tuple(
            noise.sample_in_call_order(sample, shared, first_call + phase, self.problem)
            for phase, sample in enumerate(samples)
        )

    def _independent(self, key: Array, step: Array) -> tuple:
        first_index = 2 * jnp.asarray(step).astype(jnp.uint32)
        if (count := self.drawn_ahead or self.phases) == 1:
            return (self.sample(key, first_index),)
        both = jax.vmap(self.sample, (None, 0))(key, first_index + jnp.arange(2, dtype=jnp.uint32))
        later = (self.sample(_stream(key, _THIRD_PHASE + i), step) for i in range(count - 2))
        return (*(jax.tree.map(lambda a, i=i: a[i], both) for i in range(2)), *later)

    def draw_stack(self, key: Array, step: Array | None, first: int, count: int) -> PyTree:
        """The samples of `draw` from a phase on, stacked. With no step, of `draw_before_start`."""
        noise, number = self.noise, jnp.asarray(0 if step is None else step).astype(jnp.uint32)

        def one(phase: Array) -> PyTree:
            own_key = fold_in(key, np.uint32(2**32 + 1 - _THIRD_PHASE) - phase)
            index = number
            if first < 2:
                words = jnp.where(phase < 2, *map(jax.random.key_data, (key, own_key)))
                own_key, index = as_key(words), jnp.where(phase < 2, 2 * number + phase, number)
            sample = self.sample(own_key, index)
            if step is None or noise is None or not noise.is_random:
                return sample
            call = (step - 1) * self.phases + phase.astype(jnp.int32)
            return noise.sample_in_call_order(sample, _stream(key, _CALL_ORDER), call, self.problem)

        return jax.vmap(one)(first + jnp.arange(count, dtype=jnp.uint32))

    def draw_block(self, key: Array, done: Array, length: int) -> tuple:
        """`draw` for the steps after the first `done`, stacked."""
        return jax.vmap(self.draw, (None, 0))(key, done + 1 + jnp.arange(length, dtype=jnp.int32))

    @functools.partial(jax.jit, static_argnums=2)
    def draw_before_start(self, key: Array, phase: int) -> PyTree:
        """As if at a step 0, but using up nothing of an epoch."""
        if phase < 2:
            return self.sample(key, phase)
        return self.sample(_stream(key, _THIRD_PHASE + phase - 2), 0)

    def draw_probe(self, key: Array, step: Array) -> PyTree:
        """The sample for a second gradient at the step's first point."""
        return self.sample(_stream(key, _PROBES), step)

    def sample(self, key: Array, index: Scalar) -> PyTree:
        if self.noise is None or not self.noise.is_random:
            return None
        return self.noise.draw(fold_in(key, index), self.problem)
