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
    from pandas import DataFrame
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
            `diverged_at` has the step from which that showed. If any experiment has a `stop`,
            `stopped_at` has the step at which it ended each run, or NaN. Where f* is unknown, `gap`
            is to the lowest value that any experiment reached on the same problem.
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
        self,
        /,
        *,
        step: int | None = None,
        gradient_calls: Any = None,
        passes: Any = None,
        **observed: Any,
    ) -> "Study":
        """The study without the records past a cost, so that methods compare at equal cost.

        Each run ends at its last record within the cost. Record densely if that must be close.
        A run that diverged only after that record no longer counts as diverged.
        Anything observed that never falls is a cost too, as in `until(messages=1000)`.
        """
        limits = {"step": step, "gradient_calls": gradient_calls, "passes": passes, **observed}
        limits = {name: checks.non_negative(name, n) for name, n in limits.items() if n is not None}
        if not limits:
            raise TypeError("until needs a cost: step=, gradient_calls=, passes= or one observed.")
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
        last = data["step"].where(is_kept, 0).max("step")
        for name in ("diverged_at", "stopped_at"):
            if (step_of := labelled.event(data, name)) is not None:
                cut[name] = step_of.where(step_of <= last)
        if "diverged_at" in cut and "step" not in cut["diverged_at"].dims:
            cut["diverged"] = data["diverged"].where(~(data["diverged_at"] > last), False)
        cut = {name: array.assign_attrs(data[name].attrs) for name, array in cut.items()}
        steps = is_kept.any([dim for dim in is_kept.dims if dim != "step"]).values
        return Study(data.assign(cut).isel(step=steps))

    def cost_to(
        self, target: Any, y: Any = "gap", cost: str = "step", *, maximize: bool = False
    ) -> "DataArray":
        """For each run, the cost at its first record at or below a target.

        It is infinite if there is none, or if the run diverged. For the exact cost, whatever is
        recorded, let the experiment `stop` at the target.

        Args:
            target: A number, or a DataArray of one for each problem.
            y: What must reach it.
            cost: "step", "gradient_calls", "passes", or anything observed that never falls.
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
        costs = labelled.steps_taken(data) if cost == "step" else labelled.known_cost(data, cost)
        costs = costs.where(reached & ~labelled.has_diverged(data), np.inf)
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
        not flatter it. It warns if a choice lies at the edge of its axis. Where an axis changes
        nothing, it does not, and a coordinate such as `rate_is_ignored` says so.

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

    def summary(self, y: Any = "gap", *, maximize: bool = False) -> "DataFrame":
        """A pandas table with a row for each experiment, and the axes as its index.

        Its columns are what `best` chose; the `median`, `q10`, `q90` and `mean` of the final `y`;
        the mean `step`, `gradient_calls` and `passes` at the end; how many `runs` there are, and
        how many `diverged` or `stopped`; and the median of each observed number, over the runs that
        did not diverge if they are more than half.

        >>> def setup(rate):
        ...     problem = ja.Problem(lambda x: x**2 / 2, 1.0, optimal_value=0.0)
        ...     return ja.Experiment(problem, ja.from_optax(optax.sgd(rate)), steps=2)
        >>> ja.study(setup, {"rate": [0.5, 1.0]}).summary().loc[0.5, ["mean", "passes"]].tolist()
        [0.03125, 2.0]
        """
        from jaxagd._results import study_summary

        return study_summary.table(self.data, y, maximize)

    def plot(
        self,
        path: Path | None = None,
        x: str = "step",
        y: Any = "gap",
        hue: str | None = None,
        col: str | None = None,
        row: str | None = None,
        *,
        xscale: str | None = None,
        yscale: str | None = None,
        statistic: str = "median",
        maximize: bool = False,
    ) -> "Figure":
        """Draws a line for each experiment of a panel, and says which values `best` chose.

        Args:
            path: Where to save the figure. Without it, the figure is left to `pyplot.show`.
            x: "step", "gradient_calls", "passes", or anything observed that never falls. An axis
                draws the final result against it.
            y: What to draw.
            hue: The axis that gives the colours, by default the first that is left. Any others
                give the dashes.
            col: The axis that gives the columns of panels.
            row: The axis that gives their rows.
            xscale: "linear" or "log". By default, log for a cost, or for an axis of wide range.
            yscale: "linear" or "log". By default, log for a positive quantity that falls far.
            statistic: "median", with a band from the 10% to the 90% quantile of the runs, or
                "mean", with Student's 95% interval.
            maximize: Whether higher is better.
        """
        from jaxagd._results import study_plots

        view = study_plots.View(xscale, yscale, statistic, maximize)
        return study_plots.curves(self.data, path, x, y, hue, col, row, view)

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
        """Draws the median final `value` over the axes `x` and `y`. It marks diverged runs."""
        from jaxagd._results import heatmap

        return heatmap.heatmap(self.data, path, x, y, value, col, row, maximize)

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
