"""The randomness of a run. It depends on the run's key and the step alone."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core.node import Node, static
from jaxagd._core.tree import PyTree, Scalar
from jaxagd.noise import Noise
from jaxagd.noise._random import fold_in, threefry
from jaxagd.problems._problem import Problem

# A step's first two gradients have the indices 2·step and 2·step + 1. Each other use has a stream
# of its own, numbered from the top.
_PROBES, _NOISE_STATE, _METHOD, _PROBLEM, _CALL_ORDER, _START, _THIRD_PHASE = range(7)


def _stream(key: Array, number: int) -> Array:
    return fold_in(key, jnp.uint32(2**32 - 1 - number))


def method_key(key: Array) -> Array:
    return _stream(key, _METHOD)


def problem_words(run_words: np.ndarray) -> np.ndarray:
    """The words of the key from which each run's own problem is drawn, [run, 2]."""
    counters = np.array([[0], [2**32 - 1 - _PROBLEM]], np.uint32)
    return np.stack(threefry(run_words.T, *counters), axis=-1)


def start_key(key: Array) -> Array:
    """For the draws that judge the noise before the run."""
    return _stream(key, _START)


class Source(Node):
    problem: Problem
    noise: Noise | None
    phases: int = static()

    def initial_state(self, key: Array) -> PyTree:
        if self.noise is None:
            return None
        return self.noise.initial_noise_state(_stream(key, _NOISE_STATE), self.problem)

    def draw(self, key: Array, step: Array) -> tuple:
        """A sample for each of the step's gradients."""
        samples, noise = self._independent(key, step), self.noise
        if noise is None or not noise.is_random:
            return samples
        if type(noise).sample_in_call_order is Noise.sample_in_call_order:
            return samples  # A further key would only lengthen the trace.
        shared, first_call = _stream(key, _CALL_ORDER), (jnp.asarray(step) - 1) * self.phases
        return tuple(
            noise.sample_in_call_order(sample, shared, first_call + phase, self.problem)
            for phase, sample in enumerate(samples)
        )

    def _independent(self, key: Array, step: Array) -> tuple:
        first_index = 2 * jnp.asarray(step).astype(jnp.uint32)
        if self.phases == 1:
            return (self.sample(key, first_index),)
        both = jax.vmap(self.sample, (None, 0))(key, first_index + jnp.arange(2, dtype=jnp.uint32))
        later = (self.sample(_stream(key, _THIRD_PHASE + i), step) for i in range(self.phases - 2))
        return (*(jax.tree.map(lambda a, i=i: a[i], both) for i in range(2)), *later)

    def draw_block(self, key: Array, done: Array, length: int) -> tuple:
        """`draw` for the steps after the first `done`, stacked."""
        return jax.vmap(self.draw, (None, 0))(key, done + 1 + jnp.arange(length, dtype=jnp.int32))

    def draw_probe(self, key: Array, step: Array) -> PyTree:
        """The sample for a second gradient at the step's first point."""
        return self.sample(_stream(key, _PROBES), step)

    def sample(self, key: Array, index: Scalar) -> PyTree:
        if self.noise is None or not self.noise.is_random:
            return None
        return self.noise.draw(fold_in(key, index), self.problem)
