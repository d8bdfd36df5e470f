"""One step of a method on a problem under a noise model, which every driver shares."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import checks, tree
from jaxagd._core.branch import seldom, when
from jaxagd._core.node import Node, is_opaque, static
from jaxagd._core.tree import PyTree, Scalar
from jaxagd._methods.agnes import Agnes
from jaxagd._methods.anchored import AnchoredMomentum
from jaxagd._methods.auto import Auto
from jaxagd._methods.base import Method, OwnRate, Setting
from jaxagd._methods.deferred import resolved
from jaxagd._methods.variance import VarianceEstimate, is_probe
from jaxagd._run import step_size
from jaxagd._run.hindsight import Hindsight
from jaxagd._run.step_size import StepSize
from jaxagd.noise import Noise
from jaxagd.noise._additive import Multiplicative
from jaxagd.noise._oracles import fixed_for
from jaxagd.noise._random import fold_in
from jaxagd.noise._sampled import Anchor, VarianceReduced
from jaxagd.problems._linear import row_smoothness
from jaxagd.problems._problem import Problem, with_array_constants

# Probes take their randomness from a stream of their own.
_PROBE_STREAM = 2**32 - 1


class RunState(NamedTuple):
    method: Any
    step_size: StepSize | Hindsight | None  # None when the smoothness is given
    variance: VarianceEstimate | None  # None when no estimate is needed
    extra_calls: Array  # gradients beyond the method's own
    anchor: Anchor | None = None  # under variance reduction

    @property
    def extra_work(self) -> tuple[Array | None, Array | None]:
        """Gradients beyond the method's own, and further passes over the data. None means 0."""
        calls = self.extra_calls if self.step_size or self.variance else None
        return calls, self.anchor and self.anchor.count


class Source(Node):
    """The randomness of a run. It depends on the run's key and the step alone."""

    problem: Problem
    noise: Noise | None
    phases: int = static()

    def draw(self, key: Array, step: Array) -> tuple:
        """A sample for each of the step's gradients."""
        first_index = 2 * jnp.asarray(step).astype(jnp.uint32)
        if self.phases == 1:
            return (self.sample(key, first_index),)
        indices = first_index + jnp.arange(self.phases, dtype=jnp.uint32)
        both = jax.vmap(self.sample, (None, 0))(key, indices)
        return tuple(jax.tree.map(lambda a, i=i: a[i], both) for i in range(len(indices)))

    def draw_block(self, key: Array, done: Array, length: int) -> tuple:
        """`draw` for the steps after the first `done`, stacked."""
        return jax.vmap(self.draw, (None, 0))(key, done + 1 + jnp.arange(length, dtype=jnp.int32))

    def draw_probe(self, key: Array, step: Array) -> PyTree:
        """The sample for a second gradient at the step's first point."""
        return self.sample(fold_in(key, jnp.uint32(_PROBE_STREAM)), step)

    def sample(self, key: Array, index: Scalar) -> PyTree:
        if self.noise is None or not self.noise.is_random:
            return None
        return self.noise.draw(fold_in(key, index), self.problem)


