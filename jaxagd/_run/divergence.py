"""Telling a run that has blown up from one that noise has only shaken."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxagd._core.node import is_opaque
from jaxagd._run.runner import Runner, RunState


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


def ceiling(runner: Runner, step_size: Array, key: Array) -> Array:
    """A value that no stable run ends above.

    Exact runs do not climb. Under noise, AGD+ can climb by up to k² gradient steps' worth.
    """
    problem, noise, x0 = runner.problem, runner.noise, runner.problem.x0
    stated = None if noise is None else noise.variance(problem)
    gradient_at = runner.gradient_before_start(key) if stated is None else problem.gradient
    energy = problem.geometry.squared_dual_norm(gradient_at(x0))
    energy = energy if stated is None else energy + stated
    steps = jnp.asarray(runner.horizon).astype(energy.dtype)
    climb: Any = 10 if noise is None else 1000 * steps**2
    if noise and stated is not None and noise.smoothness(problem) is problem.smoothness:
        climb = jnp.where(stated == 0, 10, climb)
    start = problem.value(x0)
    return start + jnp.abs(start) / 100 + climb * step_size * energy
