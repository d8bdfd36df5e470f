"""The arrays of a study while it is being filled."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxagd._core import machine
from jaxagd._methods.base import MAX_RESTARTS, NEVER
from jaxagd._results.runs import COSTS

OBSERVED = "observed "  # before the name of each of the user's arrays
# What is kept once for each run, with the value that stands for none.
_OF_WHOLE_RUNS: dict[str, np.ndarray] = {
    "status": np.array(-1, np.int8),
    "diverged_at": np.array(np.nan),
    "stopped_at": np.array(np.nan),
    "restart_steps": np.full(MAX_RESTARTS, NEVER, np.int32),
}


class Outcome(NamedTuple):
    """Finished runs. Arrays are [experiment, run, ...], and an axis of length 1 broadcasts."""

    experiments: np.ndarray
    runs: np.ndarray | None  # None stands for every run
    steps: np.ndarray
    arrays: dict[str, np.ndarray]


def rows_at(arrays: dict[str, np.ndarray], row: int) -> dict[str, np.ndarray]:
    """The arrays of an outcome, for one of its experiments."""
    return {name: array[[min(row, len(array) - 1)]] for name, array in arrays.items()}


def check_memory(runs: float, numbers: float, kind: np.dtype) -> None:
    """`gap` is as large as the values. `_OF_WHOLE_RUNS` take the room of three records."""
    fix = "Use fewer runs or experiments, or record fewer steps: record=[] keeps only the last."
    machine.check_memory("The result", runs * (numbers + 6) * kind.itemsize, fix)


class Totals:
    """`arrays` are [experiment, run, record, ...], with NaN for what is not recorded.

    Costs have a row for each call of `setup`, and one run, until some of those differ.
    """

    def __init__(
        self,
        shape: tuple[int, int, int],
        steps: np.ndarray,
        observed: dict[str, tuple[int, ...]],
        kind: np.dtype,
        without: Collection[str],
    ) -> None:
        """`shape` has the calls of `setup`, the experiments of each, and their runs."""
        (calls, self._per_call, runs), count = shape, shape[0] * shape[1]
        self.steps, self.finished = steps, np.zeros((count, runs), bool)
        recorded = {"value": ()} | {OBSERVED + name: own for name, own in observed.items()}
        self.arrays = {
            n: np.full((count, runs, len(steps), *s), np.nan, kind) for n, s in recorded.items()
        }
        self.arrays |= {name: np.full((calls, 1, len(steps)), np.nan) for name in COSTS}
        for name, blank in _OF_WHOLE_RUNS.items():
            if name not in without:
                self.arrays[name] = np.full((count, runs, *blank.shape), blank)

    def add(self, outcome: Outcome) -> None:
        count = self.finished.shape[1]
        runs = np.arange(count) if outcome.runs is None else outcome.runs
        kept, records = runs < count, self.steps.searchsorted(outcome.steps)
        if not kept.any():
            return
        experiments, runs = outcome.experiments[:, None], runs[kept]
        for name in self.arrays.keys() & outcome.arrays.keys():
            array, rows, columns = outcome.arrays[name], experiments, runs
            array = array if array.shape[1] == 1 or kept.all() else array[:, kept]
            if name in COSTS and self._stays_shared_by_call(name, experiments, records, array):
                array, rows, columns = (
                    array[:1, :1],
                    experiments[:1] // self._per_call,
                    runs[:1] * 0,
                )
            elif name in COSTS and self._stays_shared_by_runs(name, experiments, records, array):
                array, columns = array[:, :1], runs[:1] * 0
            if name in _OF_WHOLE_RUNS or len(records) == len(self.steps):
                self.arrays[name][rows, columns] = array
            else:
                self.arrays[name][rows[..., None], columns[:, None], records] = array
        self.finished[experiments, runs] = True

    def _stays_shared_by_call(
        self, name: str, experiments: np.ndarray, records: np.ndarray, new: np.ndarray
    ) -> bool:
        """Vectorized experiments arrive one call of `setup` at a time."""
        target, call = self.arrays[name], experiments.item(0) // self._per_call
        if len(target) == len(self.finished):
            return False
        has_begun = self.finished.reshape(len(target), -1)[call].any()
        if _are_equal(target[call, 0, records] if has_begun else new[0, 0], new):
            return True
        self.arrays[name] = target.repeat(self._per_call, 0)
        return False

    def _stays_shared_by_runs(
        self, name: str, experiments: np.ndarray, records: np.ndarray, new: np.ndarray
    ) -> bool:
        target = self.arrays[name]
        if target.shape[1] > 1:
            return False
        old = np.where(
            self.finished[experiments].any(-1, keepdims=True),
            target[experiments, :, records].swapaxes(1, 2),
            new[:, :1],
        )
        if _are_equal(old, new):
            return True
        self.arrays[name] = np.where(self.finished[..., None], target, np.nan)
        return False


def _are_equal(old: np.ndarray, new: np.ndarray) -> bool:
    return bool(((old == new) | (np.isnan(old) & np.isnan(new))).all())
