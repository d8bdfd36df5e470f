"""The `jaxagd` command: parsing, and turning errors into one line."""

import argparse
import atexit
import gc
import io
import os
import re
import sys
from collections.abc import Sequence
from typing import NoReturn

from jaxagd._cli import check, fit, plot, reproduce, sweep
from jaxagd._core.version import __version__
from jaxagd._results.summary import printable

_COMMANDS = {"reproduce": reproduce, "sweep": sweep, "fit": fit, "plot": plot, "check": check}
_NEGATIVE = re.compile(r"^-(inf|[\d.]+e[-+]?\d+)$", re.IGNORECASE)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxagd", description="Convex optimisation with noisy gradients.")
    parser.add_argument("--version", action="version", version=f"jaxagd {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, module in _COMMANDS.items():
        # An abbreviation would stop working once a new flag shared its prefix.
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:  # The process is ours. Tracing makes many objects, and little garbage.
        gc.freeze()
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)  # The last collection would take a quarter of a second.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # argparse takes -inf and -1e-3 for flags, unless they start with a space.
    words = sys.argv[1:] if argv is None else argv
    arguments = _parser().parse_args([_NEGATIVE.sub(r" \g<0>", word) for word in words])
    try:
        return _COMMANDS[arguments.command].run(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError, MemoryError) as error:
        print(f"jaxagd: error: {printable(_message(error))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        resumable = getattr(arguments, "checkpoint", None)
        print(
            f"jaxagd: interrupted.{' Run the same command to resume.' if resumable else ''}",
            file=sys.stderr,
        )
        return 130


def _message(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return " ".join(str(error).split()) or type(error).__name__
