"""Which of a sweep's noise levels, and which of its methods, share a compiled program."""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxagd._core.tree import signature
from jaxagd._methods.family import family_of
from jaxagd._run.prepare import is_exact
from jaxagd._sweep import plan
from jaxagd._sweep.instances import Instances
from jaxagd._sweep.work import Work
from jaxagd.noise import Noise
from jaxagd.problems._problem import Problem


class Group(NamedTuple):
    """Methods and levels that share a compiled program."""

    instances: Instances
    methods: list[int]
    levels: list[int]
    noises: list[Noise | None]  # one for each level, or one for them all
    is_random: bool  # whether its runs differ
    # Exact levels, which a noiseless column can compute with this model of level zero.
    zero_levels: tuple[int, ...] = ()
    zero: Noise | None = None

    @property
    def variants(self) -> int:
        return len(self.methods) * len(self.noises)

    def halves(self) -> list["Group"]:
        """By its methods, or by its levels if it has only one method."""
        if (half := len(self.methods) // 2) > 0:
            return [
                self._replace(methods=part) for part in (self.methods[:half], self.methods[half:])
            ]
        cuts = (slice(half := len(self.noises) // 2), slice(half, None))
        return [self._replace(levels=self.levels[cut], noises=self.noises[cut]) for cut in cuts]


def groups_of(work: Work) -> Iterator[Group]:
    for instances in work.instances:
        alike: dict[tuple[int, bool], list[int]] = {}
        for index, (method, row) in enumerate(
            zip(instances.methods, work.entries.rows, strict=True)
        ):
            runs_differ = work.has_problem_per_run or method.draws_random_numbers
            alike.setdefault((row, runs_differ), []).append(index)
        for (row, runs_differ), methods in alike.items():
            for group in _by_levels(work, Group(instances, methods, [], [], runs_differ), row):
                yield from (group._replace(methods=part) for part in _by_methods(work, group))


def _is_exact_at_zero(zero: Noise | None, problem: Problem) -> bool:
    """Whether a method takes the same steps under this model as on exact gradients."""
    if zero is None or problem.smoothness is None:  # Only exact gradients backtrack.
        return False
    if any(map(np.ndim, jax.tree.leaves(zero))):
        return False
    return bool(zero.variance(problem) == 0) and zero.smoothness(problem) is problem.smoothness


def _by_levels(work: Work, whole: Group, row: int) -> list[Group]:
    """The noisy groups, then that of the exact levels."""
    problem, noises = whole.instances.problem, whole.instances.noises[row]
    exact = [i for i, noise in enumerate(work.entries.noises[row]) if is_exact(noise, work.problem)]
    noisy: dict[Hashable, list[int]] = {}
    for level, noise in enumerate(noises):
        if level not in exact:
            # A group draws once for all its levels.
            key = level if plan.draw_reads_fields((noise, problem)) else signature(noise)
            noisy.setdefault(key, []).append(level)

    def group(levels: list[int], models: list[Any]) -> Group:
        levels = levels if len(noises) > 1 else list(range(len(work.entries.levels)))
        is_random = whole.is_random or (models[0] is not None and models[0].is_random)
        return whole._replace(levels=levels, noises=models, is_random=is_random)

    groups = {key: group(levels, [noises[i] for i in levels]) for key, levels in noisy.items()}
    for zero in (noises[level] for level in exact if not whole.is_random):
        if (twin := signature(zero)) in groups and _is_exact_at_zero(zero, problem):
            groups[twin] = groups[twin]._replace(zero_levels=tuple(exact), zero=zero)
    return [*groups.values(), *([group(exact, [None])] if exact else [])]


def _by_methods(work: Work, group: Group) -> list[list[int]]:
    """Methods that differ only in their numbers, and the paper's methods if the job is short."""
    lanes = len(group.noises) * (len(group.instances.runs) if group.is_random else 1)
    families: dict[Hashable, list[int]] = {}
    for index in group.methods:
        runner = work.runner(group.instances, index, group.noises[0])
        family = family_of(runner.method)
        key: Hashable = signature(runner.method)
        if family is not None and plan.merges_methods(runner, work.metrics, lanes):
            key = (family, runner.estimates_variance)  # A probe costs a gradient.
        families.setdefault(key, []).append(index)
    return list(families.values())
