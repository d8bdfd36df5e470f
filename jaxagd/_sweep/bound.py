"""Experiments whose functions have been traced. From here on, only their programs count."""

from typing import NamedTuple

import numpy as np

from jaxagd._run.kernel import Kernel
from jaxagd._run.record import Observer, Record
from jaxagd._sweep.problems import Stack


class Bound(NamedTuple):
    """An experiment on those of its runs whose problems can be stacked."""

    experiment: int
    where: str  # a sentence that names it in an error, or nothing if it is the only one
    kernel: Kernel
    observer: Observer
    stack: Stack
    record: Record

    @property
    def runs_differ(self) -> bool:
        return self.stack.runs is not None or self.kernel.is_random

    @property
    def horizon(self) -> int:
        return int(self.record.steps[-1])

    def runs_among(self, wanted: np.ndarray) -> np.ndarray:
        """Those of its runs that are `wanted`, which is [experiment, run]."""
        runs, own = np.flatnonzero(wanted[self.experiment]), self.stack.runs
        return runs if own is None else np.intersect1d(runs, own)


class Experiments(NamedTuple):
    """Those of a study. The dicts lack the indices of the ones that were left out."""

    labels: list[str]
    bound: dict[int, list[Bound]]
    stacks: dict[int, list[Stack]]  # their problems, in as few stacks as they allow
