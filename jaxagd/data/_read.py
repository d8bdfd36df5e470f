"""From a file to features and a target."""

import os
from collections.abc import Sequence
from pathlib import Path
from types import SimpleNamespace as Choices
from typing import Literal

from jaxagd.data._dataset import Dataset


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
    labels: bool = False,
    categorical: bool | Literal["baseline"] = False,
    skip_incomplete: bool = False,
    sparse: bool = False,
) -> Dataset:
    """Reads CSV, TSV, LIBSVM, ARFF, npz, Parquet or xlsx, compressed or not, by its content.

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
        labels: Whether the target is any number of classes, which stay numbers or text.
        categorical: One-hot encodes columns of text. "baseline" leaves out each first category.
        skip_incomplete: Leaves out rows with a missing cell in a column that is used.
        sparse: Keeps a LIBSVM file sparse. One that is too large to hold densely always is.

    Raises:
        ValueError: If the file cannot be read without guessing. It names the row and column.

    >>> _ = Path("lengths.csv").write_text("id;length;ok\\n1;2,5;yes\\n2;0,5;no\\n")
    >>> table = read("lengths.csv", binary=True)
    >>> table.features, table.X.tolist(), table.y.tolist()
    (('length',), [[2.5], [0.5]], [1.0, 0.0])
    """
    from jaxagd.data import _formats, _select  # These load pandas, which is slow.

    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}.")
    drop, keep = ([names] if isinstance(names, str) else names for names in (drop, keep))
    targets = {"target": target, "binary": binary, "positive": positive, "labels": labels}
    choices = Choices(**targets, drop=drop, keep=keep, categorical=categorical, sparse=sparse)
    try:
        table = _formats.read_table(Path(path).expanduser().read_bytes(), header, decimal, encoding)
        return _select.split(table, choices, skip_incomplete)
    except ValueError as error:
        error.args = (f"{path}: {error}",)
        raise
