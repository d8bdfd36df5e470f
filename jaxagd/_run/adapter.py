"""A `Method` as an algorithm: it gets its gradients, its step size and the noise's variance."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxagd._core import tree
from jaxagd._core.branch import when, when_on_cpu
from jaxagd._core.node import static
from jaxagd._core.tree import PyTree
from jaxagd._methods.base import Method, Setting
from jaxagd._methods.variance import VarianceEstimate, is_probe
from jaxagd._run import keys
from jaxagd._run.kernel import BoundAlgorithm, RunState
from jaxagd._run.oracle import Oracle
from jaxagd._run.step_size import (
    CheckedAtStart,
    Fixed,
    LineSearch,
    Oscillation,
    PowerIteration,
    StepSizeRule,
    Trial,
)
from jaxagd.noise._base import Facts, adds_same_error


def stated_variance(method: Method, facts: Facts) -> Any:
    """None if the method must do without, or must have it estimated."""
    stated = facts.variance if method.trusts_variance else None
    needs_stand_in = stated is None and method.needs_variance and not facts.allows_probes
    return facts.most_variance if needs_stand_in else stated


def rule_for_smoothness(oracle: Oracle, search: LineSearch, is_cautious: bool) -> StepSizeRule:
    if (facts := oracle._facts).smoothness is not None:
        return Fixed(facts.smoothness)
    if oracle._noise is None:
        return search
    return (
        PowerIteration(is_cautious, adds_same_error(facts))
        if facts.allows_probes
        else Oscillation()
    )


def first_probe(oracle: Oracle) -> Any:
    """Gradients under a sample that no step uses, or under one of the `other` such samples."""

    def probe(x: PyTree, other: Array | None = None) -> PyTree:
        if other is None:
            return oracle._probe(x, oracle._sample(0), oracle._memory)
        problem, noise, key, *_ = oracle._inputs
        draw = keys.Source(problem, noise, 1).sample(keys.start_key(key), other)
        return oracle._probe(x, oracle._wrapped(draw), oracle._memory)

    return probe


class Adapter(BoundAlgorithm):
    method: Method
    search: LineSearch = static()

    @property
    def draws(self) -> int:  # type: ignore[override]
        return self.method.phases

    @property
    def ends_with_prox(self) -> bool:  # type: ignore[override]
        return self.method.ends_with_prox

    def init(self, x0: PyTree, oracle: Oracle) -> RunState:
        size = self._rule(oracle).init(oracle._problem.geometry, x0, first_probe(oracle))
        variance = (
            VarianceEstimate.empty(tree.dtype(x0)) if self.estimates_variance(oracle) else None
        )
        state = RunState(None, size, variance)
        return state._replace(method=self.method.init(x0, self._setting(state, oracle)))

    def step(self, state: RunState, oracle: Oracle) -> RunState:
        method, setting, own = self.method, self._setting(state, oracle), state.method
        if oracle._anchor is not None:
            own = method.observe_exact_gradient(own, oracle._anchor, setting)
        x, memory = method.query(own, setting, 0), oracle._memory
        gradient = oracle.gradient(x)
        probed = state._replace(variance=self._probed(state.variance, oracle, x, gradient, memory))
        setting = self._setting(probed, oracle)

        def update(size: Array) -> Any:
            sized = setting._replace(step_size=size)
            new = method.update(own, x, gradient, sized, 0)
            for phase in range(1, method.phases):
                point = method.query(new, sized, phase)
                new = method.update(new, point, oracle.gradient(point), sized, phase)
            return new

        stand_in = None if oracle._facts.allows_probes else oracle._facts.most_variance
        probe = functools.partial(oracle._probe, sample=oracle._sample(0), memory=memory)
        trial = Trial(
            x, gradient, state.variance.value if state.variance else stand_in, probe, update
        )
        size, new = self._rule(oracle).accept(oracle, state.step_size, trial)
        return probed._replace(method=new, step_size=size)

    def _probed(
        self, estimate: Any, oracle: Oracle, x: PyTree, gradient: PyTree, memory: Any
    ) -> Any:
        def probed() -> VarianceEstimate:
            problem, noise, key, _, step, samples, _ = oracle._inputs
            is_drawn = len(samples) > self.draws
            draw = samples[-1] if is_drawn else keys.Source(problem, noise, 1).draw_probe(key, step)
            second = oracle._probe(x, oracle._wrapped(draw), memory)
            return estimate.observe(problem.geometry, gradient, second)

        # Beside a rule that branches anyway, a second gradient at every step would save no wait.
        how = when_on_cpu if isinstance(self._rule(oracle), Fixed) else when
        return estimate and oracle._when(is_probe(oracle.step), probed, estimate, how)

    def _rule(self, oracle: Oracle) -> StepSizeRule:
        if self.method.sizes_its_own_steps:
            return Fixed(jnp.ones((), tree.dtype(oracle._problem.x0)))
        stated, allows_probes = oracle._facts.smoothness, oracle._facts.allows_probes
        if stated is not None and allows_probes and not self.method.trusts_smoothness:
            return CheckedAtStart(stated)
        return rule_for_smoothness(oracle, self.search, self.method.needs_cautious_step_size)

    def _stated_variance(self, oracle: Oracle) -> Any:
        return 0.0 if oracle._noise is None else stated_variance(self.method, oracle._facts)

    def estimates_variance(self, oracle: Oracle) -> bool:
        return self.method.needs_variance and self._stated_variance(oracle) is None

    def revision(self, oracle: Oracle) -> int:
        return self.method.revision_of_rule + self._rule(oracle).revision(oracle._problem.geometry)

    def _setting(self, state: RunState, oracle: Oracle) -> Setting:
        return Setting(
            geometry=oracle._problem.geometry,
            step_size=self._rule(oracle).propose(state.step_size),
            strong_convexity=oracle._problem.strong_convexity,
            variance=state.variance.value if state.variance else self._stated_variance(oracle),
            variance_decay=oracle._facts.variance_decay,
            horizon=oracle._inputs.horizon,
        )

    def step_size(self, state: RunState, oracle: Oracle) -> Array | None:
        return (
            None if self.method.sizes_its_own_steps else self._rule(oracle).propose(state.step_size)
        )

    def restart_steps(self, state: Any) -> Array:
        return self.method.restart_steps(state)

    def dual_point_and_weight_sum(self, state: RunState, oracle: Oracle) -> tuple:
        setting = self._setting(state, oracle)
        return self.method.dual_point_and_weight_sum(state.method, setting)
