"""The arrays that a sweep recorded. Statistics, plots and files are built on them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxagd._run.status import Status


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Runs:
    methods: tuple[str, ...]
    noise_levels: tuple[float, ...]
    steps: np.ndarray
    values: np.ndarray
    restart_steps: np.ndarray
    status: np.ndarray
    settings: dict[str, Any]
    _find_optimal_value: Callable[[], float | None]
    metrics: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    gradient_calls: np.ndarray = None  # type: ignore[assignment]
    passes: np.ndarray = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        for name in ("gradient_calls", "passes"):
            if getattr(self, name) is None:
                unknown = np.full((*self.status.shape[:2], len(self.steps)), np.nan)
                object.__setattr__(self, name, unknown)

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


def diverged(runs: Runs) -> np.ndarray:
    return runs.status == Status.DIVERGED


def rounding_floor(runs: Runs) -> float:
    """A gap below this is rounding. It may be zero or negative, so it has no ratio or logarithm."""
    floor = np.finfo(runs.values.dtype).eps * abs(runs.optimal_value or runs.values.min())
    if 0 < floor < np.inf:
        return float(floor)
    return float(np.min(runs.gap, where=runs.gap > 0, initial=1.0))


def grids(runs: Runs) -> dict[str, dict[str, dict[str, Any]]]:
    """For each family, the setting of each of its labels."""
    return runs.settings.get("grids", {})


def index_of(runs: Runs, label: str) -> int:
    if label in runs.methods:
        return runs.methods.index(label)
    if label in grids(runs):
        raise ValueError(f"{label!r} is a grid. Call best() first, or name one of its members.")
    raise ValueError(f"There is no method {label!r}. The choices are {list(runs.methods)}.")
