"""What a sweep is asked to do, and the pieces in which it is done."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxagd._run.divergence import Record
from jaxagd._run.prepare import runner_of
from jaxagd._run.record import Metrics
from jaxagd._run.runner import Runner
from jaxagd._sweep.entries import Entries
from jaxagd._sweep.instances import Instances
from jaxagd.noise import Noise
from jaxagd.problems._problem import Problem


class Work(NamedTuple):
    """A sweep's arguments, once checked."""

    problem: Problem  # as it was given, or that of run 0
    has_problem_per_run: bool
    instances: Sequence[Instances]
    entries: Entries
    metrics: Metrics
    runs: int
    steps: int
    record: np.ndarray
    readings: Record  # `record`, with the steps that judge divergence
    key_words: np.ndarray
    chunk_size: int | None

    def runner(self, instances: Instances, method: int, noise: Noise | None) -> Runner:
        """`noise` is one of the prepared models."""
        return runner_of(instances.problem, instances.methods[method], noise, self.steps)


class Piece(NamedTuple):
    """Finished runs of one method. The arrays are indexed [level, run, ...], and broadcast."""

    method: int
    levels: np.ndarray
    runs: np.ndarray
    values: np.ndarray
    status: np.ndarray
    restart_steps: np.ndarray
    metrics: np.ndarray  # [level, run, record, metric], in the order of their sorted names
    cost: np.ndarray  # [level, 1, record, 2]: the mean gradient calls, and passes over the data
