"""Run the paper's experiments and draw their figures."""

import argparse
from pathlib import Path

from jaxagd import data
from jaxagd._cli import options
from jaxagd._paper.experiments import EXPERIMENTS
from jaxagd._sweep import processes


def _figure_name(text: str) -> str:
    if text not in (*EXPERIMENTS, "all"):
        raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(EXPERIMENTS)}, all")
    return text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "figures",
        nargs="*",
        type=_figure_name,
        metavar="FIGURE",
        help=f"{', '.join(EXPERIMENTS)} or all (default: those that need no data)",
    )
    parser.add_argument(
        "--data",
        type=Path,
        metavar="FILE",
        help="the EEG table, for lasso, logistic and linear "
        "(default: from JAXAGD_DATA_DIR, or downloaded)",
    )
    parser.add_argument(
        "--out", type=Path, default=Path("figures"), metavar="DIR", help="default: figures"
    )
    parser.add_argument(
        "--steps",
        type=options.count,
        metavar="N",
        help="default: 1000 (cycle-short: 500 and a fifth of it)",
    )
    options.add_sweep_options(parser)


def run(arguments: argparse.Namespace) -> int:
    from jaxagd._paper import figures

    names = arguments.figures or [name for name, e in EXPERIMENTS.items() if not e.needs_data]
    names = list(EXPERIMENTS if "all" in names else dict.fromkeys(names))
    options.join_processes(arguments)
    options.configure_jax(arguments)
    needs_data = arguments.data or any(EXPERIMENTS[name].needs_data for name in names)
    eeg = data.eeg(arguments.data) if needs_data else None
    processes.on_leader(lambda: options.require_writable(arguments.out))
    for name in names:
        options.say(f"== {name}: {EXPERIMENTS[name].title}")
        settings = options.sweep_options(arguments)
        for path, result in figures.reproduce(
            name, arguments.out, eeg, arguments.steps, **settings
        ):
            options.say(f"{result.summary()}\nWrote {path}\n" if result else f"Wrote {path}\n")
    return 0
