"""A file's cells, before they are given a meaning."""

import re
import unicodedata
from typing import Any, NamedTuple

import pandas as pd

NO_LABEL = frozenset(
    "|na|n/a|nan|null|?|<na>|nat|#n/a|#div/0!|#value!|#ref!|#name?|#num!|#null!".split("|")  # noqa: SIM905
)
MISSING = NO_LABEL | {"none", "-"}
_NUMBER = re.compile(r"[-+]?(?=[.,]?\d)[\d.,'’\s]+([eE][-+]?\d+)?")
# NFKC would do this too, but would also turn 10² into 102.
PLAIN_SIGNS = str.maketrans("−－＋．，ｅＥ", "--+.,eE")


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
