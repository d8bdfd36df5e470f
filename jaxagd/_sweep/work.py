"""What a sweep is asked to do, and the pieces in which it is done."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxagd._methods.base import Method
from jaxagd._run.record import Metrics
from jaxagd.noise import Noise
from jaxagd.problems._problem import Problem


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
