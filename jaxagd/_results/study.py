"""What a study returns. xarray is imported when one is made."""

import dataclasses
import json
import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxagd._core import checks
from jaxagd._results import labelled, statistics, tuning
from jaxagd._results.compare import compared

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import DataArray, Dataset

Path = str | os.PathLike


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The outcome of `study`. To analyse a part, or a merger, wrap it: `Study(study.data.sel(…))`.

    Where a method takes the name of a variable, it also takes a DataArray over the study's axes,
    such as that of `cost_to`. A diverged run always counts as infinitely bad.

    Attributes:
        data: An xarray Dataset over the axes, "run" and "step". It has `value`, `gap`,
            `gradient_calls`, `passes` and what was observed, with NaN where nothing was recorded.
            `diverged` marks the runs that failed at any step. If there are any,
            `diverged_at` has the step from which that showed. Where f* is unknown, `gap` is to the
            lowest value that any experiment reached on the same problem.
    """

    data: "Dataset"

    def __post_init__(self) -> None:
        names = getattr(self.data, "data_vars", ())
        if "value" not in names or "diverged" not in names or {"run", "step"} - {*self.data.dims}:
            raise TypeError(
                'A Study needs a Dataset with the variables "value" and "diverged", and the axes '
                '"run" and "step". To keep one run or step, select a list, as in sel(step=[10]).'
            )

    @property
    def settings(self) -> dict[str, Any]:
        """How it was run: the seed, the versions, the `engine`, and the `engine_reasons`.

        It is empty if xarray has dropped the attributes of `data`, as some operations do.
        """
        return json.loads(self.data.attrs.get("settings", "{}"))

    @property
    def final(self) -> "Dataset":
        """`data` at each run's last record."""
        return labelled.at_last_record(self.data)

    def until(
        self, *, step: int | None = None, gradient_calls: Any = None, passes: Any = None
    ) -> "Study":
        """The study without the records past a cost, so that methods compare at equal cost.

        Each run ends at its last record within the cost. Record densely if that must be close.
        A run that diverged only after that record no longer counts as diverged.
        """
        limits = {"step": step, "gradient_calls": gradient_calls, "passes": passes}
        limits = {name: checks.non_negative(name, n) for name, n in limits.items() if n is not None}
        if not limits:
            raise TypeError("until needs a cost: step=, gradient_calls= or passes=.")
        data = self.data
        is_kept = is_recorded = data["value"].notnull()
        for name, limit in limits.items():
            most = limit * (1 + statistics.COST_ROUNDING)
            is_kept = is_kept & (labelled.known_cost(data, name) <= most)
        if not is_kept.any():
            raise ValueError(f"No run has a record within {limits}. Record earlier steps.")
        if emptied := int((is_recorded.any("step") & ~is_kept.any("step")).sum()):
            warnings.warn(f"{emptied} runs have no record within {limits}.", stacklevel=2)
        cut = {name: a.where(is_kept) for name, a in data.items() if "step" in a.dims}
        if "diverged_at" in data.data_vars and "step" not in data["diverged_at"].dims:
            is_later = data["diverged_at"] > data["step"].where(is_kept, 0).max("step")
            cut["diverged"] = data["diverged"].where(~is_later, False)
            cut["diverged_at"] = data["diverged_at"].where(~is_later)
        cut = {name: array.assign_attrs(data[name].attrs) for name, array in cut.items()}
        steps = is_kept.any([dim for dim in is_kept.dims if dim != "step"]).values
        return Study(data.assign(cut).isel(step=steps))

    def cost_to(
        self, target: Any, y: Any = "gap", cost: str = "step", *, maximize: bool = False
    ) -> "DataArray":
        """For each run, the cost at its first record at or below a target.

        It is infinite if there is none, or if the run diverged.

        Args:
            target: A number, or a DataArray of one for each problem.
            y: What must reach it.
            cost: "step", "gradient_calls" or "passes".
            maximize: Whether it must be at or above the target instead.
        """
        data, values = self.data, labelled.quantity(self.data, y, "y")
        if "step" not in values.dims:
            raise ValueError("y must have the axis 'step'. Take it from study.data.")
        if labelled.is_gap(y) and not labelled.knows_optimum(data):
            statistics.warn_of_unknown_optimum(stacklevel=3)
        is_array = hasattr(target, "dims")
        target = (
            labelled.quantity(data, target, "target")
            if is_array
            else checks.finite("target", target)
        )
        reached = (values >= target if maximize else values <= target) & np.isfinite(values)
        costs = labelled.known_cost(data, cost).where(
            reached & ~labelled.has_diverged(data), np.inf
        )
        found = costs.min("step").where(data["value"].notnull().any("step"))
        return found.transpose(*labelled.axes_of(data), "run").rename(f"{cost} to target")

    def best(
        self,
        over: str | Sequence[str],
        by: Any = "gap",
        statistic: str | float = "mean",
        maximize: bool = False,
    ) -> "Study":
        """The study without some axes, each of which becomes a coordinate that holds the choice.

        The first half of the runs choose, and the result holds the other half, so that tuning does
        not flatter it. It warns if a choice lies at the edge of its axis.

        Args:
            over: An axis, or a list of them.
            by: What decides, at the end of each run. If it is a DataArray that lacks some axes, one
                choice serves all their values.
            statistic: Of the runs: "mean", "median" or a quantile, such as 0.9.
            maximize: Whether higher is better, as for an accuracy.
        """
        choice = tuning.choose(self.data, over, by, statistic, maximize, stacklevel=3)
        return Study(tuning.held_out(self.data, choice, stacklevel=3))

    def compare(
        self, axis: str, first: Any, second: Any, y: Any = "gap", *, maximize: bool = False
    ) -> "Dataset":
        """The mean final result at one value of an axis against that at another.

        Returns:
            A Dataset over the other axes, with the fields of a `Comparison`. `diverged` has one
            more axis, "side", for the first and the second. An axis with the name of a field, such
            as "ratio", becomes "ratio (axis)".
        """
        checks.choice("axis", axis, labelled.axes_of(self.data))
        pair = [labelled.index_of(self.data, axis, each) for each in (first, second)]
        return compared(self.data, axis, pair, y, maximize, stacklevel=3)

    def plot(
        self,
        path: Path | None = None,
        x: str = "step",
        y: Any = "gap",
        hue: str | None = None,
        col: str | None = None,
        row: str | None = None,
        *,
        yscale: str | None = None,
        maximize: bool = False,
    ) -> "Figure":
        """Draws the median and its 10–90% band, with a line for each experiment of a panel.

        Args:
            path: Where to save the figure. Without it, the figure is left to `pyplot.show`.
            x: "step", "gradient_calls" or "passes". An axis draws the final result against it.
            y: What to draw.
            hue: The axis that gives the colours, by default the first that is left. Any others
                give the dashes.
            col: The axis that gives the columns of panels.
            row: The axis that gives their rows.
            yscale: "linear" or "log". By default, log for a positive quantity that falls far.
            maximize: Whether higher is better.
        """
        from jaxagd._results import study_plots

        return study_plots.curves(self.data, path, x, y, hue, col, row, yscale, maximize)

    def heatmap(
        self,
        path: Path | None = None,
        x: str | None = None,
        y: str | None = None,
        value: Any = "gap",
        col: str | None = None,
        row: str | None = None,
        *,
        maximize: bool = False,
    ) -> "Figure":
        """Draws the median final `value` over the axes `x` and `y`. A cross marks diverged runs."""
        from jaxagd._results import study_plots

        return study_plots.heatmap(self.data, path, x, y, value, col, row, maximize)

    def profile(
        self,
        path: Path | None = None,
        over: str | Sequence[str] = "problem",
        hue: str = "method",
        by: Any = "gap",
    ) -> "Figure":
        """Draws a performance profile (Dolan and Moré, 2002).

        For each `hue`, it shows the share of problems on which the median of `by` is within a
        factor of the lowest, up to 100. `over` names the axes whose values are the problems.
        """
        from jaxagd._results import study_plots

        return study_plots.profile(self.data, path, over, hue, by)

    def save(self, path: Path) -> None:
        """Writes a netCDF file for `load`, atomically. xarray opens it without jaxagd."""
        from jaxagd._results import dataset

        dataset.save(self.data, path)

    def __repr__(self) -> str:
        return f"Study of {self.data.drop_attrs()!r}"
