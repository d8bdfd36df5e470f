"""Whether one method's error is really below another's."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxagd._results import labelled, statistics

if TYPE_CHECKING:
    from xarray import Dataset

NUMBERS = ("ratio", "low", "high", "difference", "difference_low", "difference_high")


class _Ratio(NamedTuple):
    ratio: np.ndarray
    low: np.ndarray
    high: np.ndarray
    diverged: np.ndarray


class Comparison(_Ratio):
    """The mean final result of one method against that of another, for each noise level.

    It unpacks as its first four attributes.

    Attributes:
        ratio: The first mean over the second. For gaps, it is below 1 where the first method wins.
        low: The lower end of a 95% interval. An infinite end says that the runs cannot bound it.
        high: Its upper end.
        diverged: The runs of each of the two methods that diverged, [2, level].
        difference: The first mean less the second.
        difference_low: The lower end of its 95% interval.
        difference_high: Its upper end.
    """

    difference: np.ndarray
    difference_low: np.ndarray
    difference_high: np.ndarray


def compared(
    data: "Dataset", axis: str, pair: list[int], y: Any, maximize: bool, stacklevel: int
) -> "Dataset":
    """The `NUMBERS` for the values at two indices of an axis, over the other axes."""
    import xarray

    finals = labelled.results(data, y, maximize, "y").broadcast_like(data["diverged"])
    data = data.isel({axis: pair}).transpose(axis, ..., "run", "step")
    dims = data["diverged"].dims
    finals = finals.isel({axis: pair}).transpose(*dims)
    if labelled.is_gap(y):
        finals = finals.clip(labelled.gap_floor(data))
        if not labelled.knows_optimum(data):
            statistics.warn_of_unknown_optimum(stacklevel + 1)
    labels = data[axis].values.tolist()
    numbers = statistics.compared(finals.values, data["value"].values, labels, stacklevel + 1)
    coords = {f"{dim} (axis)" if dim in NUMBERS else dim: data[dim].values for dim in dims[1:-1]}
    variables = {name: ([*coords], each) for name, each in zip(NUMBERS, numbers, strict=True)}
    variables["diverged"] = ["side", *coords], labelled.has_diverged(data).values.sum(-1)
    return xarray.Dataset(variables, coords | {"side": ["first", "second"]})
