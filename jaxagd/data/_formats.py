"""Telling file formats apart, and handing each to its library."""

import gzip
import importlib
import io
import os
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from jaxagd.data import _text
from jaxagd.data._header import find_header
from jaxagd.data._table import Table, clean, default_names

MOST_DENSE_CELLS = 2**27  # 1 GiB of float64
MOST_COLUMNS = 100_000
_LIBSVM_LINE = re.compile(r"\s*[-+]?[\d.]+(e[-+]?\d+)?\s+(qid:\d+\s+)?\d+:[^\s:]+(\s|$)", re.I)


def read_table(
    path: str | os.PathLike, header: bool | None, decimal: str | None, encoding: str | None
) -> Table:
    raw = Path(path).expanduser().read_bytes()
    try:
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.decompress(raw)
        members = zipfile.ZipFile(io.BytesIO(raw)).namelist() if raw.startswith(b"PK\3\4") else None
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile) as error:
        raise ValueError(f"the archive is damaged: {error}.") from None
    if raw.startswith(b"PAR1"):
        return _guarded("Parquet", lambda: _read_parquet(raw))
    if members is not None:
        if any(name.startswith("xl/") for name in members):
            return _guarded("xlsx", lambda: _read_xlsx(raw, header, decimal))
        if all(name.endswith(".npy") for name in members):
            return _guarded("npz", lambda: _read_npz(raw))
        raise ValueError("it is a zip archive, but not xlsx or npz. Unpack it, or save it as CSV.")
    text, notes = _text.decode(raw, encoding)
    if any(map(_LIBSVM_LINE.match, _text.first_lines(text)[:20])) and "," not in _last_line(text):
        return _guarded("LIBSVM", lambda: _read_libsvm(text))
    table = _text.read_delimited(text, header, decimal)
    return table._replace(notes=notes + table.notes)


def _last_line(text: str) -> str:
    return text[-10_000:].rstrip().rpartition("\n")[2].partition("#")[0]


def _guarded(kind: str, read: Callable[[], Table]) -> Table:
    try:
        return read()
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise ValueError(f"cannot read it as {kind}: {error}") from error


def _require_extra(module: str, kind: str) -> None:
    try:
        importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"Reading {kind} files needs jaxagd's data extra. In the jaxagd source directory run "
            "pip install '.[data]', or anywhere run pip install pyarrow openpyxl."
        ) from None


def _numbered(cells: pd.DataFrame, names: list[str]) -> Table:
    cells.index = pd.RangeIndex(1, len(cells) + 1)
    return Table(cells, names, [])


def _read_parquet(raw: bytes) -> Table:
    _require_extra("pyarrow", "Parquet")
    cells = pd.read_parquet(io.BytesIO(raw))
    return _numbered(cells, list(map(clean, cells.columns)))


def _read_xlsx(raw: bytes, header: bool | None, decimal: str | None) -> Table:
    _require_extra("openpyxl", "xlsx")
    with pd.ExcelFile(io.BytesIO(raw), engine="openpyxl") as book:
        sheets = (
            (
                name,
                pd.read_excel(
                    book, name, header=None, dtype=object, keep_default_na=False, na_values=[""]
                ),
            )
            for name in book.sheet_names
        )
        wide = ((name, cells) for name, cells in sheets if cells.notna().any().sum() > 1)
        name, cells = next(wide, (None, None))
        notes = [f"Read the sheet {name!r}."] if len(book.sheet_names) > 1 else []
    if cells is None:
        raise ValueError("no sheet has two columns.")
    cells = cells.dropna(axis=1, how="all")
    sample = cells.head(_text.SAMPLE_ROWS).to_numpy()
    skipped, names, found = find_header([list(map(clean, row)) for row in sample], header)
    typed = [clean(cell) for cell in sample[skipped:].flat if isinstance(cell, str)]
    cells.index += 1
    return Table(
        cells[skipped:].infer_objects(),
        names,
        notes + found,
        decimal or _text.decimal_mark(typed, ""),
    )


def _read_npz(raw: bytes) -> Table:
    with np.load(io.BytesIO(raw), allow_pickle=False) as archive:
        arrays = {name: archive[name] for name in archive.files}
    tables = [name for name, array in arrays.items() if array.ndim == 2 and array.shape[1] > 1]
    lengths = {len(array) if array.ndim in (1, 2) else -1 for array in arrays.values()}
    if len(tables) > 1 or len(lengths) != 1 or -1 in lengths:
        shapes = {name: array.shape for name, array in arrays.items()}
        raise ValueError(f"expected X and y with the same number of rows, found {shapes}.")
    vectors = sorted(
        arrays.keys() - tables, key=lambda name: (name.lower() == "y", list(arrays).index(name))
    )
    parts = [pd.DataFrame(arrays[name]) for name in (*tables, *vectors)]
    names = default_names(arrays[tables[0]].shape[1]) if tables else []
    return _numbered(pd.concat(parts, axis=1, ignore_index=True), names + vectors)


def _read_libsvm(text: str) -> Table:
    from sklearn.datasets import load_svmlight_file as load

    limits = f"the limits are {MOST_COLUMNS:,} columns and {MOST_DENSE_CELLS:,} cells"
    try:
        X, y = load(io.BytesIO(text.encode()))
    except OverflowError:
        raise ValueError(f"it is too wide to hold densely: {limits}.") from None
    except ValueError as error:
        raise ValueError(f"row {_first_bad_line(text, load)}: {error}") from None
    rows, columns = X.shape
    if columns > MOST_COLUMNS or rows * columns > MOST_DENSE_CELLS:
        raise ValueError(
            f"{rows:,} rows of {columns:,} columns are too many to hold densely: {limits}."
        )
    return _numbered(
        pd.DataFrame(np.column_stack([X.toarray(), y])), [*default_names(columns), "label"]
    )


def _first_bad_line(text: str, load: Callable) -> int:
    """scikit-learn does not say where it stopped, so bisect."""
    lines = text.split("\n")
    low, high = 0, len(lines)
    while high - low > 1:
        middle = (low + high) // 2
        try:
            load(io.BytesIO("\n".join(lines[low:middle]).encode()))
            low = middle
        except ValueError:
            high = middle
    return high
