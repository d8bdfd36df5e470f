"""The table of a sweep's final gaps."""

import csv
import dataclasses
import io
import os
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxagd._drivers import processes
from jaxagd._drivers.status import Status
from jaxagd._sweeps import files

if TYPE_CHECKING:
    import pandas

    from jaxagd._sweeps.result import SweepResult

BAND = (0.1, 0.9)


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
    """Final gaps, with a row for each method and level. Diverged runs count in every statistic.

    Attributes:
        rows: Named tuples of method, noise_level, median, q10, q90, mean, runs, restarted and
            diverged.
        caption: What the gaps measure.
    """

    rows: tuple[Row, ...]
    caption: str

    def to_csv(self, path: str | os.PathLike) -> None:
        """Writes the rows. A label that a spreadsheet would run as a formula gets a leading '."""
        if processes.is_leader():
            write_csv(path, [Row._fields, *self.rows])

    def to_pandas(self) -> "pandas.DataFrame":
        """The rows as a data frame."""
        import pandas

        return pandas.DataFrame(self.rows)

    def __repr__(self) -> str:
        body = [
            (
                row.method,
                f"{row.noise_level:g}",
                *(f"{v:.2e}" for v in row[2:6]),
                *map(str, row[6:]),
            )
            for row in self.rows
        ]
        return f"{self.caption}\n{align([Row._fields, *body])}"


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


def quantiles(gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The median and the band over axis 0. Nothing is interpolated, since ∞ − ∞ is NaN."""
    low, high = np.quantile(gaps, BAND, axis=0, method="closest_observation")
    with np.errstate(over="ignore"):
        return np.median(gaps, axis=0), low, high


def summarise(result: "SweepResult") -> Summary:
    rows = []
    for m, l in np.ndindex(result.status.shape[:2]):  # noqa: E741
        final = result.gap[m, l, :, -1].astype(float)
        with np.errstate(over="ignore"):
            median, low, high, mean = map(float, (*quantiles(final), final.mean()))
        restarted = int(np.sum(result.restart_steps[m, l, :, 0] > 0))
        diverged = int(np.sum(result.status[m, l] == Status.DIVERGED))
        label, level = result.methods[m], result.noise_levels[l]
        rows.append(Row(label, level, median, low, high, mean, len(final), restarted, diverged))
    baseline = "the lowest value seen (f* is unknown)" if result.optimal_value is None else "f*"
    return Summary(tuple(rows), f"Gap to {baseline} after {result.steps[-1]} steps")
