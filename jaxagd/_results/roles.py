"""Which axis of a study takes which role in a figure, and the scale of what it shows."""

from typing import Any

import xarray as xr

from jaxagd._core import checks
from jaxagd._results import labelled
from jaxagd._results.lines import Scale
from jaxagd._results.summary import printable


def other_axes(data: xr.Dataset, y: xr.DataArray, /, **roles: Any) -> list[str]:
    """The axes that vary and have no role."""
    axes = [axis for axis in labelled.axes_of(data) if axis in y.dims]
    taken = [checks.choice(role, axis, axes) for role, axis in roles.items() if axis is not None]
    if len(set(taken)) < len(taken):
        raise ValueError(f"An axis can have only one of the roles {list(roles)}, got {taken}.")
    return [axis for axis in axes if axis not in taken and data.sizes[axis] > 1]


def refuse_other_axes(rest: list[str], roles: str) -> None:
    if rest:
        raise ValueError(
            f"The axis {rest[0]!r} has no place in this figure. Give it as {roles}, tune it with "
            f"best({rest[0]!r}), or select from it with Study(study.data.sel(...))."
        )


def facets(data: xr.Dataset, row: str | None, col: str | None) -> list[list[tuple[str, dict]]]:
    """Each panel's title and its place along those axes."""
    rows, cols = (
        [{a: i} for i in range(data.sizes[a])] if a else [dict[str, int]()] for a in (row, col)
    )
    places = [[first | second for second in cols] for first in rows]
    return [
        [(labelled.describe(data, [*at], [*at.values()]), at) for at in each] for each in places
    ]


def scale_of(data: xr.Dataset, y: Any, values: xr.DataArray, asked: Any, maximize: bool) -> Scale:
    if labelled.is_gap(y):
        label, floor = data["gap"].attrs.get("relative_to", "f*"), labelled.gap_floor(data).min()
        return Scale.of(f"f − {label}", values.values, asked, maximize, floor)
    return Scale.of(printable(str(values.name or "")), values.values, asked, maximize)
