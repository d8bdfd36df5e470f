"""Telling a run that has blown up from one that noise has only shaken."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import tree
from jaxagd._core.devices import cached_by_signature
from jaxagd._core.node import is_opaque
from jaxagd._core.tracing.lifting import snapshots_in
from jaxagd._core.tracing.tally import counted
from jaxagd._core.tree import PyTree
from jaxagd._run.adapter import rule_for_smoothness
from jaxagd._run.kernel import Kernel, RunState
from jaxagd._run.keys import Source, start_key
from jaxagd._run.oracle import Oracle
from jaxagd._run.step_size import LineSearch
from jaxagd.noise._base import facts_of
from jaxagd.problems._problem import has_gradient

# Climbs are in units of what one step can change f by. The true gradient causes none that lasts.
# The noise makes AGD+ climb by about k of its own units in k steps, and a bias by up to k².
_EXACT_CLIMB, _USUAL_CLIMB, _MOST_CLIMB = 10, 30, 1000
_EXPONENTIAL = 20  # over the second half of a run. Even a climb like k⁴ gains only 16.
# Under unknown noise, f is read at the end of each of some equal parts of the run. Its climb must
# grow by a factor, and reach a peak within the last parts. See benchmarks/statistics/divergence.py.
_PARTS, _SUSTAINED, _RECENT_PARTS = 16, 100, 3
_SAMPLES = 8  # A single gradient may be near zero by chance.
_RUNS_PER_FALSE_ALARM = 1e4  # under heavy tails


class Limits(NamedTuple):
    """What is known of a run at its start."""

    start: Any  # the objective, or NaN if a traced number was out of its range
    usual: Any  # A stable run rarely ends above this,
    most: Any  # and never above this.
    step_size: Any  # 1/L


def limits(kernel: Kernel, start: RunState, key: Array) -> Limits:
    """Its gradients only judge the run, so they are counted apart."""
    return counted(_limits, kernel, start, key)[0]


def without_limits(kernel: Kernel) -> Limits:
    """Only NaN and infinity then count as divergence."""
    start = jnp.where(_has_nan(kernel), jnp.nan, kernel.problem.value(kernel.problem.x0))
    infinity = jnp.full_like(start, jnp.inf)
    return Limits(start, infinity, infinity, jnp.ones_like(start))


def _limits(kernel: Kernel, state: RunState, key: Array) -> Limits:
    problem, oracle = kernel.problem, kernel.oracle(key, None, (), state.noise)
    if kernel.noise is None and not has_gradient(problem):
        return without_limits(kernel)
    start = without_limits(kernel).start
    probe = _probe_of(kernel, oracle, key)
    if (step_size := kernel.algorithm.step_size(state, oracle)) is None:
        rule = rule_for_smoothness(oracle, LineSearch(), is_cautious=False)
        step_size = rule.propose(rule.init(problem.geometry, problem.x0, probe))
    facts, (signal, error) = oracle._facts, _energies(kernel, oracle, probe)
    steps = jnp.asarray(kernel.horizon).astype(start.dtype)
    if facts.tail_index is not None:  # The largest error then dominates.
        error *= jnp.maximum((_RUNS_PER_FALSE_ALARM * steps) ** (2 / facts.tail_index) / steps, 1)
    climbs: Any = (_USUAL_CLIMB * steps, _MOST_CLIMB * steps**2)
    if facts.relative_level is not None:  # It vanishes with the gradient, so it cannot add up.
        climbs = (_USUAL_CLIMB / (1 + facts.relative_level**2),) * 2
    base = _least_limit(start) + _EXACT_CLIMB * step_size * signal
    usual, most = (tree.like(base + climb * step_size * error, start) for climb in climbs)
    return Limits(start, usual, most, tree.like(step_size, start))


def _least_limit(start: Any) -> Any:
    return start + abs(start) / 100


def needs_limits(values: np.ndarray, start: np.ndarray) -> bool:
    """Whether they could change the verdict on some run, or the step from which it holds."""
    least = _least_limit(start)[..., None]
    has_failed = ~(values[..., -1:] <= least) | ~np.isfinite(values).all(-1, keepdims=True)
    return bool(np.any(has_failed & np.isfinite(values) & (values > least)))


def _has_nan(kernel: Kernel) -> Array:
    """A traced number that is out of its range has become NaN, which a comparison can hide."""
    problem = kernel.problem
    numbers = (problem.geometry, problem.strong_convexity, kernel.algorithm, kernel.noise)
    leaves = [leaf for leaf in jax.tree.leaves(numbers, is_opaque) if not is_opaque(leaf)]
    return functools.reduce(jnp.logical_or, (jnp.isnan(leaf).any() for leaf in leaves))


def _probe_of(kernel: Kernel, oracle: Oracle, key: Array) -> Callable:
    """Gradients under one of a few samples. A draw is slow to compile, so there is only one."""
    samples = jax.vmap(kernel.source.sample, (None, 0))(start_key(key), jnp.arange(_SAMPLES))

    def probe(x: PyTree, index: Array | int = 0) -> PyTree:
        sample = jax.tree.map(lambda a: a[index], samples)
        return oracle._probe(x, oracle._wrapped(sample), oracle._memory)

    return probe


def _energies(kernel: Kernel, oracle: Oracle, probe: Callable) -> tuple[Any, Any]:
    """‖∇f‖² and E‖η‖² at the start."""
    problem, noise, length = kernel.problem, kernel.noise, kernel.problem.geometry.squared_dual_norm
    exact = problem.gradient(problem.x0) if has_gradient(problem) else tree.zeros_like(problem.x0)
    facts = (oracle._facts, facts_of(noise, problem, kernel.horizon))
    stated: Any = [each.variance if each.allows_probes else each.most_variance for each in facts]
    if stated[0] is not None and has_gradient(problem):
        return length(exact), jnp.maximum(*stated)

    def of_sample(index: Array) -> Array:
        return length(tree.sub(probe(problem.x0, index), exact))

    errors = jax.lax.map(of_sample, jnp.arange(_SAMPLES if noise and noise.is_random else 1))
    return length(exact), errors.mean()


def is_noise_unknown(kernel: Kernel) -> bool:
    """Whether the run has noise of the user's own, whose size nobody has stated.

    `Limits` then say nothing, and only overflow or sustained exponential growth is divergence.
    """
    if kernel.algorithm.has_own_noise:
        return True
    return _is_users_own(kernel.noise) and not _states_its_size(kernel.source)


def _is_users_own(noise: Any) -> bool:
    if noise is None:
        return False
    is_built_in = type(noise).__module__.startswith("jaxagd.") and not snapshots_in(noise)
    return not is_built_in or _is_users_own(getattr(noise, "inner", None))


@cached_by_signature
def _states_its_size(source: Source) -> bool:
    def sizes(source: Source) -> tuple:
        facts = facts_of(source.noise, source.problem)
        return facts.most_variance, facts.relative_level

    return bool(jax.tree.leaves(jax.eval_shape(sizes, source)))


def checked_steps(steps: Any, noise_is_unknown: bool) -> Any:
    """Those whose values tell a steady climb from a chance excursion, along a new last axis."""
    xp: Any = jnp if isinstance(steps, jax.Array) else np
    shares = np.arange(1, _PARTS + 1) if noise_is_unknown else np.array([_PARTS // 4, _PARTS // 2])
    whole, rest = divmod(xp.asarray(steps)[..., None], _PARTS)  # A product could overflow.
    shares = xp.broadcast_to(shares.astype(np.int32), (*np.shape(steps), len(shares)))
    return xp.maximum(whole * shares + rest * shares // _PARTS, 1)


def has_blown_up(final: Any, checked: Any, limits: Limits, noise_is_unknown: bool) -> Any:
    """`checked` has the values at the `checked_steps`, along its last axis."""
    with np.errstate(invalid="ignore", over="ignore"):
        if noise_is_unknown:
            return _grows_exponentially(checked - limits.start[..., None])
        climbs = final - limits.start > _EXPONENTIAL * (checked.max(-1) - limits.start)
        return (final > limits.most) | (climbs & (final > limits.usual))


def _grows_exponentially(climbs: Any) -> Any:
    """Over the second half, and up to the end. One jump is left out, as it may be an outlier."""
    on_host, kind = isinstance(climbs, np.ndarray), np.finfo(climbs.dtype)
    xp: Any = np if on_host else jnp
    sizes = xp.clip(abs(climbs), kind.tiny, kind.max)
    peaks = np.maximum.accumulate(sizes, -1) if on_host else jax.lax.cummax(sizes, sizes.ndim - 1)
    jumps = xp.diff(xp.log(peaks[..., _PARTS // 2 - 1 :]))
    recent, peak_before = climbs[..., -_RECENT_PARTS:], peaks[..., -_RECENT_PARTS - 1]
    is_still_rising = recent.max(-1) > peak_before
    return is_still_rising & (jumps.sum(-1) - jumps.max(-1) > np.log(_SUSTAINED))


def has_diverged(values: Any, blown_up: Any, limits: Limits) -> Any:
    """The verdict. `values` has all that were read, along its last axis."""
    xp: Any = np if isinstance(values, np.ndarray) else jnp
    return blown_up | ~xp.isfinite(values).all(-1) | xp.isnan(limits.start)
