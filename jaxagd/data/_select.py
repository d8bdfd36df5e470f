"""Choosing a table's rows, target and features."""

import re
from types import SimpleNamespace as Choices
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from jaxagd.data import _cells
from jaxagd.data._cells import MISSING, NO_LABEL, Table, clean, numbered
from jaxagd.data._dataset import Dataset, UnknownColumnError

_ID_NAME = re.compile(r"(?i:(.*[ _.-])?id|id[ _.-].*)|.*[a-z]I[dD]")
_INDEX_NAME = re.compile(r"(?i)|#|unnamed.*|_*index.*|idx|row.*|no\.?|nr\.?|obs\.?|level_0|\.*1")
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?")
_DATE_NAME = re.compile(r"(?i)dat[eu]|day|time|when|born|fecha|_(at|on)$")
_USED = ("target", "number", "category")
_MOST_CATEGORIES = 1000
_MOST_DENSE = (100_000, 2**27)  # columns and cells


def _find(name: Any, names: list[str], role: str) -> int:
    folded = (normalize("NFKC", str(each)).casefold() for each in (name, *names))
    key, *keys = (re.sub(r"[\s_]+", "", text) for text in folded)
    exact = [i for i, known in enumerate(names) if known == name]
    matches = exact or [i for i, known in enumerate(keys) if known == key]
    if len(matches) == 1:
        return matches[0]
    if not matches and str(name).isdecimal() and 1 <= int(name) <= len(names):
        return int(name) - 1
    problem = "several columns match" if matches else "there is no column"
    fix = f"Give a position from 1, or one of {_cells.listing(names)}"
    raise UnknownColumnError(f"{problem} {name!r} (--{role}). {fix}.")


def _trimmed(table: Table) -> tuple[Table, list[bool]]:
    """Without blank rows, blank nameless columns and a row of totals; and its empty columns."""
    cells, notes = table.cells.set_axis(range(len(table.names)), axis=1), list(table.notes)
    blank: Any = np.column_stack([_cells.holds(cells[c], {""}) for c in cells])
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
    dropped = {_find(name, table.names, "drop") for name in choices.drop}
    kept = {_find(name, table.names, "keep") for name in choices.keep}
    roles, most = [], min(max(len(table.cells) / 2, 5), _MOST_CATEGORIES)
    for c, name in enumerate(table.names):
        is_text = name in table.nominal or _cells.is_text(table.cells[c], values[c])
        if c in dropped or (c not in kept and (is_empty[c] or _is_id(name, values[c]))):
            roles.append("as asked" if c in dropped else "empty" if is_empty[c] else "an id")
        elif is_text and choices.categorical:
            roles.append("category" if c in kept or table.cells[c].nunique() <= most else "names")
        else:
            roles.append("text" if is_text and c not in kept else "number")
    usable = [c for c, role in enumerate(roles) if role not in ("as asked", "empty", "an id")]
    if choices.target is not None:
        roles[_find(choices.target, table.names, "target")] = "target"
    elif usable:
        roles[usable[-1]] = "target"
        table.notes.append(f"The target is the last column, {table.names[usable[-1]]!r}.")
    names = (name or f"column {c}" for c, name in enumerate(table.names, 1))
    if left := [f"{name!r} ({roles[c]})" for c, name in enumerate(names) if roles[c] not in _USED]:
        hint = " --categorical encodes text." if "text" in roles else ""
        table.notes.append(f"Left out: {', '.join(left)}.{hint}")
    if "target" not in roles or not {"number", "category"} & set(roles):
        raise ValueError(f"no numeric column is left beside the target. {' '.join(table.notes)}")
    return roles


def _features(table: Table, c: int, role: str, values: np.ndarray, choices: Choices) -> dict:
    name, cells = table.names[c], table.cells[c]
    shown = name if name and table.names.count(name) == 1 else f"{name} (column {c + 1})".lstrip()
    if role == "category":
        each, found = _cells.labels(name, cells, table.decimal)
        if choices.categorical == "baseline":
            table.notes.append(f"The baseline of {name!r} is {found.pop(0)!r}.")
        return {f"{shown}={label}": (each == label).astype(float) for label in found}
    is_daily = np.all(values == values.round()) and np.all(values[1:] > values[:-1])
    if (_DATE_NAME.search(name) or is_daily) and np.all((values > 15_000) & (values < 60_000)):
        table.notes.append(f"{name!r} looks like dates saved as serial numbers. It is a feature.")
    return {shown: _cells.require_finite(name, cells, values)}


def _target(table: Table, name: str, cells: pd.Series, choices: Choices) -> np.ndarray:
    values = _cells.numbers(cells, table.decimal)
    is_binary = choices.binary or choices.positive is not None
    if not (is_binary or choices.labels or _cells.is_text(cells, values)):
        return _cells.require_finite(name, cells, values)
    each, found = _cells.labels(name, cells, table.decimal)
    if len(found) < 2:
        raise ValueError(f"column {name!r} has only one class, {found[0]!r}. Name another target.")
    if choices.labels and not is_binary:
        return values if np.isfinite(values).all() else _cells.as_written(cells, each)
    y, notes = _cells.binary(name, each, found, choices.positive)
    table.notes.extend(notes)
    return y


def _complete_rows(table: Table, roles: list[str], values: list) -> np.ndarray:
    gaps = {}
    for c in (c for c, role in enumerate(roles) if role in _USED):
        is_text = _cells.is_text(table.cells[c], values[c])
        gaps[c] = _cells.holds(table.cells[c], NO_LABEL if is_text else MISSING)
    rows, worst = ~np.any(list(gaps.values()), 0), max(gaps, key=lambda c: gaps[c].sum())
    name = repr(table.names[worst]) if table.names[worst] else worst + 1
    cause = f"Column {name} has the most gaps ({gaps[worst].sum()})"
    if not rows.any():
        raise ValueError(f"every row is incomplete. {cause}, so drop it.")
    if not rows.all():
        table.notes.append(f"Left out {np.sum(~rows)} incomplete row(s) of {len(rows)}. {cause}.")
    return rows


def split(table: Table, choices: Choices, skip_incomplete: bool) -> Dataset:
    if (X := table.matrix) is not None:
        *names, label = table.names
        fits = X.shape[1] <= _MOST_DENSE[0] and X.shape[0] * X.shape[1] <= _MOST_DENSE[1]
        is_label = not choices.target or _find(choices.target, table.names, "target") == len(names)
        if is_label and (choices.sparse or not fits):
            used = np.delete(range(len(names)), [_find(n, names, "drop") for n in choices.drop])
            y = _target(table, label, table.cells[0], choices)
            return Dataset(X[:, used], y, tuple(names[c] for c in used), label, tuple(table.notes))
        if not fits:
            raise ValueError("it is too large to hold densely, so its target must be the label.")
        table = table._replace(cells=numbered(pd.DataFrame(np.c_[X.toarray(), table.cells])))
    table, is_empty = _trimmed(table)
    values = [_cells.numbers(table.cells[c], table.decimal) for c in table.cells]
    roles, rows = _roles(table, is_empty, choices, values), np.ones(len(table.cells), bool)
    if skip_incomplete:
        rows = _complete_rows(table, roles, values)
    table, target = table._replace(cells=table.cells[rows]), roles.index("target")
    features: dict[str, np.ndarray] = {}
    for c in (c for c, role in enumerate(roles) if role in ("number", "category")):
        features |= _features(table, c, roles[c], values[c][rows], choices)
    y = _target(table, name := table.names[target], table.cells[target], choices)
    return Dataset(np.stack([*features.values()], 1), y, (*features,), name, (*table.notes,))
