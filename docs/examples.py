"""Runs the examples of the docs, and writes what they print and draw back into the pages.

`python docs/examples.py [PAGE ...]` rewrites. The tests run the same pages, and only compare.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
import types
from pathlib import Path

import numpy as np

DOCS = Path(__file__).resolve().parent
_EXAMPLE = re.compile(r"```python\n(?P<code>.*?)```\n(?:\n```text\n(?P<output>.*?)```\n)?", re.S)


def pages() -> list[Path]:
    return [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]


def examples(page: Path) -> list[tuple[str, str]]:
    """Each example's code, and the output that the page shows for it."""
    return _EXAMPLE.findall(page.read_text(encoding="utf-8"))


def run(cells: list[str]) -> list[str]:
    """What each cell prints. They share their names, as the cells of a notebook do."""
    module = sys.modules["example"] = types.ModuleType("example")
    outputs = []
    with np.printoptions():  # An example may change them.
        for cell in cells:
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(cell, vars(module))
            outputs.append(printed.getvalue())
    return outputs


def rewrite(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        outputs = iter(run([code for code, _ in examples(page)]))
        for figure in Path().glob("*.png"):
            if f"images/{figure.name}" in text:
                shutil.copy(figure, DOCS / "images")

    def with_output(match: re.Match) -> str:
        output = next(outputs)
        return f"```python\n{match['code']}```\n" + (output and f"\n```text\n{output}```\n")

    page.write_text(_EXAMPLE.sub(with_output, text), encoding="utf-8")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or pages():
        rewrite(page)
