"""Reading the quantities of a study's Dataset by their names."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxagd._core import checks
from jaxagd._results import statistics
from jaxagd._results.labels import as_plain_number, is_number, texts_of

if TYPE_CHECKING:
    from xarray import DataArray, Dataset, Variable

_COUNTED = ("gradient_calls", "passes")


def axes_of(data: Dataset) -> list[Any]:
    return [dim for dim in data["value"].dims if dim not in ("run", "step")]


def checked_axes(name: str, given: Any, options: Sequence) -> list[str]:
    listed = [given] if isinstance(given, str) or np.ndim(given) == 0 else list(given)
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"{name} must name one axis, or several different ones, got {given!r}.")
    return [checks.choice(name, axis, options) for axis in listed]


def has_diverged(data: Dataset) -> DataArray:
    return data["diverged"] == 1  # Merging fills what is missing with NaN.


def event(data: Dataset, name: str) -> DataArray | None:
    """`diverged_at` or `stopped_at`, unless it is absent, or a user's own observation."""
    return data[name] if name in data.data_vars and "step" not in data[name].dims else None


def steps_taken(data: Dataset) -> DataArray:
    """At each record. A run that has stopped takes no more."""
    stopped_at = event(data, "stopped_at")
    return data["step"] if stopped_at is None else np.fmin(stopped_at, data["step"])  # type: ignore[return-value]


def _last_record(data: Dataset) -> tuple[Variable, Variable]:
    """Its place for each run, and whether there is none."""
    is_blank = data["value"].variable.isnull()
    last = data.sizes["step"] - 1 - is_blank[{"step": slice(None, None, -1)}].argmin("step")
    return last, is_blank.all("step")


def at_last_record(data: Dataset) -> Dataset:
    last, is_absent = _last_record(data)
    final = data.isel(step=last)
    return final.assign_coords(step=final["step"].where(~is_absent)) if is_absent.any() else final


def quantity(data: Dataset, y: Any, argument: str) -> DataArray:
    """The numbers that `y` names, or `y` itself at the study's coordinates."""
    if hasattr(y, "dims"):
        try:
            y = y.sel({dim: data[dim].values for dim in y.indexes if dim in data.dims})
        except KeyError:
            raise ValueError(
                f"{argument} lacks some of this study's runs or experiments."
            ) from None
    else:
        y = data[checks.choice(argument, y, [n for n in data.variables if n not in data.dims])]
    if own := [dim for dim in y.dims if dim not in data["value"].dims]:
        raise ValueError(
            f"{argument} must be one number for each run, but has the axes {own}. Reduce it first, "
            f"as in study.final[{y.name or 'error'!r}].mean({own[0]!r})."
        )
    return y.reset_coords(drop=True)


def along_runs(data: Dataset, y: DataArray, maximize: bool) -> DataArray:
    """`y` with the worst value in place of any that was recorded and is not finite."""
    return y.where(np.isfinite(y) | data["value"].isnull(), statistics.worst(maximize))


def results(data: Dataset, y: Any, maximize: bool, argument: str) -> DataArray:
    """Each run's final `y`, with runs last. It is the worst if it diverged, and NaN if left out."""
    from xarray import DataArray

    y, (last, is_absent) = quantity(data, y, argument), _last_record(data)
    pooled = [dim for dim in axes_of(data) if dim not in y.dims]
    is_absent, failed = is_absent.all(pooled), has_diverged(data).variable.any(pooled)
    found = y.variable.isel(step=last.min(pooled)) if "step" in y.dims else y.variable
    found = found.astype(float).set_dims(dict(failed.sizes)).transpose(..., "run")
    found = found.where(found.notnull() & ~failed, statistics.worst(maximize)).where(~is_absent)
    return DataArray(found, {dim: data[dim].variable for dim in found.dims}, name=y.name)


def is_gap(y: Any) -> bool:
    return isinstance(y, str) and y == "gap"


