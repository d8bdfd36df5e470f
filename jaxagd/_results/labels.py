"""The labels of the values along an axis."""

import collections
import numbers
import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def as_plain_number(value: Any) -> Any:
    """Python's own, for NumPy's or JAX's. One that they lack, such as a Fraction, is a float."""
    if isinstance(value, np.generic | np.ndarray | jax.Array) and value.ndim == 0:
        return value.item()
    return float(value) if is_number(value) and np.asarray(value).dtype == object else value


def texts_of(values: Sequence, digits: int = 6) -> list[str]:
    """The same in every process. Objects that would read alike are numbered."""

    def text(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.{digits}g}" if digits < 17 else repr(value)
        return getattr(value, "__name__", None) or re.sub(r" at 0x[0-9a-fA-F]+", "", str(value))

    texts, objects = list(map(text, values)), collections.defaultdict[str, dict](dict)
    for value, shown in zip(values, texts, strict=True):
        if callable(value) or " at 0x" in str(value):
            objects[shown].setdefault(id(value), len(objects[shown]) + 1)
    return [
        f"{shown} #{objects[shown][id(value)]}" if len(objects[shown]) > 1 else shown
        for value, shown in zip(values, texts, strict=True)
    ]
