"""Families of methods that differ in their settings, and run as one batch."""

import dataclasses
import itertools
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxagd._core import checks
from jaxagd._methods.base import Method


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """What `grid` returns: one of the `members` for each of the `settings`."""

    factory: Callable[..., Method]
    settings: tuple[dict[str, Any], ...]
    members: tuple[Method, ...]

    def labels(self, family: str) -> list[str]:
        """The label of each member, with six digits of each setting unless it needs more."""
        for digits in (6, 17):
            shown = [
                ", ".join(f"{name}={_text(value, digits)}" for name, value in setting.items())
                for setting in self.settings
            ]
            if len(set(shown)) == len(shown):
                break
        return [f"{family} ({text})" for text in shown]


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _text(value: Any, digits: int) -> str:
    if isinstance(value, float):
        return f"{value:.{digits}g}" if digits < 17 else repr(value)
    return getattr(value, "__name__", str(value))


def _checked_values(name: str, values: Any) -> list:
    if (
        isinstance(values, str)
        or not isinstance(values, Iterable)
        or getattr(values, "ndim", 1) == 0
    ):
        raise TypeError(f"{name} must be a list of values to try, got {values!r}.")
    listed = values.tolist() if isinstance(values, np.ndarray | jax.Array) else list(values)
    listed = [v.item() if isinstance(v, np.generic) else v for v in listed]
    if not listed:
        raise ValueError(f"{name} is empty. Give at least one value to try.")
    for value in filter(is_number, listed):
        checks.finite(f"Each value of {name}", value)
    return listed


def grid(factory: Callable[..., Method], /, **values: Iterable) -> Grid:
    """A family of methods for `sweep`: `factory(**setting)` for every combination of the values.

    Members that differ only in numbers compile once and run as one batch. Each is labelled like
    "SGD (rate=0.1)", and `SweepResult.best` keeps the best one for each noise level.

    >>> family = grid(lambda rate: ja.from_optax(optax.sgd(rate)), rate=[0.01, 0.1])
    >>> ja.sweep(ja.problems.cycle(10), {"SGD": family}, runs=2, steps=20).methods
    ('SGD (rate=0.01)', 'SGD (rate=0.1)')
    """
    checks.function("factory", factory)
    if not values:
        raise TypeError("grid needs values to try, as in grid(factory, rate=[0.01, 0.1]).")
    axes = {name: _checked_values(name, listed) for name, listed in values.items()}
    settings = [dict(zip(axes, row, strict=True)) for row in itertools.product(*axes.values())]
    members = [
        checks.instance("What factory returns", factory(**s), Method, "jaxagd.from_optax(...)")
        for s in settings
    ]
    return Grid(factory, tuple(settings), tuple(members))
