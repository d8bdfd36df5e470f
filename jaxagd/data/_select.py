"""Choosing a table's rows, target and features."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxagd.data import _columns
from jaxagd.data._table import Table, clean

_ID_NAME = re.compile(r"(?i:(.*[ _.-])?id|id[ _.-].*)|.*[a-z]I[dD]")
_INDEX_NAME = re.compile(r"(?i)|#|unnamed.*|_*index.*|idx|row.*|no\.?|nr\.?|obs\.?|level_0|\.*1")
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?")


def _key(name: Any) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def _find(name: Any, names: list[str], role: str) -> int:
    exact = [i for i, known in enumerate(names) if known == name]
    matches = exact or [i for i, known in enumerate(names) if _key(known) == _key(name)]
    if len(matches) == 1:
        return matches[0]
    if not matches and str(name).isdecimal() and 1 <= int(name) <= len(names):
        return int(name) - 1
    problem = "several columns match" if matches else "there is no column"
    raise ValueError(
        f"{problem} {name!r} (the {role}). "
        f"Give a position from 1, or one of {_columns.listing(names)}."
    )


def _blank(cells: pd.DataFrame) -> pd.DataFrame:
    blank = cells.isna()
    for column in cells.columns[~cells.dtypes.map(pd.api.types.is_numeric_dtype).to_numpy(bool)]:
        blank[column] = cells[column].astype(object).map(clean) == ""
    return blank


def _trimmed(table: Table) -> Table:
    """Without blank rows, blank nameless columns, and a closing row of totals."""
    cells = table.cells.set_axis(range(len(table.names)), axis=1)
    blank, notes = _blank(cells), list(table.notes)
    headless = table.names[0] == "x1"
    used = [
        c for c, empty in enumerate(blank.all()) if not empty or (table.names[c] and not headless)
    ]
    cells = cells.loc[~blank.all(axis=1), used]
    if cells.empty:
        raise ValueError("the table has no rows of data.")
    if len(cells) > 1 and _TOTAL.fullmatch(clean(cells.iloc[-1, 0])):
        earlier = cells.iloc[:-1, 0].astype(object).map(clean)
        if not earlier.map(_TOTAL.fullmatch).any():
            notes.append(f"Left out row {cells.index[-1]}, {clean(cells.iloc[-1, 0])!r}.")
            cells = cells.iloc[:-1]
    return table._replace(cells=cells, names=[table.names[c] for c in used], notes=notes)


def _is_id(name: str, values: np.ndarray) -> bool:
    known = values[np.isfinite(values)]
    if np.any(known != np.round(known)):
        return False
    if _ID_NAME.fullmatch(name):
        return True
    if name and not re.match("(?i)unnamed", name):
        known = known if np.all(np.diff(known) == 1) else np.zeros(2)
    return bool(_INDEX_NAME.fullmatch(name)) and len(np.unique(known)) == len(known)


def _distinct(names: list[str], positions: list[int]) -> tuple[str, ...]:
    chosen = [names[position] for position in positions]
    repeated = set(pd.Index(chosen)[pd.Index(chosen).duplicated()]) | {""}
    return tuple(
        f"{name} (column {position + 1})".lstrip() if name in repeated else name
        for name, position in zip(chosen, positions, strict=True)
    )


def split(
    table: Table, target: Any, binary: bool, positive: Any, drop: Sequence[str], keep: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...], str, tuple[str, ...]]:
    """The fields of a `Dataset`."""
    cells, names, notes, decimal = _trimmed(table)
    dropped = {_find(name, names, "column to drop") for name in drop}
    kept = {_find(name, names, "column to keep") for name in keep}
    reasons, features = {}, {}
    wanted = None if target is None else _find(target, names, "target")
    for position in reversed(range(len(names))):
        name, column = names[position], cells.iloc[:, position]
        if position == wanted:
            continue
        values = _columns.numbers(column, decimal)
        is_number = np.isfinite(values).all()
        if position in dropped:
            reasons[position] = "as asked"
        elif position not in kept and not is_number and _blank(column.to_frame()).all(axis=None):
            reasons[position] = "empty"
        elif position not in kept and _is_id(name, values):
            reasons[position] = "an id"
        elif wanted is None:
            wanted = position
            notes.append(f"The target is the last column, {name!r}.")
        elif position not in kept and not is_number and _columns.is_text(column, values):
            reasons[position] = "text"
        else:
            features[position] = values
    positions = sorted(features)
    for position in positions:
        _columns.require_finite(names[position], cells.iloc[:, position], features[position])
    if reasons:
        left_out = (f"{names[p] or f'column {p + 1}'!r} ({reasons[p]})" for p in sorted(reasons))
        notes.append(f"Left out: {', '.join(left_out)}.")
    if wanted is None or not features:
        raise ValueError(f"no numeric column is left beside the target. {' '.join(notes)}")
    y, label_notes = _target(names[wanted], cells.iloc[:, wanted], decimal, binary, positive)
    X = np.column_stack([features[position] for position in positions])
    return X, y, _distinct(names, positions), names[wanted], (*notes, *label_notes)


def _target(
    name: str, cells: pd.Series, decimal: str | None, binary: bool, positive: Any
) -> tuple[np.ndarray, list[str]]:
    values = _columns.numbers(cells, decimal)
    if binary or positive is not None or _columns.is_text(cells, values):
        return _columns.classes(name, cells, decimal, positive)
    return _columns.require_finite(name, cells, values), []
