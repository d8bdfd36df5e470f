"""Telling file formats apart, and handing each to its library."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxagd.data import _libsvm, _text
from jaxagd.data._cells import Table, clean, default_names, numbered
from jaxagd.data._header import find_header

MOST_EXPANDED_BYTES = 2**30
_ATTRIBUTE = re.compile(r"""(?im)^\s*@attribute\s+(?:'(.*?)'|"(.*?)"|([^\s{]+))\s*(\{.*,.*,)?""")
_STREAMS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ\0": lzma}


def read_table(raw: bytes, header: bool | None, decimal: str | None, encoding: str | None) -> Table:
    with _read_as("an archive; it may be damaged"):
        raw, members = _unpacked(raw)
    if raw.startswith(b"PAR1"):
        return _read_parquet(raw)
    if members:
        is_xlsx = any(name.startswith("xl/") for name in members)
        return _read_xlsx(raw, header, decimal) if is_xlsx else _read_npz(raw)
    text, notes = _text.decode(raw, encoding)
    if _libsvm.is_libsvm(_text.first_lines(text)):
        return _libsvm.read(text)
    is_arff = re.match(r"(?i)(\s|%.*)*+@relation\b", text)
    table = _read_arff(text) if is_arff else _text.read_delimited(text, header, decimal)
    return table._replace(notes=notes + table.notes)


@contextlib.contextmanager
def _read_as(kind: str) -> Iterator[None]:
    try:
        yield
    except ImportError:
        fix = "pip install '.[data]' in jaxagd's source directory, or pip install pyarrow openpyxl"
        raise ImportError(f"Reading {kind} files needs the data extra. Run {fix}.") from None
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise ValueError(f"cannot read it as {kind}: {error}") from error


def _unpacked(raw: bytes) -> tuple[bytes, list[str]]:
    """The content, and its members if it is xlsx or npz."""
    size = 0
    if module := next((m for mark, m in _STREAMS.items() if re.match(mark, raw)), None):
        size = len(raw := module.open(io.BytesIO(raw)).read(MOST_EXPANDED_BYTES + 1))
    archive = zipfile.ZipFile(io.BytesIO(raw)) if raw.startswith(b"PK\3\4") else None
    entries = archive.infolist() if archive else []
    if max(size, sum(e.file_size for e in entries if e.compress_type)) > MOST_EXPANDED_BYTES:
        raise ValueError(f"it expands past the limit of {MOST_EXPANDED_BYTES:,} bytes. Unpack it.")
    names = [e.filename for e in entries if not re.search(r"__MACOSX|\.DS_Store|/$", e.filename)]
    if all(name.endswith(".npy") for name in names) or "xl/workbook.xml" in names:
        return raw, names
    if not archive or len(names) > 1:
        raise ValueError(f"it holds {len(names)} files. Unpack it, and give the table.")
    content = archive.read(names[0])
    return _unpacked(content) if names[0].endswith((".xlsx", ".npz")) else (content, [])


@_read_as("Parquet")
def _read_parquet(raw: bytes) -> Table:
    cells = pd.read_parquet(io.BytesIO(raw))
    index = [name for name in cells.index.names if name is not None]
    notes = [f"Left out the index {name!r}. To use it, save with reset_index()." for name in index]
    return Table(numbered(cells), list(map(clean, cells.columns)), notes)


@_read_as("xlsx")
def _read_xlsx(raw: bytes, header: bool | None, decimal: str | None) -> Table:
    from openpyxl import load_workbook

    stored, typed = (load_workbook(io.BytesIO(raw), data_only=only) for only in (True, False))
    wide = (s for s in typed.worksheets if pd.DataFrame(s.values).notna().any().sum() > 1)
    if (formulas := next(wide, None)) is None:
        raise ValueError("no sheet has two columns.")
    sheet = stored[formulas.title]
    for cell in (sheet[c.coordinate] for row in formulas for c in row if c.data_type == "f"):
        if cell.value is None and cell.data_type == "n":
            fix = "Open the file in a spreadsheet and save it"
            raise ValueError(f"the formula in {cell.coordinate} has no stored value. {fix}.")
    cells = numbered(pd.DataFrame(sheet.values, dtype=object)).dropna(axis=1, how="all")
    sample = cells.head(_text.SAMPLE_ROWS).to_numpy()
    skipped, names, notes = find_header([list(map(clean, row)) for row in sample], header)
    notes += [f"Read the sheet {sheet.title!r}."] * (len(stored.worksheets) > 1)
    text = [clean(cell) for cell in sample[skipped:].flat if isinstance(cell, str)]
    decimal = decimal or _text.decimal_mark(text, "")
    return Table(cells.iloc[skipped:].infer_objects(), names, notes, decimal)


@_read_as("npz")
def _read_npz(raw: bytes) -> Table:
    arrays = dict(np.load(io.BytesIO(raw), allow_pickle=False))
    tables = [name for name, array in arrays.items() if array.ndim == 2 and array.shape[1] > 1]
    lengths = {len(array) if array.ndim in (1, 2) else -1 for array in arrays.values()}
    if len(tables) > 1 or len(lengths) != 1 or -1 in lengths:
        shapes = {name: array.shape for name, array in arrays.items()}
        raise ValueError(f"expected X and y with the same number of rows, found {shapes}.")
    vectors = sorted((n for n in arrays if n not in tables), key=lambda name: name.lower() == "y")
    parts = [pd.DataFrame(arrays[name]) for name in (*tables, *vectors)]
    names = default_names(arrays[tables[0]].shape[1]) if tables else []
    return Table(numbered(pd.concat(parts, axis=1, ignore_index=True)), names + vectors, [])


def _read_arff(text: str) -> Table:
    """SciPy's reader refuses string attributes and non-ASCII categories."""
    text = re.sub(r"(?m)^[ \t]*%.*", "", text)
    head, *rest = re.split(r"(?im)^[ \t]*@data\b.*\n", text, maxsplit=1)
    if not rest or rest[0].lstrip().startswith("{"):
        raise ValueError("it is ARFF with no @data, or with sparse rows. Save it as CSV or LIBSVM.")
    found = [(clean("".join(name)), levels) for *name, levels in _ATTRIBUTE.findall(head)]
    names, nominal = [name for name, _ in found], frozenset(n for n, levels in found if levels)
    quote, above = "'" if re.search(r"(?m)(^|,)\s*'", rest[0]) else '"', head.count("\n") + 1
    cells = _text.parse(rest[0], ",", ".", len(names), above, quotechar=quote, escapechar="\\")
    return Table(cells, names, [], nominal=nominal)
