"""What a sweep is asked to do, and the pieces in which it is done."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxagd._methods.base import Method
from jaxagd._run.prepare import runner_of
from jaxagd._run.record import Metrics
from jaxagd._run.runner import Runner
from jaxagd.noise import Noise
from jaxagd.problems._problem import Problem


class Prepared(NamedTuple):
    """The parts of a sweep, traced and cast once, from which its runners are put together."""

    problem: Problem
    methods: Sequence[Method]
    noises: Sequence[Noise | None]
    is_exact: Sequence[bool]  # for each of the noises


class Work(NamedTuple):
    """A sweep's arguments, once checked."""

    problem: Problem
    labels: Sequence[str]
    methods: Sequence[Method]
    noises: Sequence[Noise | None]
    metrics: Metrics
    runs: int
    steps: int
    record: np.ndarray
    key_words: np.ndarray
    chunk_size: int | None
    prepared: Prepared

    def runner(self, method: int, noise: Noise | None) -> Runner:
        """`noise` is one of the prepared models."""
        return runner_of(self.prepared.problem, self.prepared.methods[method], noise, self.steps)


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
