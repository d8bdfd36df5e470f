"""Finding where a table starts, below any title, and whether its first row holds names."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxagd.data._table import MISSING, default_names, looks_numeric

Row = list[str]


class Header(NamedTuple):
    skipped: int  # rows above the data
    names: list[str]
    notes: list[str]


def _filled(row: Row) -> int:
    return sum(map(bool, row))


def _used_width(row: Row) -> int:
    return max((position for position, cell in enumerate(row, 1) if cell), default=0)


def find_header(rows: list[Row], has_header: bool | None) -> Header:
    """`rows` are the cleaned cells of the first rows of a file."""
    used = [index for index, row in enumerate(rows) if any(row)]
    if not used:
        raise ValueError("the file has no rows.")
    body = [rows[index] for index in used[len(used) // 2 :]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    padded = [[*row, *[""] * width][:width] for row in body]
    numeric = [c for c in range(width) if 2 * sum(looks_numeric(r[c]) for r in padded) >= len(body)]
    typical = np.median([_filled(row) for row in body])

    def is_tabular(row: Row) -> bool:
        return len(row) >= width - 1 and (_filled(row) > typical / 2 or not row[0])

    def is_data(row: Row) -> bool:
        cells = [row[c] for c in numeric if c < len(row) and row[c].lower() not in MISSING]
        numbers = [cell for cell in cells if looks_numeric(cell)]
        return is_tabular(row) and 2 * len(numbers) > len(cells)

    def has_number(row: Row) -> bool:
        cells = [row[c] for c in numeric if c < len(row)]
        return any(looks_numeric(cell) or cell.lower() in MISSING - {"", "-"} for cell in cells)

    def is_all_names(row: Row) -> bool:
        return _filled(row) >= typical and not has_number(row)

    if not numeric:
        raise ValueError("found no rows of numbers. Is it a table with a column for each variable?")
    first = next((index for index in used if is_data(rows[index])), used[-1])
    above = [index for index in used if index < first]
    # A first row of data may be short or hold text. It must be reported, not taken for a title.
    while len(above) > 1 and (
        looks_numeric(_first_cell(rows[above[-1]], numeric))
        or (has_number(rows[above[-1]]) and is_all_names(rows[above[-2]]))
    ):
        first = above.pop()
    if has_header is not False and len(above) > 1:
        upper, lower = rows[above[-2]], rows[above[-1]]
        if is_all_names(upper) and _could_be_units(lower, upper):
            note = f"Skipped row {above[-1] + 1}, which looks like units."
            notes = [*_title_note(len(above) - 2), note]
            return Header(above[-1] + 1, _names(upper, above[-2], padded), notes)
    names_at = None
    if above and has_header is not False and _could_be_names(rows[above[-1]], typical):
        names_at = above[-1]
    if names_at is None and (
        has_header or (has_header is None and _counts_up(rows[first], numeric))
    ):
        names_at = first
    notes = _title_note(sum(names_at is None or index < names_at for index in above))
    if names_at is None:
        return Header(
            first, default_names(width), [*notes, "Found no header; the columns are x1, x2, …"]
        )
    return Header(names_at + 1, _names(rows[names_at], names_at, padded), notes)


def _title_note(titles: int) -> list[str]:
    return [f"Skipped {titles} title row(s) above the table."] if titles else []


def _could_be_units(row: Row, names: Row) -> bool:
    """Names differ from each other, while units repeat, are blank or stand in brackets."""
    plain = {cell for cell in row if cell and cell[0] not in "-[("}
    return len(row) == len(names) and len(plain) < len(set(filter(None, names))) - (not row[0])


def _could_be_names(row: Row, typical: float) -> bool:
    if len(row) < typical and looks_numeric(row[-1]):  # "Trial 7", split at its space
        return False
    return _filled(row) > 1 or (_filled(row) == 1 and typical <= 2 and not row[0])


def _first_cell(row: Row, numeric: list[int]) -> str:
    return row[numeric[0]] if numeric[0] < len(row) else ""


def _counts_up(row: Row, numeric: list[int]) -> bool:
    """Whether the row is 0, 1, 2, …, as pandas names columns, perhaps with other names around."""
    cells = [cell for cell in row if looks_numeric(cell)]
    has_text = any(not looks_numeric(row[c]) for c in numeric if c < len(row))
    return len(cells) > (1 if has_text else 2) and cells == [str(i) for i in range(len(cells))]


def _names(row: Row, index: int, body: list[Row]) -> list[str]:
    names, width = [row[0].removeprefix("# "), *row[1:]], len(body[0])
    if names[0] == "#" and len(names) == width + 1:
        return names[1:]
    needed = max(map(_used_width, body))
    first_column = [cells[0] for cells in body]
    is_index = len(set(first_column)) == len(body) and not any(
        "." in c and looks_numeric(c) for c in first_column
    )
    if len(names) == needed - 1 and is_index:  # R gives the row names no heading.
        return ["", *names]
    if len(names) < needed:
        raise ValueError(
            f"the header in row {index + 1} has {len(names)} cells, but the rows have {needed}."
        )
    return [*names, *[""] * (width - len(names))]
