"""The arrays of a study while it is being filled."""

import math
from typing import NamedTuple

import numpy as np

from jaxagd._core import machine
from jaxagd._methods.base import MAX_RESTARTS, NEVER
from jaxagd._results.runs import COSTS

OBSERVED = "observed "  # before the name of each of the user's arrays
_OF_WHOLE_RUNS = ("status", "diverged_at", "restart_steps")


class Outcome(NamedTuple):
    """Finished runs. Arrays are [experiment, run, ...], and an axis of length 1 broadcasts."""

    experiments: np.ndarray
    runs: np.ndarray | None  # None stands for every run
    steps: np.ndarray
    arrays: dict[str, np.ndarray]


def check_memory(runs: float, numbers: float, kind: np.dtype) -> None:
    """`gap` is as large as the values. `_OF_WHOLE_RUNS` take the room of three records."""
    fix = "Use fewer runs or experiments, or record fewer steps."
    machine.check_memory("The result", runs * (numbers + 6) * kind.itemsize, fix)


class Totals:
    """`arrays` are [experiment, run, record, ...], with NaN for what is not recorded."""

    def __init__(
        self, count: int, runs: int, steps: np.ndarray, shapes: dict, kind: np.dtype
    ) -> None:
        check_memory(count * runs, len(steps) * (2 + sum(map(math.prod, shapes.values()))), kind)
        self.steps, self.finished = steps, np.zeros((count, runs), bool)
        recorded = {"value": ()} | {OBSERVED + name: shape for name, shape in shapes.items()}
        self.arrays = {
            n: np.full((count, runs, len(steps), *s), np.nan, kind) for n, s in recorded.items()
        }
        # Costs get an axis for the runs only once some differ.
        self.arrays |= {name: np.full((count, 1, len(steps)), np.nan) for name in COSTS}
        self.arrays["status"] = np.full((count, runs), -1, np.int8)
        self.arrays["diverged_at"] = np.full((count, runs), np.nan)
        self.arrays["restart_steps"] = np.full((count, runs, MAX_RESTARTS), NEVER, np.int32)

    def add(self, outcome: Outcome) -> None:
        count = self.finished.shape[1]
        runs = np.arange(count) if outcome.runs is None else outcome.runs
        kept, records = runs < count, self.steps.searchsorted(outcome.steps)
        experiments, runs = outcome.experiments[:, None], runs[kept]
        for name in self.arrays.keys() & outcome.arrays.keys():
            array, rows = outcome.arrays[name], runs
            array = array if array.shape[1] == 1 or kept.all() else array[:, kept]
            if (
                name in COSTS
                and len(runs)
                and self._stays_shared(name, experiments, records, array)
            ):
                array, rows = array[:, :1], runs[:1] * 0
            if name in _OF_WHOLE_RUNS or len(records) == len(self.steps):
                self.arrays[name][experiments, rows] = array
            else:
                self.arrays[name][experiments[..., None], rows[:, None], records] = array
        self.finished[experiments, runs] = True

    def _stays_shared(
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
        if ((old == new) | (np.isnan(old) & np.isnan(new))).all():
            return True
        self.arrays[name] = np.where(self.finished[..., None], target, np.nan)
        return False
