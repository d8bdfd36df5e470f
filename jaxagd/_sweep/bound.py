"""Experiments whose functions have been traced. From here on, only their programs count.

Experiments are numbered through one call of `setup` after another. A call gives one experiment,
or a grid of them if some axes are vectorized.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxagd._core import tree
from jaxagd._core.tracing.vectorized import PerExperiment
from jaxagd._run.kernel import Kernel
from jaxagd._run.record import Observer, Record
from jaxagd._sweep.problems import Stack


class Bound(NamedTuple):
    """The experiments of one trace, on those of their runs whose problems can be stacked."""

    experiments: np.ndarray  # ascending. There are several only if they are vectorized.
    where: str  # a sentence that names them in an error, or nothing if there are no others
    kernel: Kernel
    observer: Observer
    stack: Stack
    record: Record
    # The leaves of (kernel, observer) that follow the vectorized axes. There they are zero.
    varying: Mapping[int, PerExperiment] = {}

    @property
    def runs_differ(self) -> bool:
        return self.stack.runs is not None or self.kernel.is_random

    @property
    def horizon(self) -> int:
        return int(self.record.steps[-1])

    def only(self, selection: slice | np.ndarray) -> "Bound":
        return self._replace(experiments=self.experiments[selection])

    def alone(self, experiment: int) -> "Bound":
        """One of its experiments, as if no axis were vectorized."""
        index = np.array([experiment])
        leaves = {at: leaf.at(index)[0] for at, leaf in self.varying.items()}
        kernel, observer = tree.with_leaves((self.kernel, self.observer), leaves)
        stack = self.stack.alone(experiment)
        return Bound(index, self.where, kernel, observer, stack, self.record)

    def by_runs(self, wanted: np.ndarray) -> Iterator[tuple["Bound", np.ndarray]]:
        """Its experiments that want the same runs, with those. `wanted` is [experiment, run]."""
        own = slice(None) if self.stack.runs is None else self.stack.runs
        numbers, rows = np.arange(wanted.shape[1])[own], wanted[self.experiments][:, own]
        left = np.flatnonzero(rows.any(1))
        while len(left):
            is_alike = (rows[left] == rows[left[0]]).all(1)
            yield self.only(left[is_alike]), numbers[rows[left[0]]]
            left = left[~is_alike]


class Experiments(NamedTuple):
    """Those of a study. The dicts have the first experiment of each trace as their key."""

    labels: list[str]  # of each call of `setup`
    bound: dict[int, list[Bound]]
    stacks: dict[int, list[Stack]]  # their problems, in as few stacks as they allow
    keys: np.ndarray  # for each experiment, or −1 if it was left out
    grid: tuple[int, ...]  # the lengths of the vectorized axes

    @property
    def per_call(self) -> int:
        return math.prod(self.grid)

    def label_of(self, experiment: int) -> str:
        return self.labels[experiment // self.per_call]
