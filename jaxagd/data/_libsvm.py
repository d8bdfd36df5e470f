"""LIBSVM's format: a label, then index:value pairs."""

import re

import numpy as np
import pandas as pd
from scipy import sparse

from jaxagd.data._cells import Table, default_names

_MOST_COLUMNS = 10_000_000
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_ROW = re.compile(rf"\s*{_NUMBER}(?:\s+\d+:{_NUMBER})*+\s*", re.ASCII)
_TIMES = re.compile(r"\S+(\s+[012]?\d:[0-5]\d)+\s*")
_IGNORED = re.compile(r"#.*|\bqid:\d+")


def is_libsvm(lines: list[str]) -> bool:
    rows = [row for line in lines if (row := _IGNORED.sub("", line).strip())]
    valid = [row for row in rows if _ROW.fullmatch(row)]
    text = "".join(valid)
    are_times = all(map(_TIMES.fullmatch, valid)) and re.search(r"\t|:0\d", text)
    return 2 * len(valid) >= len(rows) and ":" in text and not are_times


def read(text: str) -> Table:
    rows = {n: row for n, row in enumerate(_IGNORED.sub("", text).split("\n"), 1) if row.strip()}
    if bad := next((number for number, row in rows.items() if not _ROW.fullmatch(row)), None):
        raise ValueError(f"row {bad} is not a label and index:value pairs of numbers.")
    pointers = np.cumsum([0, *(row.count(":") for row in rows.values())])
    numbers = np.fromstring(" ".join(rows.values()).replace(":", " "), sep=" ")
    starts = 2 * pointers[:-1] + np.arange(len(rows))
    indices, values = np.delete(numbers, starts).reshape(-1, 2).T
    indices -= indices.min() > 0  # Most files count from 1.
    if (width := indices.max() + 1) > _MOST_COLUMNS:
        raise ValueError(f"it has {width:,.0f} columns, and the limit is {_MOST_COLUMNS:,}.")
    X = sparse.csr_array(
        (values.copy(), np.int32(indices), np.int32(pointers)), (len(rows), int(width))
    )
    X.sum_duplicates()
    if X.nnz < len(values):
        raise ValueError(f"row {list(rows)[np.argmax(X.indptr != pointers) - 1]} repeats an index.")
    labels = pd.DataFrame(numbers[starts], list(rows))
    return Table(labels, [*default_names(X.shape[1]), "label"], [], matrix=X)
