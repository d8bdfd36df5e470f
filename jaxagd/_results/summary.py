"""The table of a sweep's final results."""

import csv
import dataclasses
import io
import os
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxagd._results import files
from jaxagd._results.runs import SweepArrays, diverged, finals, is_gap
from jaxagd._results.statistics import median_and_band, median_of_survivors

if TYPE_CHECKING:
    import pandas


class Row(NamedTuple):
    method: str
    noise_level: float
    median: float
    q10: float
    q90: float
    mean: float
    runs: int
    restarted: int
    diverged: int


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """Final results, with a row for each method and level. Diverged runs count in every statistic.

    Attributes:
        rows: Named tuples of method, noise_level, median, q10, q90, mean, runs, restarted and
            diverged.
        caption: What the numbers measure.
        metrics: The final median of each metric, for each row, over the runs that did not diverge.
            It is NaN unless they are more than half.
    """

    rows: tuple[Row, ...]
    caption: str
    metrics: dict[str, tuple[float, ...]] = dataclasses.field(default_factory=dict, hash=False)

    def _table(self) -> list[tuple]:
        names = (f"{name} (metric)" if name in Row._fields else name for name in self.metrics)
        lines = zip(self.rows, *self.metrics.values(), strict=True)
        return [(*Row._fields, *names), *((*row, *medians) for row, *medians in lines)]

    def __setstate__(self, state: dict) -> None:
        vars(self).update({"metrics": {}} | state)  # A pickle of version 0.1 has none.

    def to_csv(self, path: str | os.PathLike) -> None:
        """Writes the rows. A label that a spreadsheet would run as a formula gets a leading '."""
        if files.is_writer():
            write_csv(path, self._table())

    def to_pandas(self) -> "pandas.DataFrame":
        """The rows as a data frame."""
        import pandas

        header, *body = self._table()
        return pandas.DataFrame(body, columns=header)

    def __repr__(self) -> str:
        header, *body = self._table()
        lines = [
            (label, f"{level:g}", *(f"{v:.2e}" if isinstance(v, float) else str(v) for v in rest))
            for label, level, *rest in body
        ]
        return f"{self.caption}\n{align([header, *lines])}"


def align(table: list[tuple[str, ...]]) -> str:
    """Text columns, the first flush left and the others flush right."""
    table = [tuple(printable(cell) for cell in row) for row in table]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table
    )


def printable(text: str) -> str:
    """Text with its control characters spelled out, so that they cannot steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def write_csv(path: str | os.PathLike, rows: list[tuple]) -> None:
    def inert(cell: Any) -> Any:
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if is_formula else cell

    text = io.StringIO()
    csv.writer(text).writerows([map(inert, row) for row in rows])
    with files.atomic_write(path) as file:
        file.write(text.getvalue().encode())


def summarise(result: SweepArrays, y: str | None, maximize: bool) -> Summary:
    rows, last = [], finals(result, y, maximize)
    for m, l in np.ndindex(result.status.shape[:2]):  # noqa: E741
        final = last[m, l]
        with np.errstate(over="ignore", invalid="ignore"):
            median, low, high, mean = map(float, (*median_and_band(final), final.mean()))
        restarted = int(np.sum(result.restart_steps[m, l, :, 0] > 0))
        failed = int(diverged(result)[m, l].sum())
        label, level = result.methods[m], result.noise_levels[l]
        rows.append(Row(label, level, median, low, high, mean, len(final), restarted, failed))
    metrics = {
        name: tuple(median_of_survivors(finals(result, name, False)).ravel().tolist())
        for name in result.metrics
        if name != y
    }
    subject = printable(y) if y in result.metrics else "Objective"
    if is_gap(result, y):
        is_known = result.optimal_value is not None
        subject = f"Gap to {'f*' if is_known else 'the lowest value seen (f* is unknown)'}"
    return Summary(tuple(rows), f"{subject} after {result.steps[-1]} steps", metrics)
