"""The table of a study's final results."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxagd._results import labelled, statistics, tuning
from jaxagd._results.runs import COSTS


def table(data: xr.Dataset, y: Any, maximize: bool) -> pd.DataFrame:
    axes, failed = labelled.axes_of(data), labelled.has_diverged(data)

    def by_run(array: xr.DataArray) -> np.ndarray:
        """[experiment, run]"""
        spread = array.variable.set_dims(dict(failed.sizes)).transpose(*axes, "run")
        return spread.values.reshape(-1, data.sizes["run"])

    observed = [name for name in labelled.observed_numbers(data) if not _is_named(y, name)]
    stopped_at = labelled.event(data, "stopped_at")
    costs = [name for name in COSTS if name in data]
    final = labelled.at_last_record(data[["value", *costs, *observed]])
    is_run, results = by_run(final["value"].notnull()), labelled.results(data, y, maximize, "y")
    steps = final["step"] if stopped_at is None else np.fmin(stopped_at, final["step"])

    columns = _of_results(by_run(results), is_run)
    columns["step"] = _mean(by_run(steps), is_run)  # type: ignore[arg-type]
    columns |= {name: _mean(by_run(final[name]), is_run) for name in costs}
    columns |= {"runs": is_run.sum(1), "diverged": by_run(failed).sum(1)}
    if stopped_at is not None:
        columns["stopped"] = by_run(stopped_at.notnull()).sum(1)

    def apart(name: str, kind: str) -> str:
        return f"{name} ({kind})" if name in columns else name

    chosen = {apart(n, "axis"): by_run(a)[:, 0] for n, a in tuning.choices(data).items()}
    medians = {
        apart(name, "observed"): statistics.median_of_survivors(by_run(final[name].where(~failed)))
        for name in observed
    }
    index = _index(data, axes, [apart(axis, "axis") for axis in axes])
    found = pd.DataFrame(chosen | columns | medians, index)[is_run.any(1)]
    is_relative = labelled.is_gap(y) and not labelled.knows_optimum(data)
    return found.rename_axis(columns="gap to the lowest f seen" if is_relative else results.name)


def _is_named(y: Any, name: str) -> bool:
    return isinstance(y, str) and y == name


def _of_results(results: np.ndarray, is_run: np.ndarray) -> dict[str, np.ndarray]:
    """Merged studies may have different numbers of runs."""
    quantiles, counts = np.full((3, len(results)), np.nan), is_run.sum(1)
    ordered = np.sort(np.where(is_run, results, np.nan))
    for count in np.unique(counts[counts > 0]):
        quantiles[:, counts == count] = statistics.median_and_band(ordered[counts == count, :count])
    named = dict(zip(("median", "q10", "q90"), quantiles, strict=True))
    return named | {"mean": _mean(results, is_run)}


def _mean(values: np.ndarray, is_run: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):
        return values.sum(1, where=is_run) / is_run.sum(1)


def _index(data: xr.Dataset, axes: list[str], names: list[str]) -> pd.Index | None:
    levels = [data[axis].values for axis in axes]
    if len(axes) > 1:
        return pd.MultiIndex.from_product(levels, names=names)
    return pd.Index(levels[0], name=names[0]) if axes else None
