"""A file's cells, before they are given a meaning."""

import re
from typing import Any, NamedTuple

import pandas as pd

MISSING = frozenset(["", "na", "n/a", "nan", "null", "none", "?", "-", "#n/a", "<na>", "nat"])
_NUMBER = re.compile(r"[-+−]?(?=[.,]?\d)[\d.,'’\s]+([eE][-+−]?\d+)?")


class Table(NamedTuple):
    cells: pd.DataFrame  # indexed by the row numbers that the user sees
    names: list[str]
    notes: list[str]
    decimal: str | None = "."  # None if the file does not show which mark it uses


def clean(cell: Any) -> str:
    """A cell as text, without the spaces and invisible marks around it."""
    return "" if pd.isna(cell) else re.sub("[\u200b\ufeff]", "", str(cell)).strip()


def looks_numeric(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def default_names(width: int) -> list[str]:
    return [f"x{position}" for position in range(1, width + 1)]
