"""A file's cells, and turning a column of them into numbers or labels."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_ERRORS = {"#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}  # of a spreadsheet
NO_LABEL = frozenset({"", "na", "n/a", "nan", "null", "?", "<na>", "nat"} | _ERRORS)
MISSING = NO_LABEL | {"none", "-"}
_NUMBER = re.compile(r"[-+]?(?=[.,]?\d)[\d.,'’\s]+([eE][-+]?\d+)?")
# Full-width forms as ASCII. NFKC would do this too, but would also turn 10² into 102.
PLAIN_SIGNS = {ord("−"): "-"} | {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
_TRUTHS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_POSITIVE_WORDS = {"yes", "y", "true", "t", "positive", "pos", "+", "on", "ja", "oui", "wahr"}
_SKIP = "Fill it in, or leave such rows out with --skip-incomplete."


class Table(NamedTuple):
    cells: pd.DataFrame  # indexed by the row numbers that the user sees
    names: list[str]
    notes: list[str]
    decimal: str | None = "."  # None if the file does not show which mark it uses
    nominal: frozenset[str] = frozenset()  # columns that the file declares to be categories
    matrix: Any = None  # sparse features. `cells` then holds only the labels.


def clean(cell: Any) -> str:
    """A cell as text in one Unicode form, without the spaces and invisible marks around it."""
    text = "" if pd.isna(cell) else re.sub("[\u200b\ufeff]", "", str(cell))
    return unicodedata.normalize("NFC", text).strip()


def looks_numeric(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text.translate(PLAIN_SIGNS)))


def default_names(width: int) -> list[str]:
    return [f"x{position}" for position in range(1, width + 1)]


def numbered(cells: pd.DataFrame, first: int = 1) -> pd.DataFrame:
    return cells.set_axis(pd.RangeIndex(first, first + len(cells)))


def listing(names: list[str], most: int = 30) -> str:
    return ", ".join(map(repr, names[:most])) + ", …" * (len(names) > most)


def _each(function: Callable, cells: pd.Series) -> np.ndarray:
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    return np.array([function(cell) for cell in distinct])[codes]


def _number(cell: Any, decimal: str | None) -> float:
    if isinstance(cell, int | float | np.number):
        return float(cell)
    text = clean(cell).translate(PLAIN_SIGNS)
    group, mark = {".": ",'’\\s", ",": ".'’\\s", None: "'’\\s"}[decimal], decimal or "."
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{group}]\d{{3}})+([{mark}]\d*)?", text):
        text = re.sub(f"[{group}]", "", text)
    if re.fullmatch(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?", text):
        return float(text.replace(",", "."))
    return _TRUTHS.get(text.lower(), np.nan)


def numbers(cells: pd.Series, decimal: str | None) -> np.ndarray:
    """The cells as floats, with NaN for any that is not a number."""
    if cells.dtype.kind in "biuf":
        return cells.to_numpy(float, na_value=np.nan)
    return _each(lambda cell: _number(cell, decimal), cells)


def holds(cells: pd.Series, words: frozenset[str] | set[str]) -> np.ndarray:
    """Which cells are empty, or one of these words."""
    if cells.dtype.kind in "biuf":
        return cells.isna().to_numpy()
    return _each(lambda cell: clean(cell).translate(PLAIN_SIGNS).lower() in words, cells) > 0


def is_text(cells: pd.Series, values: np.ndarray) -> bool:
    """Whether most cells are words, rather than numbers, even ones in a form that we refuse."""
    if np.isfinite(values).all():
        return False
    known = ~holds(cells, MISSING)
    written = [clean(cell).lower().translate(PLAIN_SIGNS) for cell in cells[known].head(200)]
    with_units = [re.fullmatch(r"[-+]?\d[\d.,]*\s?([^\d\s]{1,8})", text) for text in written]
    if all(with_units) and len({match[1] for match in with_units if match}) <= 1:
        return False
    amounts = [re.fullmatch(r"[$€£(]?\s?[-+]?\d[\d,' ]*(\.\d+)?\s?[%$€£)]?", t) for t in written]
    if any(text in _TRUTHS for text in written) and not any(amounts):  # yes, no and maybe
        return not np.isfinite(values[known]).all()
    return bool(max(np.isfinite(values[known]).mean(), np.mean([*map(bool, amounts)])) < 0.5)


def require_finite(name: str, cells: pd.Series, values: np.ndarray) -> np.ndarray:
    if not len(bad := np.flatnonzero(~np.isfinite(values))):
        return values
    text, place = clean(cells.iloc[bad[0]]), f"row {cells.index[bad[0]]}, column {name!r}"
    others = f" The column has {len(bad) - 1} more such cell(s)." if len(bad) > 1 else ""
    fix = "State the decimal mark" if re.fullmatch(r"-?\d+[.,]\d+", text) else "Correct it"
    fix = _SKIP if text.lower() in MISSING else f"{fix}, or drop the column."
    fault = f"holds {text!r}, which is not a finite number" if text else "is missing"
    raise ValueError(f"{place} {fault}. {fix}{others}")


def _label(cell: Any, decimal: str | None) -> str:
    """One spelling for each class: Yes and yes, or +1 and 1.0."""
    text = clean(cell).translate(PLAIN_SIGNS).casefold()
    value = np.nan if text in _TRUTHS else _number(cell, decimal)
    return f"{value + 0:.15g}" if np.isfinite(value) else text


def labels(name: str, cells: pd.Series, decimal: str | None) -> tuple[np.ndarray, list[str]]:
    """Each cell's label, and the distinct ones in order."""
    if (missing := holds(cells, NO_LABEL)).any():
        raise ValueError(f"row {cells.index[missing][0]}, column {name!r} has no label. {_SKIP}")
    each = _each(lambda cell: _label(cell, decimal), cells)
    return each, sorted(map(str, set(each)), key=lambda s: (np.nan_to_num(_number(s, ".")), s))


def as_written(cells: pd.Series, each: np.ndarray) -> np.ndarray:
    """Each cell's label, in the spelling that the file most often has for it."""
    written = pd.Series(_each(clean, cells))
    usual = written.groupby(each).agg(lambda spellings: spellings.mode()[0])
    return usual[each].to_numpy(str)


def binary(name: str, each: np.ndarray, found: list[str], positive: Any) -> tuple[np.ndarray, list]:
    """1 for the positive class and 0 for the others, and a note if that was a choice."""
    if positive is not None and _label(positive, ".") not in found:
        raise ValueError(f"column {name!r} has no class {positive!r}, only {listing(found)}.")
    if positive is not None:
        return (each == _label(positive, ".")).astype(float), []
    if len(found) > 2:
        fix = "Name the positive one (--positive), use --loss multinomial, or name another target"
        raise ValueError(f"column {name!r} has {len(found)} classes: {listing(found)}. {fix}.")
    chosen = next((label for label in found if label in _POSITIVE_WORDS), found[1])
    notes = [] if chosen == "1" else [f"The positive class of {name!r} is {chosen!r}."]
    return (each == chosen).astype(float), notes
