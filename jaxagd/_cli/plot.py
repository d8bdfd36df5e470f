"""Draw a saved sweep."""

import argparse
import functools
from pathlib import Path

from jaxagd._cli import options
from jaxagd._results.result import load


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, metavar="RESULT.npz", help="from sweep or reproduce")
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="png, pdf or svg (default: RESULT.png)"
    )
    parser.add_argument(
        "--x",
        default="step",
        metavar="AXIS",
        help="step, gradient_calls, passes or a grid's keyword",
    )
    parser.add_argument("--y", metavar="METRIC", help="default: the gap")
    parser.add_argument("--csv", type=Path, metavar="FILE", help="also export the summary")


def run(arguments: argparse.Namespace) -> int:
    result = load(arguments.result)
    out = arguments.out or arguments.result.with_suffix(".png")
    options.check_outputs([path for path in (out, arguments.csv) if path], arguments.result)
    draw = functools.partial(result.plot, x=arguments.x, y=arguments.y)
    for path, write in ((out, draw), (arguments.csv, result.summary().to_csv)):
        if path:
            write(path)
            print(f"Wrote {path}")
    return 0
