"""What the benchmark scripts share: data, timing, and a record of the machine.

With `--tiny`, a script only shows that it works: it does very little, and rewrites nothing.
"""

import importlib.metadata
import json
import multiprocessing
import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

import jaxagd as ja
from jaxagd._core import machine

HERE = Path(__file__).parent
DOCS = HERE.parent / "docs"
TINY = "--tiny" in sys.argv
ARGUMENTS = [argument for argument in sys.argv[1:] if argument != "--tiny"]
_PACKAGES = ("jaxagd", "jax", "numpy", "optax")


def data_file(name: str) -> Path:
    path = Path(os.environ.get("JAXAGD_DATA_DIR", "."), name)
    if not path.is_file():
        raise SystemExit(f"Set JAXAGD_DATA_DIR to a directory that holds {name}.")
    return path


def table(name: str, **options: object) -> ja.data.Dataset:
    return ja.data.read(data_file(name), **options)


def standardised(X: np.ndarray) -> np.ndarray:
    return (X - X.mean(0)) / X.std(0)


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def in_new_process(function: Callable, *arguments: object) -> object:
    """For a first call, or since thousands of compiled programs exhaust a process's mappings."""
    if TINY:
        return function(*arguments)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_mb() -> float:
    """Of this process. On Linux, ru_maxrss starts from the parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return float(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def race(entrants: dict[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Median times of warm calls. Entrants alternate, so that a busy moment hits them all."""
    rounds = [{name: seconds(work) for name, work in entrants.items()} for _ in range(repeats)]
    return {name: statistics.median(times[name] for times in rounds) for name in entrants}


def hardware() -> dict[str, object]:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    installed = {d.name: d.version for d in importlib.metadata.distributions()}
    return {
        "cpu": models[0] if models else platform.processor(),
        "cores": machine.cores(),
        "device": jax.devices()[0].device_kind,
        "python": platform.python_version(),
        **{name: installed[name] for name in _PACKAGES if name in installed},
    }


def markdown(header: list[str], rows: list[list[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def save_json(name: str, results: object) -> None:
    path = HERE / "results" / f"{name}.json"
    if not TINY:
        path.write_text(json.dumps({"hardware": hardware(), "results": results}, indent=1) + "\n")


def publish(name: str, text: str) -> None:
    """Prints `text`, and puts it between the marks for `name`, in the docs or in a README here.

    It names the hardware, unless its page has named the same above the first table.
    """
    h = hardware()
    cores = "1 core" if h["cores"] == 1 else f"{h['cores']} cores"
    device = f"{cores} of {h['cpu']}" if h["device"] == "cpu" else h["device"]
    machine_used = f"on {device}, with Python {h['python']} and JAX {h['jax']}"
    print(f"{text}\n\nMeasured {machine_used}.")
    start, end = f"<!-- {name} -->\n", f"<!-- /{name} -->"
    pages = {path: path.read_text() for path in (*DOCS.rglob("*.md"), *HERE.rglob("*.md"))}
    paths = [path for path, page in pages.items() if start in page]
    if len(paths) != 1:
        raise SystemExit(f"One page must have {start.strip()}, but {len(paths)} have.")
    before, _, rest = pages[paths[0]].partition(start)
    if machine_used not in " ".join(before.partition("<!--")[0].split()):
        text += f"\n\nMeasured {machine_used}."
    if not TINY:
        paths[0].write_text(f"{before}{start}{text}\n{rest[rest.index(end) :]}")
