"""What a sweep returns, and its file format."""

import dataclasses
import functools
import json
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxagd._core import checks
from jaxagd._methods.base import MAX_RESTARTS
from jaxagd._results import as_study, files
from jaxagd._results.compare import Comparison
from jaxagd._results.runs import COSTS, SweepArrays, has_problem_per_run
from jaxagd._results.study import Study
from jaxagd._results.summary import Summary, summarise

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure

FORMAT_VERSION = 3  # It has an optimal value for each run. Other sweeps are written as version 2.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SweepResult(SweepArrays):
    """The outcome of `sweep`, in NumPy arrays.

    Attributes:
        methods: The labels of the methods.
        noise_levels: The noise levels.
        steps: The recorded steps, ascending.
        values: The objective, [method, level, run, record]. Infinite where it was not finite.
        restart_steps: The step after which each of the two restarts came, or −1,
            [method, level, run, 2].
        status: `Status.MAX_STEPS` or `Status.DIVERGED`, [method, level, run].
        settings: The sweep's arguments, seed and library versions, as JSON data.
        metrics: Each metric, [method, level, run, record].
        gradient_calls: The gradients used by each recorded step, probes included, as a mean over
            the runs, [method, level, record]. NaN in a file of format 1.
        passes: The same for the rows touched, in passes over the data.
        gap: `values` − f*. If `optimal_value` is None, the lowest of `values` stands in for f*.
        optimal_value: f*, or None if the problem does not know it. With a problem for each run,
            an array [run].
    """

    def best(self, by: str | None = None, *, maximize: bool = False) -> "SweepResult":
        """The result with each `grid` replaced by its best setting at each noise level.

        The first half of the runs choose, and the result holds the other half, so that tuning does
        not flatter it. `settings["chosen"]` has the choices. It warns if one lies at the edge of
        its grid.

        Args:
            by: The metric whose final mean decides. By default, the objective does.
            maximize: Whether higher is better, as for an accuracy.
        """
        return as_study.best(self, by, maximize)

    def compare(
        self, first: str, second: str, y: str | None = None, *, maximize: bool | None = None
    ) -> Comparison:
        """The mean final result of one method against another's, as a ratio and as a difference.

        The 95% intervals come from pairs of runs, which share their random numbers. A ratio
        of numbers with mixed signs has no interval, so read their difference.

        Args:
            first: The label of a method.
            second: That of another.
            y: "value" or a metric, in place of the gap.
            maximize: Whether higher is better. A diverged run counts as infinitely bad, or as NaN
                for a metric whose direction is not given, and brings a warning.
        """
        return as_study.compare(self, first, second, y, maximize)

    def steps_to(self, gap: float) -> np.ndarray:
        """The first recorded step at or below a gap, [method, level, run], or infinity."""
        reached = self.gap <= checks.non_negative("gap", gap)
        return np.where(reached.any(-1), self.steps[reached.argmax(-1)], np.inf)

    def to_frame(self) -> "pandas.DataFrame":
        """A tidy table, with a row for each method, level, run and recorded step."""
        from jaxagd._results import dataset

        return dataset.frame_of_sweep(self)

    def to_xarray(self) -> "xarray.Dataset":
        """A Dataset like that of a `Study`, whose axes are "method" and "noise_level"."""
        from jaxagd._results import dataset

        return dataset.of_sweep(self)

    def summary(self, y: str | None = None, *, maximize: bool = False) -> Summary:
        """The final gap of each method and level, as a table that prints and exports.

        Args:
            y: "value" or a metric, in place of the gap.
            maximize: Whether higher is better, so that NaN counts as the lowest result.
        """
        return summarise(self, y, maximize)

    def plot(
        self,
        path: str | os.PathLike | None = None,
        *,
        bounds: Mapping[str, ArrayLike] | None = None,
        x: str = "step",
        y: str | None = None,
        yscale: str | None = None,
        maximize: bool = False,
    ) -> "Figure":
        """Draws the median gap and its 10–90% band, with a panel for each noise level.

        Args:
            path: Where to save the figure. Without it, the figure is left to `pyplot.show`.
            bounds: Labelled curves to draw as well, as from `jaxagd.bounds`, each of shape
                [record] or [level, record].
            x: "step", "gradient_calls" or "passes". "noise_level", or a keyword of a `grid`, draws
                the final result against its values.
            y: "value" or a metric, in place of the gap.
            yscale: "linear" or "log". By default, log for a positive quantity that falls far.
            maximize: Whether higher is better, so that NaN counts as the lowest result.
        """
        from jaxagd._results import canvas, sweep_plots

        figure = sweep_plots.figure(self, bounds or {}, x, y, yscale, maximize, path is None)
        return canvas.saved(figure, path)

    def save(self, path: str | os.PathLike) -> None:
        """Writes an npz file for `load`, atomically. With several processes, process 0 writes."""
        if not files.is_writer():
            return
        arrays = {
            "format_version": 3 if has_problem_per_run(self) else 2,
            "methods": np.array(self.methods),
            "noise_levels": np.array(self.noise_levels),
            "optimal_value": np.nan if self.optimal_value is None else self.optimal_value,
            "settings": json.dumps(self.settings),
            "metric_names": np.array(list(self.metrics), str),
            **{f"metric_{index}": values for index, values in enumerate(self.metrics.values())},
            **{name: getattr(self, name) for name in (*_ARRAYS, *COSTS)},
            **{name + _OF_RUNS: costs for name, costs in self._costs_of_runs.items()},
        }
        files.write_npz(path, arrays)

    def __repr__(self) -> str:
        return f"SweepResult of {self.status.shape[-1]} runs:\n{self.summary()}"

    def __reduce__(self) -> tuple:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        fields["_find_optimal_value"] = functools.partial(_identity, self.optimal_value)
        return SweepResult, tuple(fields.values())


