"""The arrays that a sweep recorded. Statistics, plots and files are built on them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxagd._core import checks
from jaxagd._results import statistics
from jaxagd._run.status import Status

COSTS = ("gradient_calls", "passes")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SweepArrays:
    methods: tuple[str, ...]
    noise_levels: tuple[float, ...]
    steps: np.ndarray
    values: np.ndarray
    restart_steps: np.ndarray
    status: np.ndarray
    settings: dict[str, Any]
    _find_optimal_value: Callable[[], Any]
    metrics: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    gradient_calls: np.ndarray = None  # type: ignore[assignment]
    passes: np.ndarray = None  # type: ignore[assignment]
    # [method, level, run, record], for a cost that differs between runs
    _costs_of_runs: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in COSTS:
            if getattr(self, name) is None:
                unknown = np.full((*self.status.shape[:2], len(self.steps)), np.nan)
                object.__setattr__(self, name, unknown)

    @functools.cached_property
    def optimal_value(self) -> Any:
        """f*, or None if the problem does not know it. With a problem for each run, an array."""
        value = self._find_optimal_value()
        return value if value is None or np.ndim(value) else float(value)

    @functools.cached_property
    def gap(self) -> np.ndarray:
        """`values` − f*. If `optimal_value` is None, the lowest of `values` stands in for f*."""
        optimum = self.optimal_value
        if optimum is None:
            lowest = self.values.min((0, 1, 3) if has_problem_per_run(self) else None)
            optimum = np.where(np.isfinite(lowest), lowest, 0)
        if np.ndim(optimum):
            optimum = optimum.astype(self.values.dtype)[:, None]
        return self.values - optimum


def costs_of_runs(runs: SweepArrays, name: str) -> np.ndarray:
    """It broadcasts to [method, level, run, record]. Earlier releases kept only the mean."""
    own = runs._costs_of_runs.get(name)
    if own is None or own.shape != runs.values.shape:  # A user may have cut the values.
        return getattr(runs, name)[:, :, None]
    return own


def has_problem_per_run(runs: SweepArrays) -> bool:
    return runs.settings.get("problem_per_run", False)


def is_gap(runs: SweepArrays, name: str | None) -> bool:
    return name in (None, "gap") and name not in runs.metrics


def check_recorded(runs: SweepArrays, name: str | None, argument: str) -> None:
    checks.choice(argument, name, dict.fromkeys([None, "gap", "value", *runs.metrics]))


def recorded(runs: SweepArrays, name: str | None, maximize: bool = False) -> np.ndarray:
    """The gap, the value or a metric, [method, level, run, record]. NaN counts as the worst."""
    check_recorded(runs, name, "y")
    if name not in runs.metrics:
        values = runs.gap if is_gap(runs, name) else runs.values
        return np.where(np.isinf(values), -np.inf, values) if maximize else values
    values = runs.metrics[name]
    return np.where(np.isfinite(values), values, statistics.worst(maximize))


def finals(runs: SweepArrays, name: str | None, maximize: bool) -> np.ndarray:
    """At the last record. A diverged run may still have a finite metric, which must not win."""
    last = recorded(runs, name, maximize)[..., -1].astype(float)
    is_masked = diverged(runs) & (maximize or name in runs.metrics)
    return np.where(is_masked, statistics.worst(maximize), last)


def title_of(runs: SweepArrays, name: str | None) -> str:
    if is_gap(runs, name):
        return f"f − {'lowest f seen' if runs.optimal_value is None else 'f*'}"
    return name if name in runs.metrics else "f"


def diverged(runs: SweepArrays) -> np.ndarray:
    return runs.status == Status.DIVERGED


def gap_floor(runs: SweepArrays) -> float:
    size = 0 if runs.optimal_value is None else np.abs(runs.optimal_value).max()
    return float(statistics.rounding_floor(size, runs.values, runs.gap))


def grids(runs: SweepArrays) -> dict[str, dict[str, dict[str, Any]]]:
    """For each family, the setting of each of its labels."""
    return runs.settings.get("grids", {})


def index_of(runs: SweepArrays, label: str) -> int:
    if label in runs.methods:
        return runs.methods.index(label)
    if label in grids(runs):
        raise ValueError(f"{label!r} is a grid. Call best() first, or name one of its members.")
    raise ValueError(f"There is no method {label!r}. The choices are {list(runs.methods)}.")
