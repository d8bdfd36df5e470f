"""One step of a method on a problem under a noise model, shared by `solve` and `sweep`."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import checks, tree
from jaxagd._core.node import Node
from jaxagd._core.tree import PyTree, Scalar
from jaxagd._drivers import step_size
from jaxagd._drivers.branch import when
from jaxagd._drivers.step_size import StepSize
from jaxagd._methods.base import Method, Setting
from jaxagd._methods.variance import VarianceEstimate, is_probe
from jaxagd.noise import Noise
from jaxagd.noise._random import fold_in, threefry
from jaxagd.problems._problem import Problem

# Probes take their randomness from a stream of their own.
_PROBE_STREAM = 2**32 - 1


class RunState(NamedTuple):
    method: Any
    step_size: StepSize | None  # None when the smoothness is given
    variance: VarianceEstimate | None  # None when no estimate is needed
    extra_calls: Array  # gradients beyond the method's own


class Runner(Node):
    problem: Problem
    method: Method
    noise: Noise | None  # None for exact gradients
    horizon: Any

    @property
    def _smoothness(self) -> Scalar | None:
        return (
            self.problem.smoothness if self.noise is None else self.noise.smoothness(self.problem)
        )

    def _stated_variance(self, step: Scalar) -> Scalar | None:
        if self.noise is None:
            return 0.0
        return self.noise.variance(self.problem, step) if self.method.trusts_variance else None

    def setting(self, state: RunState, step: Scalar) -> Setting:
        size = state.step_size.value if state.step_size else 1 / jnp.asarray(self._smoothness)
        return Setting(
            geometry=self.problem.geometry,
            step_size=size,
            strong_convexity=self.problem.strong_convexity,
            variance=state.variance.value if state.variance else self._stated_variance(step),
            variance_decay=None if self.noise is None else self.noise.variance_decay(),
            horizon=self.horizon,
        )

    def draw(self, key: Array, step: Array) -> tuple:
        """The randomness of a step's gradients. It depends on the run's key and the step alone."""
        first_index = 2 * jnp.asarray(step).astype(jnp.uint32)
        if self.method.phases == 1:
            return (self._draw(key, first_index),)
        indices = first_index + jnp.arange(self.method.phases, dtype=jnp.uint32)
        both = jax.vmap(self._draw, (None, 0))(key, indices)
        return tuple(jax.tree.map(lambda a, i=i: a[i], both) for i in range(len(indices)))

    def _draw(self, key: Array, index: Scalar) -> PyTree:
        if self.noise is None or not self.noise.is_random:
            return None
        return self.noise.draw(fold_in(key, index), self.problem)

    def gradient(self, x: PyTree, sample: PyTree, step: Array) -> PyTree:
        if self.noise is None:
            return self.problem.gradient(x)
        return self.noise.gradient(self.problem, x, sample, step)

    def _gradient_before_start(self, key: Array) -> step_size.GradientFn:
        sample = self._draw(key, 0)
        return lambda x: self.gradient(x, sample, jnp.int32(1))

    def init(self, key: Array) -> RunState:
        x0, kind = self.problem.x0, tree.dtype(self.problem.x0)
        state = RunState(None, None, None, jnp.int32(0))
        if self._smoothness is None:
            gradient_at = self._gradient_before_start(key)
            size, calls = step_size.first(
                self.problem.geometry, gradient_at, x0, self.noise is None
            )
            state = state._replace(step_size=size, extra_calls=jnp.int32(calls))
        if self.method.needs_variance and self._stated_variance(1) is None:
            state = state._replace(variance=VarianceEstimate.empty(kind))
        return state._replace(method=self.method.init(x0, self.setting(state, 1)))

    def step(
        self, state: RunState, step: Array, samples: tuple, key: Array
    ) -> tuple[RunState, PyTree, PyTree]:
        """The state after a step (counted from 1), with its query point and gradient."""
        x = self.method.query(state.method, self.setting(state, step), 0)
        gradient = self.gradient(x, samples[0], step)
        if self.noise is not None and (state.variance or state.step_size):
            probed = when(
                is_probe(step),
                lambda: self._probe(state, x, gradient, samples[0], step, key),
                (state.step_size, state.variance, state.extra_calls),
            )
            state = RunState(state.method, *probed)
        setting = self.setting(state, step)

        def attempt(size: Array) -> tuple[Any, PyTree]:
            sized = setting._replace(step_size=size)
            new = self.method.update(state.method, x, gradient, sized, 0)
            for phase in range(1, self.method.phases):
                point = self.method.query(new, sized, phase)
                later_gradient = self.gradient(point, samples[phase], step)
                new = self.method.update(new, point, later_gradient, sized, phase)
            return new, new.y

        if self.noise is not None or state.step_size is None:
            return state._replace(method=attempt(setting.step_size)[0]), x, gradient
        size, new, verdicts, repeats = step_size.backtrack(
            state.step_size, self.problem, x, gradient, attempt
        )
        extra_calls = state.extra_calls + verdicts + repeats * (self.method.phases - 1)
        return RunState(new, size, None, extra_calls), x, gradient

    def _probe(
        self, state: RunState, x: PyTree, gradient: PyTree, sample: PyTree, step: Array, key: Array
    ) -> tuple:
        _, size, variance, calls = state
        geometry = self.problem.geometry
        if size:
            size = step_size.probe(
                size, geometry, lambda point: self.gradient(point, sample, step), x, gradient
            )
            calls += 1
        if variance:
            fresh = self._draw(fold_in(key, jnp.uint32(_PROBE_STREAM)), step)
            variance = variance.observe(geometry, gradient, self.gradient(x, fresh, step))
            calls += 1
        return size, variance, calls

    def ceiling(self, state: RunState, key: Array) -> Array:
        """A value that no stable run ends above, from the state before the first step.

        Exact runs do not climb. Under noise, AGD+ can climb by up to k² gradient steps' worth.
        """
        problem, x0 = self.problem, self.problem.x0
        stated = None if self.noise is None else self.noise.variance(problem)
        gradient_at = self._gradient_before_start(key) if stated is None else problem.gradient
        energy = problem.geometry.squared_dual_norm(gradient_at(x0))
        energy = energy if stated is None else energy + stated
        steps = jnp.asarray(self.horizon).astype(energy.dtype)
        climb = 10 if self.noise is None else 1000 * steps**2
        start = problem.value(x0)
        return start + jnp.abs(start) / 100 + climb * self.setting(state, 1).step_size * energy


def prepare(problem: Problem, method: Method, noise: Noise | None, steps: int) -> Runner:
    """A runner for checked arguments, whose numbers all have the dtype of the problem."""
    if noise is None:
        method = method.without_noise()
    method, noise = tree.cast_numbers((method, noise), tree.dtype(problem.x0))
    return Runner(problem._for_drivers(), method, noise, np.int32(steps))


def check_problem(problem: Problem) -> None:
    checks.instance("problem", problem, Problem, "jaxagd.Problem(fun, x0)")


def check_method(name: str, method: Method, problem: Problem, steps: int) -> None:
    checks.instance(name, method, Method, "jaxagd.agd_plus()")
    method.check(problem.geometry, problem.strong_convexity, steps)


def is_exact(noise: Noise | None, problem: Problem) -> bool:
    if noise is None:
        return True
    return checks.instance("noise", noise, Noise, "jaxagd.noise.gaussian(0.1)").is_exact(problem)


def key_words(seed: Any) -> Any:
    """The two words of the Threefry key of an integer seed or a JAX key."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)[..., -2:]
    if jnp.shape(seed) == (2,) and getattr(seed, "dtype", None) == np.uint32:
        return seed
    is_array = isinstance(seed, np.ndarray | jax.Array) and jnp.issubdtype(seed.dtype, jnp.integer)
    if not (isinstance(seed, numbers.Integral) or (is_array and seed.ndim == 0)):
        raise TypeError(f"seed must be an integer or a JAX random key, got {seed!r}.")
    if checks.is_traced(seed):
        high = seed >> 32 if seed.dtype.itemsize == 8 else jnp.zeros_like(seed)
        return jnp.stack([high, seed]).astype(jnp.uint32)
    if not 0 <= int(seed) < 2**64:
        raise ValueError(f"seed must be from 0 to 2**64 - 1, got {seed}.")
    return np.array(divmod(int(seed), 2**32), np.uint32)


def run_key_words(words: Any, runs: np.ndarray) -> Any:
    """The words of each run's key, [run, 2]. On the host unless the seed is on a device."""
    xp = np if isinstance(words, np.ndarray) else jnp
    return xp.stack(threefry(words, np.zeros(1, np.uint32), runs.astype(np.uint32)), axis=-1)
