"""Choosing a table's rows, target and features."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from jaxagd.data import _columns
from jaxagd.data._dataset import Choices, Dataset, UnknownColumnError
from jaxagd.data._table import MISSING, NO_LABEL, Table, clean

_ID_NAME = re.compile(r"(?i:(.*[ _.-])?id|id[ _.-].*)|.*[a-z]I[dD]")
_INDEX_NAME = re.compile(r"(?i)|#|unnamed.*|_*index.*|idx|row.*|no\.?|nr\.?|obs\.?|level_0|\.*1")
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?")
_DATE_NAME = re.compile(r"(?i)dat[eu]|day|time|when|born|fecha|_(at|on)$")
_USED = ("target", "number", "category")
_MOST_CATEGORIES = 1000
_MOST_DENSE = (100_000, 2**27)  # columns and cells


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
    fix = f"Give a position from 1, or one of {_columns.listing(names)}"
    raise UnknownColumnError(f"{problem} {name!r} (the {role}). {fix}.")


def _trimmed(table: Table) -> tuple[Table, list[bool]]:
    """Without blank rows, blank nameless columns and a row of totals; and its empty columns."""
    cells, notes = table.cells.set_axis(range(len(table.names)), axis=1), list(table.notes)
    blank = np.column_stack([_columns.holds(cells[c], {""}) for c in cells])
    is_empty, headless = blank.all(0), table.names[0] == "x1"
    used = [c for c in cells if not is_empty[c] or (table.names[c] and not headless)]
    if (cells := cells.loc[~blank.all(1), used]).empty:
        raise ValueError("the table has no rows of data.")
    is_last_a_total = len(cells) > 1 and _TOTAL.fullmatch(last := clean(cells.iloc[-1, 0]))
    if is_last_a_total and not any(_TOTAL.fullmatch(clean(c)) for c in cells.iloc[:-1, 0]):
        notes.append(f"Left out row {cells.index[-1]}, {last!r}.")
        cells = cells.iloc[:-1]
    names, cells = [table.names[c] for c in used], cells.set_axis(range(len(used)), axis=1)
    return table._replace(cells=cells, names=names, notes=notes), is_empty[used].tolist()


def _is_id(name: str, values: np.ndarray) -> bool:
    known = values[np.isfinite(values)]
    if np.any(known != np.round(known)):
        return False
    if name and not re.match("(?i)unnamed", name):
        known = known if np.all(np.diff(known) == 1) else np.zeros(2)
    is_index = _INDEX_NAME.fullmatch(name) and len(np.unique(known)) == len(known)
    return bool(is_index or _ID_NAME.fullmatch(name))


def _roles(table: Table, is_empty: list[bool], choices: Choices, values: list) -> list[str]:
    """For each column "target", "number", "category", or the reason to leave it out."""
    dropped = {_find(name, table.names, "column to drop") for name in choices.drop}
    kept = {_find(name, table.names, "column to keep") for name in choices.keep}
    roles = []
    for c, name in enumerate(table.names):
        is_text = name in table.nominal or _columns.is_text(table.cells[c], values[c])
        if c in dropped or (c not in kept and (is_empty[c] or _is_id(name, values[c]))):
            roles.append("as asked" if c in dropped else "empty" if is_empty[c] else "an id")
        elif is_text and choices.categorical:
            most = min(max(len(table.cells) / 2, 5), _MOST_CATEGORIES)
            roles.append(
                "category" if c in kept or table.cells[c].nunique() <= most else "free text"
            )
        else:
            roles.append("text" if is_text and c not in kept else "number")
    if choices.target is not None:
        roles[_find(choices.target, table.names, "target")] = "target"
    elif usable := [
        c for c, role in enumerate(roles) if role not in ("as asked", "empty", "an id")
    ]:
        roles[usable[-1]] = "target"
        table.notes.append(f"The target is the last column, {table.names[usable[-1]]!r}.")
    if left := [
        f"{table.names[c] or f'column {c + 1}'!r} ({role})"
        for c, role in enumerate(roles)
        if role not in _USED
    ]:
        table.notes.append(
            f"Left out: {', '.join(left)}." + " --categorical encodes text." * ("text" in roles)
        )
    if "target" not in roles or not {"number", "category"} & set(roles):
        raise ValueError(f"no numeric column is left beside the target. {' '.join(table.notes)}")
    return roles


def _features(table: Table, c: int, role: str, values: np.ndarray, choices: Choices) -> dict:
    name, cells = table.names[c], table.cells[c]
    shown = name if name and table.names.count(name) == 1 else f"{name} (column {c + 1})".lstrip()
    if role == "category":
        each, found = _columns.labels(name, cells, table.decimal)
        if choices.categorical == "baseline":
            table.notes.append(f"The baseline of {name!r} is {found.pop(0)!r}.")
        return {f"{shown}={label}": (each == label).astype(float) for label in found}
    is_daily = np.all(values == values.round()) and np.all(values[1:] > values[:-1])
    if (_DATE_NAME.search(name) or is_daily) and np.all((values > 15_000) & (values < 60_000)):
        table.notes.append(f"{name!r} looks like dates saved as serial numbers. It is a feature.")
    return {shown: _columns.require_finite(name, cells, values)}


def _target(table: Table, name: str, cells: pd.Series, choices: Choices) -> np.ndarray:
    values, is_binary = (
        _columns.numbers(cells, table.decimal),
        choices.binary or choices.positive is not None,
    )
    if not (is_binary or choices.labels or _columns.is_text(cells, values)):
        return _columns.require_finite(name, cells, values)
    each, found = _columns.labels(name, cells, table.decimal)
    if len(found) < 2:
        raise ValueError(f"column {name!r} has only one class, {found[0]!r}. Name another target.")
    if choices.labels and not is_binary:
        return values if np.isfinite(values).all() else each
    y, notes = _columns.binary(name, each, found, choices.positive)
    table.notes.extend(notes)
    return y


def split(table: Table, choices: Choices) -> Dataset:
    if (X := table.matrix) is not None:
        fits = X.shape[1] <= _MOST_DENSE[0] and X.shape[0] * X.shape[1] <= _MOST_DENSE[1]
        label = (
            X.shape[1] if choices.target is None else _find(choices.target, table.names, "target")
        )
        if label == X.shape[1] and (choices.sparse or not fits):
            used = np.delete(
                np.arange(label),
                [_find(n, table.names[:-1], "column to drop") for n in choices.drop],
            )
            y = _target(table, "label", table.cells[0], choices)
            return Dataset(
                X[:, used], y, tuple(table.names[c] for c in used), "label", tuple(table.notes)
            )
        if not fits:
            raise ValueError("it is too large to hold densely, so its target must be the label.")
        table = table._replace(
            cells=pd.DataFrame(np.c_[X.toarray(), table.cells], table.cells.index)
        )
    table, is_empty = _trimmed(table)
    values = [_columns.numbers(table.cells[c], table.decimal) for c in table.cells]
    roles, rows = _roles(table, is_empty, choices, values), np.ones(len(table.cells), bool)
    target = roles.index("target")
    for c in (c for c, role in enumerate(roles) if choices.skip_incomplete and role in _USED):
        is_words = roles[c] == "category" or (
            c == target and _columns.is_text(table.cells[c], values[c])
        )
        rows &= ~_columns.holds(table.cells[c], NO_LABEL if is_words else MISSING)
    if not rows.any():
        raise ValueError("every row is incomplete. Drop the column that has the most gaps.")
    table.notes.extend(
        [f"Left out {np.sum(~rows)} incomplete row(s) of {len(rows)}."] * (not rows.all())
    )
    table, features = table._replace(cells=table.cells[rows]), {}
    for c in (c for c, role in enumerate(roles) if role in _USED[1:]):
        features |= _features(table, c, roles[c], values[c][rows], choices)
    y = _target(table, table.names[target], table.cells[target], choices)
    X = np.column_stack(list(features.values()))
    return Dataset(X, y, tuple(features), table.names[target], tuple(table.notes))
