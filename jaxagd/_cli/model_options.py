"""The options that choose a table and a model."""

import argparse
from pathlib import Path

import numpy as np

from jaxagd._cli import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data", type=Path, metavar="DATA", help="CSV, TSV, LIBSVM, ARFF, npz, Parquet or xlsx"
    )
    parser.add_argument(
        "--loss",
        required=True,
        choices=["least-squares", "huber", "logistic", "multinomial"],
        help="what to minimise",
    )
    group = parser.add_argument_group("reading", "A COLUMN is a name, or a position from 1.")
    group.add_argument("--target", metavar="COLUMN", help="default: the last column")
    group.add_argument("--positive", metavar="CLASS", help="the class that counts as 1")
    for flag, purpose in (
        ("--drop", "leave these out"),
        ("--keep", "use these, though they look like ids"),
    ):
        group.add_argument(
            flag, nargs="+", action="extend", default=[], metavar="COLUMN", help=purpose
        )
    group.add_argument("--categorical", action="store_true", help="one-hot encode text columns")
    group.add_argument(
        "--skip-incomplete", action="store_true", help="leave out rows with a missing cell"
    )
    group.add_argument("--header", action=argparse.BooleanOptionalAction, help="default: detected")
    group.add_argument(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="a point or a comma (default: detected)",
    )
    group.add_argument("--encoding", metavar="NAME", help="default: Unicode, or else Windows-1252")
    group = parser.add_argument_group("model")
    group.add_argument(
        "--standardise",
        "--standardize",
        action="store_true",
        help="centre and scale the columns; penalties and constraints act on the scaled weights",
    )
    group.add_argument(
        "--intercept", action="store_true", help="add one, never penalised or constrained"
    )
    group.add_argument(
        "--ridge",
        type=options.non_negative,
        default=0.0,
        metavar="W",
        help="add W/2 times the squared l2 norm",
    )
    group.add_argument(
        "--delta",
        type=options.positive,
        default=1.0,
        metavar="D",
        help="where huber turns linear, in the target's units (default: 1)",
    )
    one = group.add_mutually_exclusive_group()
    one.add_argument(
        "--l1", type=options.non_negative, default=0.0, metavar="W", help="add W times the l1 norm"
    )
    one.add_argument(
        "--l1-ball", type=options.positive, metavar="R", help="keep the l1 norm within R"
    )
    one.add_argument(
        "--l2-ball", type=options.positive, metavar="R", help="keep the l2 norm within R"
    )
    one.add_argument(
        "--box", type=float, nargs=2, metavar=("LOW", "HIGH"), help="bound each weight"
    )
    one.add_argument(
        "--non-negative",
        dest="box",
        action="store_const",
        const=(0, np.inf),
        help="keep each weight at 0 or above",
    )
    one.add_argument("--simplex", action="store_true", help="non-negative weights that sum to 1")
