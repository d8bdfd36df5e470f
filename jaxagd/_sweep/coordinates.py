"""How a checkpoint knows vectorized experiments, which share one identity.

Each row of a chunk has the values of the vectorized axes, so that those axes can grow. It also has
a checksum of each leaf that follows them, so that a change to `setup` is seen.
"""

import numpy as np

from jaxagd._core import tree
from jaxagd._core.tracing.vectorized import PerExperiment
from jaxagd._sweep import differences
from jaxagd._sweep.axes import Axes
from jaxagd._sweep.bound import Experiments
from jaxagd._sweep.identity import checksums

HEADER = ("axes", "coordinates", "checksums", "checksums_of_runs")


class Coordinates:
    def __init__(self, axes: Axes, experiments: Experiments, runs: int) -> None:
        self._experiments, self._runs = experiments, runs
        self._values = [axes.named[name].values for name in axes.vectorized]
        self._order = np.argsort(axes.vectorized)  # The axes may be listed in any order.
        self._names = np.array(axes.vectorized)[self._order]
        self._sorters = [np.argsort(values) for values in self._values]
        self._checksums: dict[int, PerExperiment] = {}

    def header(self, experiments: np.ndarray, runs: np.ndarray) -> dict[str, np.ndarray]:
        """For experiments of one trace. `runs` is empty if one stands for them all."""
        cells = np.unravel_index(experiments % self._experiments.per_call, self._experiments.grid)
        columns = [self._values[axis][cells[axis]].astype(float) for axis in self._order]
        parts = self._names, np.stack(columns, -1), *self._of_leaves(experiments, runs)
        return dict(zip(HEADER, parts, strict=True))

    def matching(self, chunk: dict, key: int) -> dict | None:
        """The rows of a chunk that belong to one trace, with their "experiments", if any do."""
        if not np.array_equal(chunk.get("axes", ()), self._names):
            return None
        cells, is_found = [], np.ones(len(chunk["coordinates"]), bool)
        stored = chunk["coordinates"].T[np.argsort(self._order)]
        for values, sorter, column in zip(self._values, self._sorters, stored, strict=True):
            cells.append(sorter.take(values.searchsorted(column, sorter=sorter), mode="clip"))
            is_found &= values[cells[-1]] == column
        first = key - key % self._experiments.per_call
        experiments = first + np.ravel_multi_index(cells, self._experiments.grid)
        is_found &= self._experiments.keys[experiments] == key
        if not is_found.any():
            return None

        def rows(array: np.ndarray) -> np.ndarray:
            return array if len(array) == 1 or is_found.all() else array[is_found]

        found = {name: rows(chunk[name]) for name in HEADER[1:]}
        arrays = {name: rows(array) for name, array in chunk["arrays"].items()}
        return chunk | found | {"arrays": arrays, "experiments": experiments[is_found]}

    def has_same_leaves(self, chunk: dict, moved: bool, dtype: str) -> bool:
        """For a chunk from `matching`."""
        kept = chunk["runs"] < self._runs
        then = chunk["checksums"], chunk["checksums_of_runs"][:, kept]
        now = self._of_leaves(chunk["experiments"], chunk["runs"][kept])
        pairs = zip(then, now, strict=True)
        return all(differences.are_same_checksums(*pair, moved, dtype) for pair in pairs)

    def _of_leaves(self, experiments: np.ndarray, runs: np.ndarray) -> tuple[np.ndarray, ...]:
        """[experiment, leaf], and [experiment, run] for those that each run has to itself."""
        key = int(self._experiments.keys[experiments[0]])
        shared = self._experiments.bound[key][0].varying.values()
        columns = [self._checksum(leaf, 0).at(experiments) for leaf in shared]
        of_runs = np.zeros((len(experiments), len(runs)))
        for stack in self._experiments.stacks[key]:
            if stack.runs is None or not stack.varying:
                continue
            is_own = np.isin(runs, stack.runs)
            rows = stack.runs.searchsorted(runs[is_own])
            for index in stack.varying.keys() & stack.per_run_indices:
                sums = self._checksum(stack.varying[index], 1).at(experiments[:, None], rows)
                of_runs[:, is_own] += sums
        return np.reshape(columns, (len(columns), len(experiments))).T, of_runs

    def _checksum(self, leaf: PerExperiment, further_axes: int) -> PerExperiment:
        if id(leaf) not in self._checksums:
            values = np.asarray(tree.without_key_type(leaf.values))
            sums = checksums(values, len(leaf.grid) + further_axes)
            self._checksums[id(leaf)] = PerExperiment(sums, leaf.grid)
        return self._checksums[id(leaf)]
