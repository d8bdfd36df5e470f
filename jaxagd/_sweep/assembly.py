"""From the axes of a study to its experiments, and from their runs back to a labelled result."""

import importlib
from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxagd._core import checks, tree
from jaxagd._results.runs import COSTS
from jaxagd._results.study import Study
from jaxagd._run.record import Observer
from jaxagd._run.status import Status
from jaxagd._sweep.axes import RESERVED, Axis, experiments_of, labels_of
from jaxagd._sweep.binding import bind_all
from jaxagd._sweep.bound import Experiments
from jaxagd._sweep.groups import grouped_by
from jaxagd._sweep.options import Options
from jaxagd._sweep.problems import objective_key, optimal_value
from jaxagd._sweep.provenance import describe_run
from jaxagd._sweep.totals import OBSERVED, Totals


def bind_study(
    setup: Any, axes: dict[str, Axis], observe: Any, record: Any, options: Options
) -> Experiments:
    if observe is not None:
        checks.signature("observe", observe, "state", "problem")
    labels = labels_of(axes)
    experiments = experiments_of(checks.function("setup", setup), axes, labels)
    return bind_all(labels, experiments, observe or Observer({}), record, options)


def import_xarray() -> None:
    """It takes about as long as a compilation, so it is done while the runs are."""
    importlib.import_module("xarray")


class Assembler:
    """Labels the runs that are finished. It refuses names that clash before any run begins."""

    def __init__(
        self, axes: dict[str, Axis], experiments: Experiments, totals: Totals, options: Options
    ) -> None:
        self._axes, self._totals, self._options = axes, totals, options
        self._stacks, self._optima = experiments.stacks, dict[int, Any]()
        arrays, taken = totals.arrays, {*RESERVED, *axes}
        self._observed = {n.removeprefix(OBSERVED): n for n in arrays if n.startswith(OBSERVED)}
        for name, key in self._observed.items():
            for clash in {name, *(f"{name}_{i}" for i in range(arrays[key].ndim - 3))} & taken:
                raise ValueError(f"{clash!r} names both an observation and an axis or a variable.")
        self._by_objective = _by_objective(experiments)

    def study(self) -> Study:
        from jaxagd._results.dataset import dataset

        shape = tuple(len(axis.labels) for axis in self._axes.values())
        arrays = self._totals.arrays
        gap, knows_optimum = self._gaps(arrays["value"])
        recorded = {"value": arrays["value"], "gap": gap} | {name: arrays[name] for name in COSTS}
        recorded |= {name: arrays[key] for name, key in self._observed.items()}
        data = dataset(
            {name: axis.labels for name, axis in self._axes.items()},
            self._totals.steps,
            {name: array.reshape(shape + array.shape[1:]) for name, array in recorded.items()},
            (arrays["status"] == Status.DIVERGED).reshape(*shape, -1),
            knows_optimum,
            describe_run(self._options),
        )
        is_free = "diverged_at" not in data.variables  # Earlier releases left the name to the user.
        if is_free and not np.isnan(arrays["diverged_at"]).all():
            data["diverged_at"] = data["diverged"].dims, arrays["diverged_at"].reshape(*shape, -1)
        return Study(data)

    def _gaps(self, values: np.ndarray) -> tuple[np.ndarray, bool]:
        optima, knows_all = np.zeros(values.shape[:2], values.dtype), True
        for indices in self._by_objective:
            stacks = self._stacks[first := indices[0]]
            if first not in self._optima:
                self._optima[first] = optimal_value(stacks)
            if (optimum := self._optima[first]) is None:
                of_runs = np.fmin.reduce(values[indices], (0, 2))
                lowest = np.fmin.reduce(of_runs) if stacks[0].runs is None else of_runs
                optimum, knows_all = np.where(np.isfinite(lowest), lowest, 0), False
            optima[indices] = optimum
        return values - optima[..., None], knows_all


def _by_objective(experiments: Experiments) -> list[list[int]]:
    """The experiments that share an optimum. A `setup` may build the same problem many times."""
    stacks, digest = experiments.stacks, tree.Digests()
    sharing = grouped_by(stacks, lambda index: tuple(map(id, stacks[index])))
    if len(sharing) == 1:  # The data need not be read.
        return sharing

    def objective(indices: list[int]) -> Hashable:
        return objective_key(stacks[indices[0]], digest)

    return [sorted(i for each in alike for i in each) for alike in grouped_by(sharing, objective)]