_ARRAYS = ("steps", "values", "restart_steps", "status")
_OF_RUNS = "_of_runs"


def _identity(value: Any) -> Any:
    return value


def load(path: str | os.PathLike) -> Any:
    """Reads the `SweepResult` or the `Study` that `save` wrote, with this or an earlier release."""
    with open(path, "rb") as file:
        is_netcdf = file.read(4) == b"\x89HDF"
    if is_netcdf:
        from jaxagd._results import dataset

        return Study(dataset.load(path))
    try:
        arrays = files.read_npz(path)
        version = int(arrays["format_version"])
        if version <= FORMAT_VERSION:
            return _from_arrays(arrays if version > 1 else _from_version_1(arrays))
    except (KeyError, ValueError, TypeError) as error:
        reason = f"it has no {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged, or is not a saved sweep: {reason}.") from error
    raise files.newer_format(path, version, FORMAT_VERSION)


def _from_version_1(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    unknown = np.full((*arrays["status"].shape[:2], arrays["steps"].size), np.nan)
    return arrays | dict.fromkeys(COSTS, unknown) | {"metric_names": np.array([], str)}


def _from_arrays(arrays: dict[str, np.ndarray]) -> SweepResult:
    steps, values, restart_steps, status = (arrays[name] for name in _ARRAYS)
    methods, levels = tuple(map(str, arrays["methods"])), tuple(map(float, arrays["noise_levels"]))
    leading = (len(methods), len(levels), *status.shape[2:3])
    metrics = {str(name): arrays[f"metric_{i}"] for i, name in enumerate(arrays["metric_names"])}
    costs = [arrays[name] for name in COSTS]
    expected = [
        (status, leading),
        (restart_steps, (*leading, MAX_RESTARTS)),
        *((array, (*leading, len(steps))) for array in (values, *metrics.values())),
        *((array, (*leading[:2], len(steps))) for array in costs),
    ]
    if not values.size or any(array.shape != shape for array, shape in expected):
        raise ValueError("its arrays do not fit together")
    optimum = arrays["optimal_value"].astype(float)
    if optimum.shape not in ((), leading[2:]):
        raise ValueError("its arrays do not fit together")
    find = functools.partial(_identity, None if np.isnan(optimum).any() else optimum)
    settings = json.loads(str(arrays["settings"]))
    of_runs = {name: arrays[name + _OF_RUNS] for name in COSTS if name + _OF_RUNS in arrays}
    recorded = steps, values, restart_steps, status
    calls, passes = costs
    return SweepResult(methods, levels, *recorded, settings, find, metrics, calls, passes, of_runs)
