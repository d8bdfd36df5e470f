"""What a sweep returns, and its file format."""

import dataclasses
import functools
import json
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxagd._drivers import processes
from jaxagd._methods.base import MAX_RESTARTS
from jaxagd._sweeps import files
from jaxagd._sweeps.summary import Summary, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SweepResult:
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
    """

    methods: tuple[str, ...]
    noise_levels: tuple[float, ...]
    steps: np.ndarray
    values: np.ndarray
    restart_steps: np.ndarray
    status: np.ndarray
    settings: dict[str, Any]
    _find_optimal_value: Callable[[], float | None]

    @functools.cached_property
    def optimal_value(self) -> float | None:
        """f*, or None if the problem does not know it."""
        value = self._find_optimal_value()
        return None if value is None else float(value)

    @functools.cached_property
    def gap(self) -> np.ndarray:
        """`values` − f*. If `optimal_value` is None, the lowest of `values` stands in for f*."""
        if self.optimal_value is not None:
            return self.values - self.optimal_value
        lowest = self.values.min()
        return self.values - (lowest if np.isfinite(lowest) else 0)

    def summary(self) -> Summary:
        """The final gap of each method and level, as a table that prints and exports."""
        return summarise(self)

    def plot(
        self,
        path: str | os.PathLike | None = None,
        *,
        bounds: Mapping[str, ArrayLike] | None = None,
    ) -> "Figure":
        """Draws the median gap and its 10–90% band, with a panel for each noise level.

        Args:
            path: Where to save the figure. Without it, the figure is left to `pyplot.show`.
            bounds: Labelled curves to draw as well, as from `jaxagd.bounds`, each of shape
                [record] or [level, record].
        """
        from jaxagd._sweeps import plot

        figure = plot.sweep_figure(self, bounds or {}, managed=path is None)
        if path is not None:
            plot.save(figure, path)
        return figure

    def save(self, path: str | os.PathLike) -> None:
        """Writes an npz file for `load`, atomically. With several processes, process 0 writes."""
        if not processes.is_leader():
            return
        arrays = {
            "format_version": FORMAT_VERSION,
            "methods": np.array(self.methods),
            "noise_levels": np.array(self.noise_levels),
            "optimal_value": np.nan if self.optimal_value is None else self.optimal_value,
            "settings": json.dumps(self.settings),
        }
        files.write_npz(path, arrays | {name: getattr(self, name) for name in _ARRAYS})

    def __repr__(self) -> str:
        return f"SweepResult of {self.status.shape[-1]} runs:\n{self.summary()}"

    def __reduce__(self) -> tuple:
        fields = [getattr(self, field.name) for field in dataclasses.fields(self)[:-1]]
        return SweepResult, (*fields, functools.partial(_identity, self.optimal_value))


_ARRAYS = ("steps", "values", "restart_steps", "status")


def _identity(value: float | None) -> float | None:
    return value


def load(path: str | os.PathLike) -> SweepResult:
    """Reads a file that `SweepResult.save` wrote, with this or any earlier release."""
    try:
        arrays = files.read_npz(path)
        version = int(arrays["format_version"])
        if version <= FORMAT_VERSION:
            return _from_arrays(arrays)
    except (KeyError, ValueError, TypeError) as error:
        reason = f"it has no {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged, or is not a saved sweep: {reason}.") from error
    raise ValueError(
        f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this release "
        "reads. Upgrade jaxagd."
    )


def _from_arrays(arrays: dict[str, np.ndarray]) -> SweepResult:
    steps, values, restart_steps, status = (arrays[name] for name in _ARRAYS)
    methods, levels = tuple(map(str, arrays["methods"])), tuple(map(float, arrays["noise_levels"]))
    lanes = (len(methods), len(levels), *status.shape[2:3])
    shapes = (status.shape, values.shape, restart_steps.shape)
    if not values.size or shapes != (lanes, (*lanes, len(steps)), (*lanes, MAX_RESTARTS)):
        raise ValueError("its arrays do not fit together")
    optimum = float(arrays["optimal_value"])
    find = functools.partial(_identity, None if np.isnan(optimum) else optimum)
    settings = json.loads(str(arrays["settings"]))
    return SweepResult(methods, levels, steps, values, restart_steps, status, settings, find)
