"""Delimited text, as spreadsheets and people save it."""

import csv
import io
import itertools
import re
import warnings
from collections import Counter
from typing import Any

import pandas as pd

from jaxagd.data._cells import PLAIN_SIGNS, Table, clean, numbered
from jaxagd.data._header import find_header

SAMPLE_ROWS = 200
# A comma comes late, because it may be a decimal mark between any of the others.
_DELIMITERS = ("\t", ";", "|", ",", " ")
# Numbers with spaces between them, which are not one number in groups of three.
_SEVERAL = re.compile(r"(?![-+]?\d{1,3}( \d{3})+([.,]\d+)?$)[-+\d.,eE]+( +[-+\d.,eE]+)+")
_OPTIONS = {"skipinitialspace": True, "skip_blank_lines": False, "keep_default_na": False}
# Before 3.1, pandas' default parser may lose the last digits.
_EXACT = {"float_precision": "round_trip"} if pd.__version__ < "3.1" else {}


def decode(raw: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text with Unix line ends, and a note if the encoding was a guess."""
    notes = []
    try:
        text = raw.decode(encoding or _unicode_form(raw))
    except LookupError:
        raise ValueError(f"there is no encoding called {encoding!r}.") from None
    except UnicodeDecodeError as error:
        if encoding or _unicode_form(raw) != "utf-8":
            raise ValueError(f"it is not valid {error.encoding}; state its encoding.") from None
        text = raw.decode("cp1252", errors="replace")
        notes.append("Read as Windows-1252. If names look wrong, state the encoding.")
    if "\0" in text:
        raise ValueError("it is not text, npz, Parquet or xlsx. Save it as CSV or xlsx.")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), notes


def _unicode_form(raw: bytes) -> str:
    for form in ("utf-32", "utf-16"):  # UTF-32's byte-order mark begins with UTF-16's.
        if raw.startswith(("\ufeff".encode(f"{form}-le"), "\ufeff".encode(f"{form}-be"))):
            return form
    even, odd = raw[0:400:2], raw[1:400:2]
    if 2 * odd.count(0) > len(odd) > 0:
        return "utf-16-le"
    return "utf-16-be" if 2 * even.count(0) > len(even) > 0 else "utf-8"


def first_lines(text: str) -> list[str]:
    return [match[0] for match in itertools.islice(re.finditer(r".*\n|.+", text), SAMPLE_ROWS)]


def _records(lines: list[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The cleaned cells of each record, and the line at which each ends."""
    source = [line.strip().expandtabs(1) for line in lines] if delimiter == " " else lines
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    try:
        records = [(list(map(clean, row)), reader.line_num) for row in reader]
    except csv.Error as error:
        raise ValueError(f"row {reader.line_num} cannot be split into cells: {error}.") from None
    return [row for row, _ in records], [end for _, end in records]


def _delimiter(lines: list[str]) -> str:
    if not any(line.strip() for line in lines):
        raise ValueError("the file is empty.")
    for delimiter in _DELIMITERS:
        rows = [row for row in _records(lines, delimiter)[0] if any(row)]
        later = rows[len(rows) // 2 :]
        is_mixed = delimiter == "\t" and all(any(map(_SEVERAL.fullmatch, row)) for row in later)
        if later and Counter(map(len, later)).most_common(1)[0][0] > 1 and not is_mixed:
            return delimiter
    raise ValueError("found only one column. Separate cells by commas, semicolons or tabs.")


def decimal_mark(cells: list[str], delimiter: str) -> str | None:
    """The mark that the cells prove, or None if each number could be read either way."""
    cells = [cell.translate(PLAIN_SIGNS) for cell in cells]

    def proofs(mark: str, other: str) -> int:
        fraction = re.compile(rf"[-+]?[\d{other}'’\s]*[{mark}]\d+([eE][-+]?\d+)?")
        grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}")
        return sum(bool(fraction.fullmatch(c)) and not grouped.fullmatch(c) for c in cells)

    commas, points = proofs(",", "."), proofs(".", ",")
    if commas or points:
        return "," if commas > points else "."
    return "," if delimiter == ";" and any(re.fullmatch(r"-?\d+,\d+", c) for c in cells) else None


def read_delimited(text: str, header: bool | None, decimal: str | None) -> Table:
    lines = first_lines(text)
    if lines and re.match(r"sep=.\s*$", lines[0]):  # Excel's hint
        lines[0] = " " * (len(lines[0]) - 1) + "\n"
    delimiter = _delimiter(lines)
    rows, ends = _records(lines, delimiter)
    skipped, names, notes = find_header(rows, header)
    decimal = decimal or decimal_mark([cell for row in rows[skipped:] for cell in row], delimiter)
    start = sum(map(len, lines[: ends[skipped - 1]])) if skipped else 0
    spare = max(len(names), *map(len, rows[skipped:]), 0) - len(names)
    cells = parse(text[start:], delimiter, decimal, len(names), skipped, spare)
    return Table(cells, names, notes, decimal)


def parse(
    text: str, sep: str, decimal: str | None, width: int, skipped: int, spare: int = 0, **more: Any
) -> pd.DataFrame:
    """The cells. Rows may end in `spare` delimiters, and one more."""
    too_long = "row {} has a cell after column {}, the last. Quote cells that hold the delimiter."
    # A full first row tells pandas how wide the table is.
    first_row = sep.join([2 * more.get("quotechar", '"')] * (width + spare + 1))
    source = io.BytesIO(f"{first_row}\n{text}".encode())
    more |= {"sep": r"\s+" if sep == " " else sep, "decimal": decimal or ".", "na_values": [""]}
    try:
        # Mixed columns are checked later.
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            cells = pd.read_csv(source, header=None, **more, **_OPTIONS, **_EXACT)
    except pd.errors.ParserError as error:
        if line := re.search(r"fields in line (\d+)", str(error)):
            raise ValueError(too_long.format(int(line[1]) - 1 + skipped, width)) from None
        if line := re.search(r"inside string starting at row (\d+)", str(error)):
            raise ValueError(f"row {int(line[1]) + skipped} has an unclosed quote.") from None
        raise
    cells = numbered(cells.iloc[1:], skipped + 1)
    for row, extra in cells.iloc[:, width:].dropna(how="all").iterrows():
        if any(map(clean, extra)):
            raise ValueError(too_long.format(row, width))
    return cells.iloc[:, :width]