def knows_optimum(data: Dataset) -> bool:
    return data["gap"].attrs.get("relative_to", "f*") == "f*"


def gap_floor(data: Dataset) -> DataArray:
    """For each run, the gap below which there is only rounding."""
    final = at_last_record(data[["value", "gap"]]).reset_coords(drop=True)
    optimum = (final["value"] - final["gap"].where(np.isfinite)).fillna(0)
    arrays = (optimum.values, data["value"].values, data["gap"].values)
    return optimum.copy(data=statistics.rounding_floor(*arrays))


def observed_numbers(data: Dataset) -> list[str]:
    """The names of the observations that are one number at each record."""
    names = (str(name) for name, array in data.items() if {*array.dims} == {*data["value"].dims})
    return [name for name in names if name not in ("value", "gap", *_COUNTED)]


def cost_names(data: Dataset) -> list[str]:
    return ["step", *_COUNTED, *observed_numbers(data)]


def known_cost(data: Dataset, name: str) -> DataArray:
    cost, is_recorded = data[checks.choice("cost", name, cost_names(data))], data["value"].notnull()
    if name == "step":
        return cost
    if name not in _COUNTED:
        return _observed_cost(cost, is_recorded, has_diverged(data))
    if (cost.isnull() & is_recorded).any():
        raise ValueError(
            f"The {name} of some experiments are unknown. Use another cost, or state the passes of "
            "a noise.oracle or noise.stateful with passes=."
        )
    return cost


def _observed_cost(cost: DataArray, is_recorded: DataArray, failed: DataArray) -> DataArray:
    """A diverged run may have lost count. It has then spent at least the most that it showed."""
    if (~np.isfinite(cost) & is_recorded & ~failed).any():
        raise ValueError(
            f"{cost.name!r} cannot be a cost, since some experiments did not observe it, or gave "
            "no finite number. Observe it in all, as 0 where there is none."
        )
    most = np.fmax.accumulate(cost.where(np.isfinite).values, cost.get_axis_num("step"))
    highest = cost.copy(data=most)
    if ((cost < highest) & ~failed).any():
        raise ValueError(
            f"{cost.name!r} cannot be a cost, since it falls during some runs. Observe its total "
            "so far."
        )
    return highest.fillna(0).where(is_recorded)


def text(value: Any) -> str:
    value = value.item() if isinstance(value, np.generic) else value
    return f"{value:g}" if isinstance(value, float) else str(value)


def short_text(value: Any) -> str:
    """For a figure: a number to three digits, unless five are exact. A dash stands for NaN."""
    if not isinstance(value, float | np.floating):
        return str(value)
    if np.isnan(value):
        return "–"
    return exact if float(exact := f"{value:.5g}") == value else f"{value:.3g}"


def distinct_texts(values: np.ndarray) -> list[str]:
    """With as many digits as tell the values apart."""
    if values.dtype.kind != "f":
        return list(map(str, values))
    for digits in range(3, 18):
        if len(set(texts := [f"{value:.{digits}g}" for value in values])) == len(values):
            break
    return texts


def describe(data: DataArray | Dataset, dims: Sequence[Hashable], at: Sequence[int]) -> str:
    pairs = zip(dims, at, strict=True)
    return ", ".join(f"{dim} = {text(data[dim].values[index])}" for dim, index in pairs)


def index_of(data: Dataset, axis: str, value: Any) -> int:
    """Of a label along an axis, or of the value that `study` labelled so."""
    labels, plain = data[axis].values.tolist(), as_plain_number(value)
    is_text = any(isinstance(label, str) for label in labels)
    if is_text:  # Each value was written with as many digits as tell them all apart.
        spellings = [texts_of([plain], digits)[0] for digits in (17, 6)] + [str(value)]
    elif is_number(plain) or isinstance(plain, bool):
        spellings = [plain]
    else:
        spellings = []
    for spelling in spellings:
        if spelling in labels:
            return labels.index(spelling)
    raise ValueError(f"{axis} must be one of {labels}, got {value!r}.")
