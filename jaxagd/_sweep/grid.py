"""Families of methods that differ in their settings, and run as one batch."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Sized
from typing import Any

import jax
import numpy as np

from jaxagd._core import checks, machine
from jaxagd._methods.base import Method
from jaxagd._results.labels import is_number, texts_of
from jaxagd._run.algorithm import Algorithm
from jaxagd._run.bind import AnyMethod

_BYTES_OF_A_MEMBER = 20_000  # with its traced program
_MOST_FROM_AN_ITERATOR = 100_000


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """What `grid` returns: one of the `members` for each of the `settings`."""

    factory: Callable[..., AnyMethod]
    settings: tuple[dict[str, Any], ...]
    members: tuple[AnyMethod, ...]

    def texts(self, digits: int = 6) -> list[list[str]]:
        """For each member, the text of each setting."""
        columns = zip(*(setting.values() for setting in self.settings), strict=True)
        return list(map(list, zip(*(texts_of(column, digits) for column in columns), strict=True)))

    def labels(self, family: str) -> list[str]:
        """The label of each member, with six digits of each setting unless it needs more."""
        for digits in (6, 17):
            shown = [
                ", ".join(map("{}={}".format, self.settings[0], row)) for row in self.texts(digits)
            ]
            if len(set(shown)) == len(shown):
                break
        return [f"{family} ({text})" for text in shown]


def check_count(sizes: Iterable[int], fix: str = "Use fewer values.") -> None:
    count = math.prod(sizes)
    machine.check_memory(f"{count:,} combinations", _BYTES_OF_A_MEMBER * count, fix)


def listed_values(name: str, values: Any) -> list:
    if (
        isinstance(values, str)
        or not isinstance(values, Iterable)
        or getattr(values, "ndim", 1) == 0
    ):
        raise TypeError(f"{name} must be a list of values to try, got {values!r}.")
    if isinstance(values, Sized):
        check_count([len(values)])
        listed = values.tolist() if isinstance(values, np.ndarray | jax.Array) else list(values)
    else:
        listed = list(itertools.islice(values, _MOST_FROM_AN_ITERATOR + 1))
        if len(listed) > _MOST_FROM_AN_ITERATOR:
            raise ValueError(
                f"{name} gives more than {_MOST_FROM_AN_ITERATOR:,} values, and may never end. "
                "Give a list, or cut it with itertools.islice."
            )
    listed = [v.item() if isinstance(v, np.generic) else v for v in listed]
    if not listed:
        raise ValueError(f"{name} is empty. Give at least one value to try.")
    return listed


def grid(factory: Callable[..., AnyMethod], /, **values: Iterable) -> Grid:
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
    axes = {name: listed_values(name, listed) for name, listed in values.items()}
    for name, listed in axes.items():
        for value in filter(is_number, listed):
            checks.finite(f"Each value of {name}", value)
    check_count(map(len, axes.values()))
    settings = [dict(zip(axes, row, strict=True)) for row in itertools.product(*axes.values())]
    members = [
        checks.instance(
            "What factory returns", factory(**s), (Method, Algorithm), "jaxagd.from_optax(...)"
        )
        for s in settings
    ]
    return Grid(factory, tuple(settings), tuple(members))
