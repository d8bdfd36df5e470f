"""From a file to features and a target."""

import os
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np


class Dataset(NamedTuple):
    """A table of numbers.

    Attributes:
        X: The features, float64, of shape (rows, features).
        y: The target. Labels have become 0 and 1.
        features: The names of the columns of X.
        target: The name of the target column.
        notes: What the reader left out or had to decide, in sentences.
    """

    X: np.ndarray
    y: np.ndarray
    features: tuple[str, ...]
    target: str
    notes: tuple[str, ...]


def read(
    path: str | os.PathLike,
    *,
    target: str | None = None,
    binary: bool = False,
    positive: str | float | None = None,
    drop: Sequence[str] = (),
    keep: Sequence[str] = (),
    header: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> Dataset:
    """Reads CSV, TSV or LIBSVM (gzipped or not), npz, Parquet or xlsx, told apart by content.

    Columns of text and id columns are left out, and listed in `notes`. Names match whatever their
    letter case and spacing, and a number picks a column by position, from 1.

    Args:
        path: The file.
        target: The column to predict. The last one by default.
        binary: Whether the target must be two classes, which become 0 and 1.
        positive: The class that becomes 1; all others become 0.
        drop: Columns to leave out.
        keep: Columns to use although they look like ids.
        header: Whether the first row of the table holds names. Detected by default.
        decimal: The decimal mark. Detected by default.
        encoding: The text encoding. By default any Unicode form, or else Windows-1252.

    Raises:
        ValueError: If the file cannot be read without guessing. It names the row and column.

    >>> from pathlib import Path
    >>> _ = Path("lengths.csv").write_text("id;length;ok\\n1;2,5;yes\\n2;0,5;no\\n")
    >>> table = read("lengths.csv", binary=True)
    >>> table.features, table.X.tolist(), table.y.tolist()
    (('length',), [[2.5], [0.5]], [1.0, 0.0])
    """
    from jaxagd.data import _formats, _select

    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}.")
    drop, keep = ([names] if isinstance(names, str) else names for names in (drop, keep))
    try:
        table = _formats.read_table(path, header, decimal, encoding)
        return Dataset(*_select.split(table, target, binary, positive, drop, keep))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
