"""The axes of a study: the values that its `setup` is given, and their labels."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxagd._core import machine
from jaxagd._results import labelled
from jaxagd._results.labels import as_plain_number, is_number, texts_of
from jaxagd._sweep.grid import check_count, listed_values

RESERVED = ("run", "step", "value", "gap", "gradient_calls", "passes", "diverged", "side")
_BYTES_OF_A_VALUE = 64  # of a vectorized axis, with its label and the least that a result takes


class Axis(NamedTuple):
    values: Any  # a list, or an array if it is vectorized
    labels: Any  # all numbers, all flags or all text


@dataclasses.dataclass(frozen=True)
class Axes:
    """Experiments are numbered along the `called` axes first, and then the `vectorized` ones."""

    named: dict[str, Axis]
    vectorized: list[str]

    @classmethod
    def checked(cls, given: Any, vectorize: Any) -> "Axes":
        if not isinstance(given, Mapping) or not all(isinstance(n, str) and n for n in given):
            raise TypeError('axes must map names to values, as in {"rate": [0.01, 0.1]}.')
        for name in given.keys() & RESERVED:
            raise ValueError(f"An axis cannot be named {name!r}, which the result uses. Rename it.")
        chosen = _checked_names(vectorize, list(given))
        named = {
            name: (_vectorized_axis if name in chosen else _axis)(f"The axis {name!r}", values)
            for name, values in given.items()
        }
        axes = cls(named, [name for name in named if name in chosen])
        fix = "Use fewer values, or name the numeric axes in vectorize."
        check_count(axes.lengths(axes.called), fix)
        return axes

    @property
    def called(self) -> list[str]:
        """Those for each of whose values `setup` is called."""
        return [name for name in self.named if name not in self.vectorized]

    @property
    def grid(self) -> tuple[int, ...]:
        return self.lengths(self.vectorized)

    def lengths(self, names: list[str]) -> tuple[int, ...]:
        return tuple(len(self.named[name].values) for name in names)

    def settings(self) -> Iterator[dict[str, Any]]:
        """The values of the `called` axes, for each call."""
        rows = itertools.product(*(self.named[name].values for name in self.called))
        return (dict(zip(self.called, row, strict=True)) for row in rows)

    def labels(self) -> list[str]:
        """For each call, the label by which errors and checkpoints know it."""
        texts = [[f"{n}={label!r}" for label in self.named[n].labels] for n in self.called]
        if self.vectorized:
            texts += [["vectorized"]]
        order = sorted(range(len(self.called)), key=self.called.__getitem__)
        order += range(len(self.called), len(texts))
        return [f"({', '.join(row[i] for i in order)})" for row in itertools.product(*texts)]

    def indices_of(self, experiment: int) -> dict[str, int]:
        names = self.called + self.vectorized
        indices = np.unravel_index(experiment, self.lengths(names))
        return dict(zip(names, map(int, indices), strict=True))

    def along_axes(self, array: np.ndarray) -> np.ndarray:
        """With the axes, in their given order, in place of its first dimension.

        That runs through the experiments, or only through the calls.
        """
        names, calls = self.called + self.vectorized, self.lengths(self.called)
        grid = (1,) * len(self.grid) if len(array) == math.prod(calls) else self.grid
        array = array.reshape(calls + grid + array.shape[1:])
        return np.moveaxis(array, list(map(names.index, self.named)), range(len(names)))

    def by_experiment(self, array: np.ndarray) -> np.ndarray:
        """The reverse, for an array over the axes alone."""
        return array.transpose([*map([*self.named].index, self.called + self.vectorized)]).ravel()


def _checked_names(vectorize: Any, names: list[str]) -> list[str]:
    if isinstance(vectorize, bool):
        raise TypeError('vectorize must list the names of axes, as in vectorize=["rate"].')
    if isinstance(vectorize, set | frozenset | Mapping) or hasattr(vectorize, "isdisjoint"):
        vectorize = list(vectorize)
    if vectorize is None or (isinstance(vectorize, list | tuple) and not vectorize):
        return []
    return labelled.checked_axes("vectorize", vectorize, names)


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
            raise _repeat(name, label)
    return Axis(values, labels)


def _repeat(name: str, label: Any) -> ValueError:
    return ValueError(f"{name} repeats the value {label!r}. Remove one, or label them with a dict.")


def _vectorized_axis(name: str, given: Any) -> Axis:
    """It may have millions of values, so plain numbers are checked as one array."""
    is_array = isinstance(given, np.ndarray | jax.Array) and given.ndim == 1
    if is_array or isinstance(given, list | tuple | range):
        machine.check_memory(name, _BYTES_OF_A_VALUE * len(given), "Use fewer values.")
        if len(given) and (_holds_numbers(given) if is_array else _are_plain(given, {int, float})):
            values = _representable(name, np.asarray(given))
            distinct, counts = np.unique(values, return_counts=True)
            if (counts > 1).any():
                raise _repeat(name, distinct[counts.argmax()].item())
            return Axis(values, values)
    listed, labels = _axis(name, given)
    listed = list(map(as_plain_number, listed))
    if not _are_plain(listed, {int, float, bool}):
        raise TypeError(f"{name} must hold only single numbers. Remove it from vectorize.")
    return Axis(_representable(name, np.asarray(listed)), labels)


def _holds_numbers(array: Any) -> bool:
    return array.dtype.kind in "biuf"


def _are_plain(values: Iterable, types: set[type]) -> bool:
    return set(map(type, values)) <= {*types, np.float64}


def _representable(name: str, values: np.ndarray) -> np.ndarray:
    """As the 64-bit numbers that Python has, if JAX's own can tell them apart."""
    if not _holds_numbers(values):  # NumPy keeps very large integers as objects.
        raise ValueError(f"{name} has integers of more than 64 bits. Write them as floats.")
    python_type = {"b": bool, "i": int, "u": int}.get(values.dtype.kind, float)
    kind = np.dtype(jnp.result_type(python_type))
    with np.errstate(over="ignore"):
        narrow = values.astype(kind)
    if np.isnan(narrow).any():
        raise ValueError(f"{name} has NaN among its values.")
    is_lost = narrow != values
    if python_type is float:
        is_lost &= ~np.isfinite(narrow) | (abs(narrow) < np.finfo(kind).tiny)
    if is_lost.any() or len(np.unique(narrow)) < len(np.unique(values)):
        raise ValueError(
            f"{name} has values that {kind} cannot hold, or cannot tell apart. Set jax_enable_x64, "
            "or remove it from vectorize."
        )
    return values.astype(python_type)
