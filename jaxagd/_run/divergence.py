"""Telling a run that has blown up from one that noise has only shaken."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import tree
from jaxagd._core.node import is_opaque
from jaxagd._run.runner import Runner, RunState
from jaxagd._run.source import start_key
from jaxagd._run.status import Status
from jaxagd.problems._problem import has_gradient

# Climbs are in units of what one gradient step can change f by. Exact runs do not climb. Under
# noise, AGD+ climbs by about k units in k steps, and under a bias by up to k².
_EXACT_CLIMB, _USUAL_CLIMB, _MOST_CLIMB = 10, 30, 1000
_EXPONENTIAL = 20  # over the second half of a run. Even a climb like k⁴ gains only 16.
_SAMPLES = 8  # A single gradient may be near zero by chance.
_RUNS_PER_FALSE_ALARM = 1e4  # under heavy tails


class Limits(NamedTuple):
    """Values of the objective."""

    start: Any
    usual: Any  # A stable run rarely ends above this,
    most: Any  # and never above this.


def has_nan(runner: Runner) -> Array:
    """A traced number that is out of its range has become NaN, which a comparison can hide."""
    problem = runner.problem
    numbers = (problem.geometry, problem.strong_convexity, runner.method, runner.noise)
    leaves = [leaf for leaf in jax.tree.leaves(numbers, is_opaque) if not is_opaque(leaf)]
    return functools.reduce(jnp.logical_or, (jnp.isnan(leaf).any() for leaf in leaves))


def first_step_size(runner: Runner, start: RunState, key: Array) -> Array:
    """1/L at the start. A method that sizes its own steps has not measured it."""
    rule, state, problem = runner.rule_for_smoothness, start.step_size, runner.problem
    if runner.method.sizes_its_own_steps:
        state = rule.init(problem, problem.x0, runner.gradient_before_start(key))[0]
    return rule.propose(state)


def limits(runner: Runner, step_size: Array, key: Array) -> Limits:
    problem, noise = runner.problem, runner.noise
    start = problem.value(problem.x0)
    base, unit = start + jnp.abs(start) / 100, step_size * _energy(runner, key)
    if noise is None:
        return Limits(start, *[base + _EXACT_CLIMB * unit] * 2)
    steps = jnp.asarray(runner.horizon).astype(unit.dtype)
    if (tail := noise.tail_index_of_error()) is not None:  # The largest error then dominates.
        unit *= jnp.maximum((_RUNS_PER_FALSE_ALARM * steps) ** (2 / tail) / steps, 1)
    climbs: Any = (_USUAL_CLIMB * steps, _MOST_CLIMB * steps**2)
    stated = noise.variance(problem)
    if stated is not None and noise.smoothness(problem) is problem.smoothness:
        climbs = (jnp.where(stated == 0, _EXACT_CLIMB, climb) for climb in climbs)
    return Limits(start, *(tree.like(base + climb * unit, start) for climb in climbs))


def _energy(runner: Runner, key: Array) -> Array:
    """E‖g‖² at the start."""
    problem, noise, x0 = runner.problem, runner.noise, runner.problem.x0
    length = problem.geometry.squared_dual_norm
    if noise is None:
        return length(problem.gradient(x0))
    state, last = runner.source.initial_state(key), runner.horizon
    variance_at = noise.variance if noise.allows_probe_gradients else noise.variance_without_probes
    if (stated := variance_at(problem, 1)) is not None and has_gradient(problem):
        return length(problem.gradient(x0)) + jnp.maximum(
            stated, jnp.asarray(variance_at(problem, last))
        )

    def of_sample(index: Array) -> Array:
        sample = runner.source.sample(start_key(key), index)
        return length(runner.probe(x0, sample, jnp.int32(1), state))

    return jax.lax.map(of_sample, jnp.arange(_SAMPLES if noise.is_random else 1)).mean()


def checked_steps(steps: Any) -> Any:
    """The two earlier steps whose values tell a steady climb from a chance excursion."""
    xp: Any = jnp if isinstance(steps, jax.Array) else np
    return xp.maximum(xp.stack([steps // 4, steps // 2]), 1)


def has_blown_up(final: Any, earlier: Any, limits: Limits) -> Any:
    """`earlier` has the values at `checked_steps` on its last axis."""
    with np.errstate(invalid="ignore", over="ignore"):
        climbs = final - limits.start > _EXPONENTIAL * (earlier.max(-1) - limits.start)
    return (final > limits.most) | (climbs & (final > limits.usual))


class Record(NamedTuple):
    """The steps at which a run's objective is read: those asked for, and `checked_steps`."""

    steps: Any
    asked: np.ndarray  # places in `steps`
    checked: np.ndarray

    @classmethod
    def of(cls, asked: np.ndarray) -> "Record":
        checked = checked_steps(asked[-1])
        steps = np.union1d(asked, checked)
        return cls(
            *(
                a.astype(np.int32)
                for a in (steps, *(steps.searchsorted(s) for s in (asked, checked)))
            )
        )

    def judged(self, values: Any, limits: Limits) -> tuple[Any, Any]:
        """The values [..., record] with infinity for NaN, and the status that they show."""
        xp: Any = np if isinstance(values, np.ndarray) else jnp
        is_finite = xp.isfinite(values)
        blown_up = has_blown_up(values[..., -1], values[..., self.checked], limits)
        status = xp.where(
            ~is_finite.all(-1) | blown_up, Status.DIVERGED.value, Status.MAX_STEPS.value
        )
        return xp.where(is_finite, values, xp.inf), status.astype(np.int32)