class Runner(Node):
    problem: Problem
    method: Method
    noise: Noise | None  # None for exact gradients
    horizon: Any
    reversible: bool = static(default=False)  # whether the step needs a reverse derivative

    @functools.cached_property
    def rule(self) -> Method:
        return resolved(self.method, self.problem.value)

    @property
    def source(self) -> Source:
        return Source(self.problem, self.noise, self.rule.phases)

    @property
    def _smoothness(self) -> Scalar | None:
        return (
            self.problem.smoothness if self.noise is None else self.noise.smoothness(self.problem)
        )

    def _stated_variance(self, step: Scalar) -> Scalar | None:
        if self.noise is None:
            return 0.0
        return self.noise.variance(self.problem, step) if self.rule.trusts_variance else None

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

    def gradient(self, x: PyTree, sample: PyTree, step: Array) -> PyTree:
        if self.noise is None:
            return self.problem.gradient(x)
        return self.noise.gradient(self.problem, x, sample, step)

    def _gradient_before_start(self, key: Array) -> step_size.GradientFn:
        sample = self.source.sample(key, 0)
        return lambda x: self.gradient(x, sample, jnp.int32(1))

    def init(self, key: Array) -> RunState:
        x0, kind = self.problem.x0, tree.dtype(self.problem.x0)
        state = RunState(None, None, None, jnp.int32(0))
        if isinstance(self.noise, VarianceReduced):
            state = state._replace(anchor=Anchor(x0, self.problem.gradient(x0), jnp.int32(1)))
        if self._smoothness is None:
            gradient_at = self._gradient_before_start(key)
            kinds = (self.noise is None, self.noise is not None and isinstance(self.rule, Auto))
            size, calls = step_size.first(self.problem.geometry, gradient_at, x0, *kinds)
            calls = 0 if isinstance(self.rule, OwnRate) else calls
            state = state._replace(step_size=size, extra_calls=jnp.int32(calls))
        if self.rule.needs_variance and self._stated_variance(1) is None:
            state = state._replace(variance=VarianceEstimate.empty(kind))
        state = state._replace(method=self.rule.init(x0, self.setting(state, 1)))
        return tree.varying(state, self, key)

    def step(
        self, state: RunState, step: Array, samples: tuple, key: Array
    ) -> tuple[RunState, PyTree, PyTree]:
        """The state after a step (counted from 1), with its query point and gradient.

        `samples` may end with that of the probe, which is otherwise drawn when it is needed.
        """
        if not isinstance(self.noise, VarianceReduced):
            return self._step(state, step, samples, key)
        kept = (state.method, state.anchor)
        method, anchor = when(samples[0][1], lambda: self._anchored(state, step), kept)
        runner = dataclasses.replace(self, noise=dataclasses.replace(self.noise, anchor=anchor))
        return runner._step(state._replace(method=method, anchor=anchor), step, samples, key)

    def _anchored(self, state: RunState, step: Array) -> tuple[Any, Anchor]:
        assert state.anchor is not None
        method, y = state.method, state.method.y
        anchor = Anchor(y, self.problem.gradient(y), state.anchor.count + 1)
        if isinstance(self.rule, AnchoredMomentum):
            method = self.rule.anchored(method, anchor.gradient, self.setting(state, step))
        return method, anchor

    def _step(
        self, state: RunState, step: Array, samples: tuple, key: Array
    ) -> tuple[RunState, PyTree, PyTree]:
        x = self.rule.query(state.method, self.setting(state, step), 0)
        if isinstance(state.step_size, Hindsight):
            return self._step_in_hindsight(state, state.step_size, x, step)
        gradient = self.gradient(x, samples[0], step)
        # With a rate of the method's own, the step size serves only to judge the run.
        searches = state.step_size is not None and not isinstance(self.rule, OwnRate)
        if self.noise is not None and (state.variance or searches):
            size, variance, calls = (when if state.step_size else seldom)(
                is_probe(step),
                lambda: self._probe(state, x, gradient, samples, step, key),
                (state.step_size, state.variance, state.extra_calls),
            )
            state = state._replace(step_size=size, variance=variance, extra_calls=calls)
        setting = self.setting(state, step)
        if isinstance(self.rule, OwnRate):
            setting = setting._replace(step_size=jnp.ones_like(setting.step_size))

        def attempt(size: Array) -> tuple[Any, PyTree]:
            sized = setting._replace(step_size=size)
            new = self.rule.update(state.method, x, gradient, sized, 0)
            for phase in range(1, self.rule.phases):
                point = self.rule.query(new, sized, phase)
                later_gradient = self.gradient(point, samples[phase], step)
                new = self.rule.update(new, point, later_gradient, sized, phase)
            return new, new.y

        if self.noise is not None or not isinstance(state.step_size, StepSize) or not searches:
            return state._replace(method=attempt(setting.step_size)[0]), x, gradient
        size, new, verdicts, repeats = step_size.backtrack(
            state.step_size, self.problem, x, gradient, attempt, self.reversible
        )
        extra_calls = state.extra_calls + verdicts + repeats * (self.rule.phases - 1)
        return RunState(new, size, None, extra_calls), x, gradient

    def _step_in_hindsight(
        self, state: RunState, size: Hindsight, x: PyTree, step: Array
    ) -> tuple[RunState, PyTree, PyTree]:
        """If the move to x is refused, the method starts afresh at the query before it."""
        size, refused = size.reviewed(self.problem, x)
        setting = self.setting(state := state._replace(step_size=size), step)
        x, gradient = size.accepted.x, size.accepted.gradient
        method = tree.where(refused, self.rule.init(x, setting), state.method)
        return state._replace(method=self.rule.update(method, x, gradient, setting, 0)), x, gradient

    def _probe(
        self, state: RunState, x: PyTree, gradient: PyTree, samples: tuple, step: Array, key: Array
    ) -> tuple:
        size, variance, calls = state.step_size, state.variance, state.extra_calls
        assert not isinstance(size, Hindsight)
        geometry = self.problem.geometry
        if size and variance and isinstance(self.rule, Auto):
            size = step_size.raise_limit(size, geometry.squared_dual_norm(gradient), variance.value)
        if size:
            size = step_size.probe(
                size, geometry, lambda point: self.gradient(point, samples[0], step), x, gradient
            )
            calls += 1
        if variance:
            is_drawn = len(samples) > self.rule.phases
            fresh = samples[-1] if is_drawn else self.source.draw_probe(key, step)
            variance = variance.observe(geometry, gradient, self.gradient(x, fresh, step))
            calls += 1
        return size, variance, calls

    @property
    def has_nan(self) -> Array:
        """A traced number that is out of its range has become NaN, which a comparison can hide."""
        problem = self.problem
        numbers = (problem.geometry, problem.strong_convexity, self.method, self.noise)
        leaves = [leaf for leaf in jax.tree.leaves(numbers, is_opaque) if not is_opaque(leaf)]
        return functools.reduce(jnp.logical_or, (jnp.isnan(leaf).any() for leaf in leaves))

    def ceiling(self, first_step_size: Array, key: Array) -> Array:
        """A value that no stable run ends above.

        Exact runs do not climb. Under noise, AGD+ can climb by up to k² gradient steps' worth.
        """
        problem, x0 = self.problem, self.problem.x0
        stated = None if self.noise is None else self.noise.variance(problem)
        gradient_at = self._gradient_before_start(key) if stated is None else problem.gradient
        energy = problem.geometry.squared_dual_norm(gradient_at(x0))
        energy = energy if stated is None else energy + stated
        steps = jnp.asarray(self.horizon).astype(energy.dtype)
        climb = 10 if self.noise is None else 1000 * steps**2
        if stated is not None and self._smoothness is problem.smoothness:
            climb = jnp.where(stated == 0, 10, climb)
        start = problem.value(x0)
        return start + jnp.abs(start) / 100 + climb * first_step_size * energy


