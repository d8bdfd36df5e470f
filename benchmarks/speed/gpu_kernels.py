"""Compiles the fused engine's kernels for an H100, and says what they need. No GPU is needed.

It needs the `cuda13` extra, and JAX_PLATFORMS=cpu. With `--tiny` it only designs a kernel.
"""

import contextlib
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

from benchmarks.common import ARGUMENTS, TINY, markdown, publish
from benchmarks.speed import by_hand, cycle, launches
from jaxagd._fused.cuda import compile, ptx, target
from jaxagd._sweep import cuda_loop, cuda_plan, plan, run

_HEADER = [
    "Work",
    "Kernels",
    "Launches a call",
    "Threads a team",
    "Experiments a team",
    "Registers",
    "Spilled bytes",
    "Shared bytes a block",
]


class Needs(NamedTuple):
    registers: int  # of a thread
    spilled_bytes: int  # of a thread
    shared_bytes: int  # of a block


def assembler() -> Path | str | None:
    wheels = (path for place in sys.path for path in Path(place).glob("nvidia/*/bin/ptxas"))
    return next(wheels, shutil.which("ptxas"))


def assembled(code: str, capability: int = 90) -> Needs:
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, "kernel.ptx").write_text(code)
        command = [assembler(), "--verbose", f"--gpu-name=sm_{capability}", "kernel.ptx"]
        done = subprocess.run(command, cwd=directory, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    names = "registers", "bytes spill stores", "bytes smem"
    return Needs(*(sum(map(int, re.findall(rf"(\d+) {name}", done.stderr))) for name in names))


def loops_of(work) -> list[cuda_loop.CudaLoop]:
    """One for each group of the study, planned for an H100. Nothing runs."""
    loops, make = [], cuda_plan.loop_and_plan
    device = jax.devices()[0] if TINY else launches.h100()

    def planned(*arguments):
        with mock.patch.object(jax, "local_devices", return_value=[device]):
            loop, plan = make(*arguments)
        loops.append(loop)
        return loop, plan

    def plan_and_stop(jobs, wanted, *_):
        for job in jobs:
            list(job.chunks(np.zeros_like(wanted)))
        raise InterruptedError

    with (
        mock.patch.multiple(plan, on_accelerator=lambda: True, budget=lambda: launches.BUDGET),
        mock.patch.object(cuda_plan, "loop_and_plan", planned),
        mock.patch.object(cuda_loop.CudaLoop, "compile"),
        mock.patch.object(run, "outcomes_of", plan_and_stop),
        contextlib.suppress(InterruptedError),
    ):
        work(engine="fused")
    return loops


def _figures(loop: cuda_loop.CudaLoop) -> list[int]:
    """Of the kernel that takes the steps."""
    design = cuda_loop.design(loop._programs.advance, loop._programs.all_axes, loop._workload)
    sizes = [design.schedule.team, design.procedure.grid[1].extent]
    if TINY:
        return [0, *sizes, 0, 0, 0]
    kernels = []
    with mock.patch.object(compile, "build", _keeping(compile.build, kernels)):
        cuda_loop._launcher.cache_clear()
        loop.compile()
    counted = launches.count(loop._advancing.program.future.result())
    if counted["waits"]:
        raise SystemExit("A call waits for the host.")
    return [counted["launches"], *sizes, *assembled(ptx.translated(kernels[0].text, 90))]


def _keeping(function, results: list):
    def kept(*arguments):
        results.append(function(*arguments))
        return results[-1]

    return kept


def _row(case: str, scale: int) -> list:
    loops = loops_of(by_hand.entrants(case, scale)[0])
    columns = zip(*map(_figures, loops), strict=True)
    ranges = (dict.fromkeys(f"{end:,}" for end in (min(c), max(c))) for c in columns)
    row = [case, len(loops), *map(" to ".join, ranges)]
    print(*row, sep=" | ", flush=True)
    return row


if __name__ == "__main__":
    scales = dict.fromkeys(by_hand.CASES, by_hand.LONGER)
    scales |= dict.fromkeys([] if TINY else cycle.GPU_SWEEPS, 1)
    h100 = mock.patch.object(target, "of", return_value=target.Gpu(90, 132))
    with h100 if TINY else contextlib.nullcontext():
        rows = [_row(case, scales[case]) for case in ARGUMENTS or scales]
    if not ARGUMENTS:
        publish("gpu kernels", markdown(_HEADER, rows))
