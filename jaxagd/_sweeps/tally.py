"""The arrays of a sweep while it is being filled."""

from typing import NamedTuple

import numpy as np

from jaxagd._drivers.job import Piece
from jaxagd._methods.base import MAX_RESTARTS


class Tally(NamedTuple):
    """Each array is indexed [method, level, run, ...]."""

    values: np.ndarray
    status: np.ndarray
    restart_steps: np.ndarray
    finished: np.ndarray

    @classmethod
    def empty(cls, shape: tuple[int, int, int], records: int, kind: np.dtype) -> "Tally":
        return cls(
            np.empty((*shape, records), kind),
            np.empty(shape, np.int8),
            np.empty((*shape, MAX_RESTARTS), np.int32),
            np.zeros(shape, bool),
        )

    def add(self, piece: Piece) -> None:
        cells = (piece.method, piece.levels[:, None], piece.runs)
        self.values[cells] = piece.values
        self.status[cells] = piece.status
        self.restart_steps[cells] = piece.restart_steps
        self.finished[cells] = True
