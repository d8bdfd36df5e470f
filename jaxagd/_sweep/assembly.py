"""From the runs of a study back to a labelled result."""

import importlib

import numpy as np

from jaxagd._results.runs import COSTS
from jaxagd._results.study import Study
from jaxagd._run.status import Status
from jaxagd._sweep.axes import RESERVED, Axes
from jaxagd._sweep.optima import Optima
from jaxagd._sweep.options import Options
from jaxagd._sweep.provenance import describe_run
from jaxagd._sweep.totals import OBSERVED, Totals


def import_xarray() -> None:
    """It takes about as long as a compilation, so it is done while the runs are."""
    importlib.import_module("xarray")


class Assembler:
    """Labels the runs that are finished. It refuses names that clash before any run begins."""

    def __init__(self, axes: Axes, optima: Optima, totals: Totals, options: Options) -> None:
        self._axes, self._totals, self._options = axes, totals, options
        arrays, taken = totals.arrays, {*RESERVED, *axes.named}
        self._observed = {n.removeprefix(OBSERVED): n for n in arrays if n.startswith(OBSERVED)}
        for name, key in self._observed.items():
            for clash in {name, *(f"{name}_{i}" for i in range(arrays[key].ndim - 3))} & taken:
                raise ValueError(f"{clash!r} names both an observation and an axis or a variable.")
        if "stopped_at" in arrays and "stopped_at" in {*taken, *self._observed}:
            raise ValueError("'stopped_at' is the step at which stop ends a run. Rename yours.")
        self._optima = optima

    def study(self) -> Study:
        from jaxagd._results.dataset import dataset

        arrays, along_axes = self._totals.arrays, self._axes.along_axes
        gap, knows_optimum = self._optima.gaps(arrays["value"])
        recorded = {"value": arrays["value"], "gap": gap} | {name: arrays[name] for name in COSTS}
        recorded |= {name: arrays[key] for name, key in self._observed.items()}
        data = dataset(
            {name: axis.labels for name, axis in self._axes.named.items()},
            self._totals.steps,
            {name: along_axes(array) for name, array in recorded.items()},
            along_axes(arrays["status"] == Status.DIVERGED.value),
            knows_optimum,
            describe_run(self._options),
        )
        is_free = "diverged_at" not in data.variables  # Earlier releases left the name to the user.
        if is_free and not np.isnan(arrays["diverged_at"]).all():
            data["diverged_at"] = data["diverged"].dims, along_axes(arrays["diverged_at"])
        if "stopped_at" in arrays:
            data["stopped_at"] = data["diverged"].dims, along_axes(arrays["stopped_at"])
        return Study(data)
