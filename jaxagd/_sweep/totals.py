"""The arrays of a sweep while it is being filled."""

from typing import NamedTuple

import numpy as np

from jaxagd._core import tree
from jaxagd._methods.base import MAX_RESTARTS
from jaxagd._sweep.work import Piece, Work


class Totals(NamedTuple):
    """The first five are indexed [method, level, run, ...], and the others [method, level, ...]."""

    values: np.ndarray
    metrics: np.ndarray
    status: np.ndarray
    restart_steps: np.ndarray
    finished: np.ndarray
    total_cost: np.ndarray
    costed_runs: np.ndarray  # A checkpoint of format 1 holds no costs.

    @classmethod
    def empty(cls, work: Work) -> "Totals":
        shape = (len(work.entries.methods), len(work.entries.levels), work.runs)
        records = len(work.record)
        kind = tree.dtype(work.problem.x0)
        return cls(
            np.empty((*shape, records), kind),
            np.empty((*shape, records, len(work.metrics)), kind),
            np.empty(shape, np.int8),
            np.empty((*shape, MAX_RESTARTS), np.int32),
            np.zeros(shape, bool),
            np.zeros((*shape[:2], records, 2)),
            np.zeros(shape[:2], np.int64),
        )

    def add(self, piece: Piece) -> None:
        cells = (piece.method, piece.levels[:, None], piece.runs)
        self.values[cells] = piece.values
        self.metrics[cells] = piece.metrics
        self.status[cells] = piece.status
        self.restart_steps[cells] = piece.restart_steps
        if np.isfinite(piece.cost).all():
            new = np.sum(~self.finished[cells], axis=1)
            self.total_cost[piece.method, piece.levels] += new[:, None, None] * piece.cost[:, 0]
            self.costed_runs[piece.method, piece.levels] += new
        self.finished[cells] = True

    @property
    def mean_cost(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return self.total_cost / self.costed_runs[..., None, None]
