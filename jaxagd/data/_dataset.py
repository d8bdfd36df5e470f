"""What the reader returns or raises."""

from typing import Any, NamedTuple

import numpy as np


class UnknownColumnError(ValueError):
    """A name or position matches no column, or several."""


class Dataset(NamedTuple):
    """A table of numbers.

    Attributes:
        X: The features, float64, of shape (rows, features). A SciPy CSR array if sparse.
        y: The target. Two labels have become 0 and 1.
        features: The names of the columns of X.
        target: The name of the target column.
        notes: What the reader left out or had to decide, in sentences.
    """

    X: Any
    y: np.ndarray
    features: tuple[str, ...]
    target: str
    notes: tuple[str, ...]
