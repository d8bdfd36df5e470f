"""Options that several commands share, and the set-up of JAX that they control."""

import argparse
import contextlib
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from jaxagd._core import checks
from jaxagd._results.summary import printable
from jaxagd._sweep import processes
from jaxagd._sweep.choice import ENGINES

_UNREADABLE_ENTRY = re.compile(r"Error reading persistent compilation cache entry for '(\w+)'")


def _checked(check: Callable[[str, Any], Any]) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            value = float(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None
        try:
            return check("it", int(value) if value.is_integer() else value)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error).rstrip(".")) from None

    return parse


count = _checked(checks.count)
index = _checked(lambda name, value: checks.count(name, value, least=0, most=2**53))
positive = _checked(checks.positive)
non_negative = _checked(checks.non_negative)


def add_precision(parser: Any) -> None:
    parser.add_argument(
        "--dtype", choices=["float32", "float64"], help="default: float64, or float32 on a TPU"
    )


def add_sweep_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("running")
    group.add_argument(
        "--runs", type=count, default=50, metavar="N", help="runs per level (default: 50)"
    )
    group.add_argument(
        "--seed", type=index, default=0, metavar="N", help="of the noise (default: 0)"
    )
    group.add_argument("--chunk-size", type=count, metavar="N", help="runs per compiled call")
    group.add_argument(
        "--checkpoint", type=Path, metavar="DIR", help="keep finished work here, and resume from it"
    )
    group.add_argument(
        "--trust-checkpoint", action="store_true", help="resume it even after a harmless change"
    )
    group.add_argument(
        "--engine",
        choices=ENGINES,
        default="auto",
        help="compile each run into one native kernel, or leave it to XLA (default: auto)",
    )
    add_precision(group)
    group = parser.add_argument_group(
        "several machines",
        "Start the same command once per process. Under srun, no option is needed.",
    )
    group.add_argument(
        "--distributed",
        action="store_true",
        help="find the other processes through MPI, Kubernetes or a TPU pod",
    )
    group.add_argument("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    group.add_argument("--processes", type=count, metavar="N", help="how many there are")
    group.add_argument("--process-id", type=index, metavar="I", help="this one's number, from 0")


def sweep_options(arguments: argparse.Namespace) -> dict[str, Any]:
    names = ("runs", "seed", "chunk_size", "checkpoint", "trust_checkpoint", "engine")
    return {name: getattr(arguments, name) for name in names}


def join_processes(arguments: argparse.Namespace) -> None:
    manual = (arguments.coordinator, arguments.processes, arguments.process_id)
    if any(value is not None for value in manual):
        if None in manual or arguments.process_id >= arguments.processes:
            raise ValueError(
                "Give --coordinator, --processes and a --process-id below it, or none of them."
            )
        jax.distributed.initialize(*manual)
    elif arguments.distributed or int(os.environ.get("SLURM_STEP_NUM_TASKS", "1")) > 1:
        try:
            jax.distributed.initialize()
        except ValueError:
            raise ValueError(
                "--distributed found no cluster. Give --coordinator, --processes and --process-id."
            ) from None


def configure_jax(arguments: argparse.Namespace) -> None:
    """Sets the precision, and keeps compiled programs for the next run."""
    # On JAX 0.12, a collective can hang if one process loads it from a cache and another does not.
    if jax.config.values["jax_compilation_cache_dir"] is None and jax.process_count() == 1:
        with contextlib.suppress(OSError, RuntimeError):
            cache = Path(
                os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxagd", "xla"
            )
            require_writable(cache)
            jax.config.update("jax_compilation_cache_dir", str(cache))
    if directory := jax.config.values["jax_compilation_cache_dir"]:
        _mend_damaged_entries(Path(directory))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    dtype = arguments.dtype or ("float32" if jax.default_backend() == "tpu" else "float64")
    jax.config.update("jax_enable_x64", dtype == "float64")


def _mend_damaged_entries(cache: Path) -> None:
    """JAX warns of an entry that it cannot read, and compiles, but never writes over it."""
    show = warnings.showwarning

    def remove_or_show(message: Any, *details: Any, **named: Any) -> None:
        if not (found := _UNREADABLE_ENTRY.match(str(message))):
            return show(message, *details, **named)
        for entry in cache.glob(f"{found[1]}-*"):
            with contextlib.suppress(OSError):
                entry.unlink()

    warnings.filterwarnings("always", _UNREADABLE_ENTRY.pattern)
    warnings.showwarning = remove_or_show


def require_writable(directory: Path) -> None:
    """Fails before the work is done, not after."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError as error:
        raise OSError(f"Cannot write to the directory {directory}: {error.strerror}.") from None


def check_outputs(paths: list[Path], source: Path) -> None:
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("Two outputs have the same name. Give each its own file.")
    for path in paths:
        if path.is_dir():
            raise ValueError(f"{path} is a directory. Give a file name.")
        if path.is_file() and source.exists() and path.samefile(source):
            raise ValueError(f"{path} is the input file. Choose another name for the output.")
        if path.is_file() or not path.exists():  # A pipe or a device needs no directory.
            require_writable(path.parent)


def say(text: object) -> None:
    if processes.is_leader():
        print(text, flush=True)


def note(text: str) -> None:
    if processes.is_leader():
        print(f"jaxagd: {printable(text)}", file=sys.stderr)
