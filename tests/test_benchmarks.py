"""Each benchmark at a tiny size, so that none rots."""

import os
import subprocess
import sys

import pytest
from helpers import ROOT, exhaustive_except

SCRIPTS = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in ROOT.glob("benchmarks/**/*.py")
    if "__main__" in (text := path.read_text(encoding="utf-8")) and "benchmarks.common" in text
)
ROUTINE = ("benchmarks.speed.large_grid",)


@pytest.mark.slow
@pytest.mark.parametrize("script", exhaustive_except(SCRIPTS, *ROUTINE))
def test_a_benchmark_runs(script):
    # Optimising their programs would take longer than running them.
    flags = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    done = subprocess.run(
        [sys.executable, "-m", script, "--tiny"],
        cwd=ROOT,
        env=os.environ | flags,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
