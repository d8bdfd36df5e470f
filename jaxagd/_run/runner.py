"""One step of a run, which every driver shares. It knows its five parts by their interfaces."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxagd._core import tree
from jaxagd._core.branch import when, when_on_cpu
from jaxagd._core.node import Node, static
from jaxagd._core.tree import PyTree, Scalar
from jaxagd._methods.base import Method, Setting
from jaxagd._methods.variance import VarianceEstimate, is_probe
from jaxagd._run.line_search import LineSearch
from jaxagd._run.oscillation import Oscillation
from jaxagd._run.power_iteration import PowerIteration
from jaxagd._run.source import Source, method_key
from jaxagd._run.step_size import Fixed, GradientFn, StepSizeRule, Trial
from jaxagd.noise._base import Noise, objective_of
from jaxagd.problems._problem import Problem


class RunState(NamedTuple):
    method: Any
    step_size: Any
    variance: VarianceEstimate | None  # None when no estimate is needed
    extra_calls: Array  # gradients beyond the method's own
    noise: Any = None


class ExtraWork(NamedTuple):
    """What a run has done beyond one gradient for each phase of each step. None means 0."""

    probes: Array | None  # with the gradients of our line search
    evaluations: Array | None  # of the whole objective, by the method itself
    passes: Array | None  # over the data, by the noise model


class Runner(Node):
    problem: Problem
    method: Method
    noise: Noise | None  # None for exact gradients
    horizon: Any
    reversible: bool = static(default=False)  # whether the step needs a reverse derivative
    # The rule for an unknown smoothness, where a driver has a better one than the usual.
    search: StepSizeRule | None = static(default=None)

    def init(self, key: Array, x0: PyTree = None) -> RunState:
        x0 = self.problem.x0 if x0 is None else x0
        size, calls = self.step_size_rule.init(self.problem, x0, self.gradient_before_start(key))
        variance = VarianceEstimate.empty(tree.dtype(x0)) if self.estimates_variance else None
        state = RunState(None, size, variance, jnp.int32(calls), self.source.initial_state(key))
        state = state._replace(method=self.method_of_run(key).init(x0, self.setting(state, 1)))
        return tree.varying(state, self, key)

    def step(
        self, state: RunState, step: Array, samples: tuple, key: Array
    ) -> tuple[RunState, PyTree, PyTree]:
        """The state after a step (counted from 1), with its query point and gradient.

        `samples` may end with that of the probe, which is otherwise drawn when it is needed.
        """
        method, setting = self.method_of_run(key), self.setting(state, step)
        old = self._with_answer_shown_to_noise(state, method, setting, samples[0])
        x = method.query(old.method, setting, 0)
        gradient, noise = self.gradient(x, samples[0], step, old.noise)
        state = self._with_variance_probed(old, x, gradient, samples, step, key)
        setting = self.setting(state, step)

        def update(size: Array, instead: tuple | None = None) -> tuple[Any, Any]:
            sized, new, memory = setting._replace(step_size=size), state.method, noise
            point, slope, is_fresh = instead or (x, gradient, None)
            if instead:
                new = tree.where(is_fresh, method.init(point, sized), new)
            new = method.update(new, point, slope, sized, 0)
            for phase in range(1, method.phases):
                point = method.query(new, sized, phase)
                slope, memory = self.gradient(point, samples[phase], step, memory)
                new = method.update(new, point, slope, sized, phase)
            return new, memory

        def gradient_at(point: PyTree) -> PyTree:
            return self.probe(point, samples[0], step, old.noise)

        variance = old.variance.value if old.variance else self._variance_without_probes(step)
        is_own = (
            self.noise is None or type(self.noise).gradient_for_probe is Noise.gradient_for_probe
        )
        trial = Trial(self.problem, step, x, gradient, variance, gradient_at, is_own, update)
        accepted = self.step_size_rule.accept(state.step_size, trial)
        calls = state.extra_calls + accepted.calls + accepted.repeats * (method.phases - 1)
        new, noise = accepted.updated
        state = RunState(new, accepted.state, state.variance, calls, noise)
        return state, accepted.x, accepted.gradient

    def _with_answer_shown_to_noise(
        self, state: RunState, method: Method, setting: Setting, sample: PyTree
    ) -> RunState:
        if self.noise is None:
            return state
        own = state.method
        noise, exact = self.noise.noise_state_before_step(self.problem, state.noise, sample, own.y)
        if exact is not None:
            own = method.observe_exact_gradient(own, exact, setting)
        return state._replace(method=own, noise=noise)

    def _with_variance_probed(
        self, state: RunState, x: PyTree, gradient: PyTree, samples: tuple, step: Array, key: Array
    ) -> RunState:
        estimate = state.variance
        if estimate is None:
            return state

        def probed() -> VarianceEstimate:
            is_drawn = len(samples) > self.method.phases
            fresh = samples[-1] if is_drawn else self.source.draw_probe(key, step)
            second = self.probe(x, fresh, step, state.noise)
            return estimate.observe(self.problem.geometry, gradient, second)

        # Beside a rule that branches anyway, a second gradient at every step would save no wait.
        branch, is_due = (
            when if self.step_size_rule.takes_gradients else when_on_cpu,
            is_probe(step),
        )
        variance = branch(is_due, probed, estimate)
        return state._replace(variance=variance, extra_calls=state.extra_calls + is_due)

    def gradient(self, x: PyTree, sample: PyTree, step: Array, state: Any) -> tuple[PyTree, Any]:
        """The gradient that the method receives, and the noise's next state."""
        if self.noise is None:
            return self.problem.gradient(x), state
        return self.noise.gradient_with_noise_state(self.problem, x, sample, step, state)

    def probe(self, x: PyTree, sample: PyTree, step: Array, state: Any) -> PyTree:
        """A gradient that only measures, and leaves the noise's state as it was."""
        gradient = self.noise and self.noise.gradient_for_probe(
            self.problem, x, sample, step, state
        )
        return self.gradient(x, sample, step, state)[0] if gradient is None else gradient

    def gradient_before_start(self, key: Array) -> GradientFn:
        """Probes that share a sample which no step uses."""

        def gradient_at(x: PyTree) -> PyTree:
            sample, state = self.source.sample(key, 0), self.source.initial_state(key)
            return self.probe(x, sample, jnp.int32(1), state)

        return gradient_at

    def method_of_run(self, key: Array) -> Method:
        if type(self.method).bound_to_run is Method.bound_to_run:
            return self.method  # Its key would only lengthen the trace.
        return self.method.bound_to_run(objective_of(self.problem), method_key(key))

    @property
    def source(self) -> Source:
        return Source(self.problem, self.noise, self.method.phases)

    @property
    def rule_for_smoothness(self) -> StepSizeRule:
        problem, noise = self.problem, self.noise
        smoothness = problem.smoothness if noise is None else noise.smoothness(problem)
        if smoothness is not None:
            return Fixed(smoothness)
        if noise is None:
            return self.search or LineSearch(self.reversible)
        if not noise.allows_probe_gradients:
            return Oscillation()
        return PowerIteration(self.method.needs_cautious_step_size)

    @property
    def step_size_rule(self) -> StepSizeRule:
        if self.method.sizes_its_own_steps:
            return Fixed(jnp.ones((), tree.dtype(self.problem.x0)))
        return self.rule_for_smoothness

    def _stated_variance(self, step: Scalar) -> Scalar | None:
        if self.noise is None:
            return 0.0
        stated = self.noise.variance(self.problem, step) if self.method.trusts_variance else None
        is_missing = stated is None and self.method.needs_variance
        return self._variance_without_probes(step) if is_missing else stated

    def _variance_without_probes(self, step: Scalar) -> Scalar | None:
        """None unless the noise model forbids probes."""
        if self.noise is None or self.noise.allows_probe_gradients:
            return None
        return self.noise.variance_without_probes(self.problem, step)

    @property
    def estimates_variance(self) -> bool:
        return self.method.needs_variance and self._stated_variance(1) is None

    def setting(self, state: RunState, step: Scalar) -> Setting:
        return Setting(
            geometry=self.problem.geometry,
            step_size=self.step_size_rule.propose(state.step_size),
            strong_convexity=self.problem.strong_convexity,
            variance=state.variance.value if state.variance else self._stated_variance(step),
            variance_decay=None if self.noise is None else self.noise.variance_decay(),
            horizon=self.horizon,
        )

    def extra_work(self, state: RunState) -> ExtraWork:
        probes = (
            state.extra_calls if state.variance or self.step_size_rule.takes_gradients else None
        )
        passes = None if self.noise is None else self.noise.passes_beyond_gradients(state.noise)
        return ExtraWork(probes, self.method.gradients_taken_inside(state.method), passes)