def prepare(problem: Problem, method: Method, noise: Noise | None, steps: int | None) -> Runner:
    """A runner for checked arguments, whose numbers all have the dtype of the problem."""
    method, noise = _matched(problem, method, fixed_for(noise, problem))
    method, noise = tree.cast_numbers((method, noise), tree.dtype(problem.x0))
    horizon = None if steps is None else np.int32(steps)
    return Runner(with_array_constants(problem), method, noise, horizon)


def _matched(problem: Problem, method: Method, noise: Noise | None) -> tuple[Method, Noise | None]:
    """The method and the noise model, each with what it can use of the other."""
    if isinstance(method, Agnes) and method.level is None:
        method = Agnes(noise.level if isinstance(noise, Multiplicative) else 0.0)
    if isinstance(noise, VarianceReduced):
        noise = dataclasses.replace(noise, row_smoothness=row_smoothness(problem))
        method = AnchoredMomentum(noise.chance(problem)) if isinstance(method, Auto) else method
    return (method.without_noise() if noise is None else method), noise


def checked_runner(
    problem: Problem, method: Method, noise: Noise | None, steps: int | None
) -> Runner:
    check_problem(problem)
    check_method("method", method, problem, steps)
    return prepare(problem, method, None if is_exact(noise, problem) else noise, steps)


def check_problem(problem: Problem) -> None:
    checks.instance("problem", problem, Problem, "jaxagd.Problem(fun, x0)")


def check_method(name: str, method: Method, problem: Problem, steps: int | None) -> None:
    checks.instance(name, method, Method, "jaxagd.agd_plus()")
    method.check(problem.geometry, problem.strong_convexity, steps)


def is_exact(noise: Noise | None, problem: Problem) -> bool:
    if noise is None:
        return True
    return checks.instance("noise", noise, Noise, "jaxagd.noise.gaussian(0.1)").is_exact(problem)
