"""Turning one column of cells into numbers or class labels."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxagd.data._table import MISSING, clean

_TRUTHS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_POSITIVE_WORDS = frozenset(
    ["yes", "y", "true", "t", "positive", "pos", "+", "on", "ja", "oui", "wahr"]
)
_MOST_LISTED = 30
_WIDE_SIGNS = str.maketrans("−－＋．，", "--+.,")


def listing(names: Any) -> str:
    names = list(names)
    shown = names if len(names) <= _MOST_LISTED else [*names[: _MOST_LISTED - 3], "…", *names[-2:]]
    return ", ".join(name if name == "…" else repr(name) for name in shown)


def _number(cell: Any, decimal: str | None) -> float:
    if isinstance(cell, int | float | np.number):
        return float(cell)
    text = clean(cell).translate(_WIDE_SIGNS)
    if text.lower() in _TRUTHS:
        return _TRUTHS[text.lower()]
    group = {".": ",'’\\s", ",": ".'’\\s", None: "'’\\s"}[decimal]
    mark = decimal or "."
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{group}]\d{{3}})+([{mark}]\d*)?", text):
        text = re.sub(f"[{group}]", "", text)
    if re.fullmatch(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?", text):
        return float(text.replace(",", "."))
    return np.nan


def numbers(cells: pd.Series, decimal: str | None) -> np.ndarray:
    """The cells as floats, with NaN for any that is not a number."""
    if pd.api.types.is_numeric_dtype(cells) and not pd.api.types.is_complex_dtype(cells):
        return cells.to_numpy(float, na_value=np.nan)
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    return np.array([_number(cell, decimal) for cell in distinct])[codes]


def is_text(cells: pd.Series, values: np.ndarray) -> bool:
    """Whether the column holds words, rather than numbers that are written in a way we refuse."""
    written = [clean(cell).lower() for cell in cells.head(200)]
    if any(
        re.fullmatch(r"[$€£(]?\s?[-+−]?\d[\d,' ]*(\.\d+)?\s?[%$€£)]?", text) for text in written
    ):
        return False
    with_units = [re.fullmatch(r"[-+−]?\d[\d.,]*\s?([^\d\s]{1,8})", text) for text in written]
    if all(with_units) and len({match[1] for match in with_units if match}) == 1:
        return False
    return not np.isfinite(values).any() and not set(written) <= MISSING


def require_finite(name: str, cells: pd.Series, values: np.ndarray) -> np.ndarray:
    bad = np.flatnonzero(~np.isfinite(values))
    if not len(bad):
        return values
    text, place = clean(cells.iloc[bad[0]]), f"row {cells.index[bad[0]]}, column {name!r}"
    others = f" The column has {len(bad) - 1} more such cell(s)." if len(bad) > 1 else ""
    if not text:
        raise ValueError(
            f"{place} is missing (an empty cell or a short row). "
            f"Fill it in, or remove the row.{others}"
        )
    fix = "State the decimal mark" if re.fullmatch(r"-?\d+[.,]\d+", text) else "Correct it"
    raise ValueError(
        f"{place} holds {text!r}, which is not a finite number. {fix}, or drop the column.{others}"
    )


def _label(cell: Any, decimal: str | None) -> str:
    """One spelling for each class: Yes and yes, or +1 and 1.0."""
    text = clean(cell).casefold()
    value = np.nan if text in _TRUTHS else _number(cell, decimal)
    return f"{value + 0:.15g}" if np.isfinite(value) else text


def classes(
    name: str, cells: pd.Series, decimal: str | None, positive: Any
) -> tuple[np.ndarray, list[str]]:
    """1 for the positive class and 0 for the others, and a note if that was a choice."""
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    labels = np.array([_label(cell, decimal) for cell in distinct])[codes]
    missing = np.flatnonzero(np.isin(labels, list(MISSING - {"-", "none"})))
    if len(missing):
        raise ValueError(
            f"row {cells.index[missing[0]]}, column {name!r} has no label. "
            "Fill it in, or remove the row."
        )
    found = sorted(
        map(str, set(labels)), key=lambda label: (np.nan_to_num(_number(label, ".")), label)
    )
    if len(found) < 2:
        raise ValueError(f"column {name!r} has only one class, {found[0]!r}. Name another target.")
    if positive is not None:
        chosen = _label(positive, ".")
        if chosen not in found:
            raise ValueError(
                f"column {name!r} has no class {positive!r}. The choices are {listing(found)}."
            )
        return (labels == chosen).astype(float), []
    if len(found) > 2:
        raise ValueError(
            f"column {name!r} has {len(found)} classes: {listing(found)}. "
            "Name the positive one (--positive), or another target."
        )
    chosen = next((label for label in found if label in _POSITIVE_WORDS), found[1])
    notes = [] if chosen == "1" else [f"The positive class of {name!r} is {chosen!r}."]
    return (labels == chosen).astype(float), notes
