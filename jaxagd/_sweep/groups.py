"""Which of a sweep's noise levels, and which of its methods, share a compiled program."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np

from jaxagd._core.tree import PyTree
from jaxagd._methods.family import family_of
from jaxagd._sweep import plan
from jaxagd._sweep.work import Work
from jaxagd.noise import Noise
from jaxagd.problems._problem import Problem


class Group(NamedTuple):
    """Levels that share a compiled program."""

    levels: list[int]
    noises: list[Noise | None]  # one for each level, or a single None if they are all exact
    # Exact levels, which a noiseless column can compute with this model of level zero.
    zero_levels: tuple[int, ...] = ()
    zero: Noise | None = None

    @property
    def is_random(self) -> bool:
        return self.noises[0] is not None and self.noises[0].is_random


def signature(node: PyTree) -> Hashable:
    leaves, structure = jax.tree.flatten(node)
    return structure, tuple(map(np.shape, leaves))


def _is_exact_at_zero(zero: Noise | None, problem: Problem) -> bool:
    """Whether a method takes the same steps under this model as on exact gradients."""
    if zero is None or problem.smoothness is None:  # Only exact gradients backtrack.
        return False
    if any(map(np.ndim, jax.tree.leaves(zero))):
        return False
    return bool(zero.variance(problem) == 0) and zero.smoothness(problem) is problem.smoothness


def of_levels(work: Work) -> list[Group]:
    """The noisy groups, then that of the exact levels."""
    problem, _, noises, is_exact = work.prepared
    groups: dict[Hashable, Group] = {}
    exact = [level for level in range(len(noises)) if is_exact[level]]
    for level, noise in enumerate(noises):
        if not is_exact[level]:
            # A group draws once for all its levels.
            key = level if plan.draw_reads_fields((noise, problem)) else signature(noise)
            group = groups.setdefault(key, Group([], []))
            group.levels.append(level)
            group.noises.append(noise)
    for zero in (noises[level] for level in exact):
        if (twin := signature(zero)) in groups and _is_exact_at_zero(zero, problem):
            groups[twin] = groups[twin]._replace(zero_levels=tuple(exact), zero=zero)
    return [*groups.values(), *([Group(exact, [None])] if exact else [])]


def of_methods(work: Work, group: Group) -> list[list[int]]:
    """Methods that differ only in their numbers, and the paper's methods if the job is short."""
    runners = [work.runner(index, group.noises[0]) for index in range(len(work.methods))]
    lanes = len(group.noises) * (work.runs if group.is_random else 1)
    families: dict[Hashable, list[int]] = {}
    for index, runner in enumerate(runners):
        family = family_of(runner.method)
        if family is not None and plan.merges_methods(runner, work.metrics, lanes):
            key = (family, runner.estimates_variance)  # A probe costs a gradient.
        else:
            key = signature(runner.method)  # type: ignore[assignment]
        families.setdefault(key, []).append(index)
    return list(families.values())
