"""Finding where a table starts, below any title, and whether its first row holds names."""

from collections import Counter

import numpy as np
import pandas as pd

from jaxagd.data._cells import MISSING, default_names, looks_numeric

Row = list[str]


def _filled(row: Row) -> int:
    return sum(map(bool, row))


def find_header(rows: list[Row], has_header: bool | None) -> tuple[int, list[str], list[str]]:
    """The rows above the data, the names, and notes, from the cleaned cells of the first rows."""
    used = [index for index, row in enumerate(rows) if any(row)]
    if not used:
        raise ValueError("the file has no rows.")
    body = [rows[index] for index in used[len(used) // 2 :]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    padded = [[*row, *[""] * width][:width] for row in body]
    numeric = [c for c in range(width) if 2 * sum(looks_numeric(r[c]) for r in padded) >= len(body)]
    typical = np.median([_filled(row) for row in body])

    def in_numeric_columns(row: Row) -> Row:
        return [row[c] for c in numeric if c < len(row)]

    def is_data(row: Row) -> bool:
        cells = [cell for cell in in_numeric_columns(row) if cell.lower() not in MISSING]
        is_tabular = len(row) >= width - 1 and (_filled(row) > typical / 2 or not row[0])
        return is_tabular and 2 * sum(map(looks_numeric, cells)) > len(cells)

    def has_number(row: Row) -> bool:
        """A word for a missing number counts, unless it stands among names, as sodium does."""
        words = {cell.lower() for cell in in_numeric_columns(row)} - {"", "-"}
        return any(map(looks_numeric, words)) or set() < words <= MISSING

    def is_all_names(row: Row) -> bool:
        return _filled(row) >= typical and not has_number(row)

    if not numeric:
        raise ValueError("found no rows of numbers. Is it a table with a column for each variable?")
    first = next((index for index in used if is_data(rows[index])), used[-1])
    above = [index for index in used if index < first]
    # A first row of data may be short or hold text. It must be reported, not taken for a title.
    while len(above) > 1 and (
        any(map(looks_numeric, in_numeric_columns(rows[above[-1]])[:1]))
        or (has_number(rows[above[-1]]) and is_all_names(rows[above[-2]]))
    ):
        first = above.pop()
    names_at, start, notes = None, None, []
    upper, lower = ([], [], *(rows[index] for index in above))[-2:]
    if has_header is not False and upper and is_all_names(upper) and _could_be_units(lower, upper):
        names_at, start = above[-2], above[-1] + 1
        notes.append(f"Skipped row {start}, which looks like units.")
    elif has_header is not False and lower and _could_be_names(lower, typical):
        names_at = above[-1]
    elif has_header or (has_header is None and _is_series(rows[first], rows[first + 1 :], numeric)):
        names_at = first
        if not has_header:
            notes.append(f"Took the numbers in row {first + 1} for names; see --no-header.")
    if titles := sum(names_at is None or index < names_at for index in above):
        notes.insert(0, f"Skipped {titles} title row(s) above the table.")
    if names_at is None:
        return first, default_names(width), [*notes, "Found no header; the columns are x1, x2, …"]
    longest = max(map(len, rows[first:]))
    return start or names_at + 1, _names(rows[names_at], names_at, padded, longest), notes


def _could_be_units(row: Row, names: Row) -> bool:
    """Names differ from each other, while units repeat, are blank or stand in brackets."""
    plain = {cell for cell in row if cell and cell[0] not in "-[("}
    return len(row) == len(names) and len(plain) < len(set(filter(None, names))) - (not row[0])


def _could_be_names(row: Row, typical: float) -> bool:
    if len(row) < typical and looks_numeric(row[-1]):  # "Trial 7", split at its space
        return False
    return _filled(row) > 1 or (_filled(row) == 1 and typical <= 2 and not row[0])


def _is_series(row: Row, below: list[Row], numeric: list[int]) -> bool:
    """Whether the row is pandas' 0, 1, 2, or years or wavelengths unlike the numbers below."""
    cells = pd.DataFrame([row, *below]).reindex(columns=numeric).replace(",", ".", regex=True)
    table = cells.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    known = np.isfinite(table[0])
    top, rest, steps = table[0, known], table[1:, known], np.diff(table[:, known])
    if len(top) > 1 + known.all() and (top == np.arange(len(top))).all():
        return True
    is_ordered = ((steps > 0).all(1) | (steps < 0).all(1)) & (len(top) > 1 and len(rest) > 2)
    is_even = np.isclose(steps, steps[:, :1]).all(1) & (len(top) > 2)
    is_regular = is_ordered & (is_even | (abs(table[:, known] - 1950) < 150).all(1))
    is_long = is_ordered & (len(top) > 5)
    is_odd = any(kind[0] and not kind[1:4].any() for kind in (is_regular, is_long))
    is_apart = ~((rest <= top).any(0) & (rest >= top).any(0))
    return is_odd and (2 * is_apart.sum() > len(top) or len(top) > 8)


def _names(row: Row, index: int, body: list[Row], longest: int) -> list[str]:
    names, width = [row[0].removeprefix("# "), *row[1:]], len(body[0])
    if names[0] == "#" and len(names) == width + 1:
        return names[1:]
    named, needed = (np.flatnonzero(np.any(np.array(r) != "", 0))[-1] + 1 for r in ([row], body))
    firsts = {cells[0] for cells in body if not ("." in cells[0] and looks_numeric(cells[0]))}
    if len(names) == needed - 1 and len(firsts) == len(body):  # R gives the row names no heading.
        return ["", *names]
    if len(names) < needed or named > longest:
        counts = f"{len(names)} cells, but the rows have {needed}"
        raise ValueError(f"the header in row {index + 1} has {counts}. Give each column one name.")
    return [*names, *[""] * (width - len(names))]
