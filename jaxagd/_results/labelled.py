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


def axes_of(data: Dataset) -> list[Any]:
    return [dim for dim in data["value"].dims if dim not in ("run", "step")]


def checked_axes(name: str, given: Any, options: Sequence) -> list[str]:
    listed = [given] if isinstance(given, str) or np.ndim(given) == 0 else list(given)
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"{name} must name one axis, or several different ones, got {given!r}.")
    return [checks.choice(name, axis, options) for axis in listed]


def has_diverged(data: Dataset) -> DataArray:
    return data["diverged"] == 1  # Merging fills what is missing with NaN.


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


def known_cost(data: Dataset, name: str) -> DataArray:
    cost = data[checks.choice("cost", name, ["step", "gradient_calls", "passes"])]
    if (cost.isnull() & data["value"].notnull()).any():
        raise ValueError(
            f"The {name} of some experiments are unknown. Use another cost, or state the passes of "
            "a noise.oracle or noise.stateful with passes=."
        )
    return cost


def text(value: Any) -> str:
    value = value.item() if isinstance(value, np.generic) else value
    return f"{value:g}" if isinstance(value, float) else str(value)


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
