"""The axes of a study: the values that its `setup` is given, and their labels."""

import collections
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from jaxagd._core import checks
from jaxagd._results.labels import as_plain_number, is_number, texts_of
from jaxagd._sweep.experiment import Experiment
from jaxagd._sweep.grid import check_count, listed_values

RESERVED = ("run", "step", "value", "gap", "gradient_calls", "passes", "diverged", "side")


class Axis(NamedTuple):
    values: list
    labels: list  # all numbers, all flags or all text


def checked_axes(given: Any) -> dict[str, Axis]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) and name for name in given):
        raise TypeError('axes must map names to values, as in {"rate": [0.01, 0.1]}.')
    for name in given.keys() & RESERVED:
        raise ValueError(f"An axis cannot be named {name!r}, which the result uses. Rename it.")
    axes = {name: _axis(f"The axis {name!r}", values) for name, values in given.items()}
    check_count(len(axis.values) for axis in axes.values())
    return axes


def _axis(name: str, given: Any) -> Axis:
    if isinstance(given, set | frozenset):
        raise TypeError(f"{name} is a set, which has no order. Give a list.")
    labels = listed_values(name, given)
    values = list(given.values()) if isinstance(given, Mapping) else labels
    if all(map(is_number, labels)):  # Text labels stay as they are, since checkpoints hold them.
        labels = list(map(as_plain_number, labels))
    if any(isinstance(label, float) and math.isnan(label) for label in labels):
        raise ValueError(f"{name} has NaN among its values.")
    if not all(map(is_number, labels)) and not all(isinstance(label, bool) for label in labels):
        short = texts_of(labels)
        labels = short if len(set(short)) == len(short) else texts_of(labels, digits=17)
    for label, count in collections.Counter(labels).items():
        if count > 1:
            raise ValueError(
                f"{name} repeats the value {label!r}. Remove one, or label them with a dict."
            )
    return Axis(values, labels)


def labels_of(axes: dict[str, Axis]) -> list[str]:
    """For each combination, the label by which errors and checkpoints know it."""
    texts = ([f"{name}={label!r}" for label in axis.labels] for name, axis in axes.items())
    order = sorted(range(len(axes)), key=list(axes).__getitem__)
    return [f"({', '.join(row[i] for i in order)})" for row in itertools.product(*texts)]


def experiments_of(
    setup: Callable, axes: dict[str, Axis], labels: list[str]
) -> Iterator[Experiment | None]:
    """`setup` is called for each combination only when its experiment is asked for."""
    combinations = itertools.product(*(axis.values for axis in axes.values()))
    for label, values in zip(labels, combinations, strict=True):
        try:
            experiment = setup(**dict(zip(axes, values, strict=True)))
            if experiment is not None:
                example = "jaxagd.Experiment(problem, method)"
                checks.instance("What setup returns", experiment, Experiment, example)
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
            raise ValueError(f"setup failed for {label}, with {reason}") from error
        yield experiment
