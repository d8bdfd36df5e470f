"""Several devices, several processes and interruptions, each in real processes."""

import os
import signal
import socket
import subprocess
import sys
import time

import long_study
import numpy as np
import pytest
from helpers import ENGINES, exhaustive_except, regression
from numpy.testing import assert_allclose, assert_array_equal

import jaxagd as ja

X, Y = regression(0)
pytestmark = pytest.mark.slow


# A test run that was started in the background would pass on its deafness to Ctrl-C.
LAUNCH = (
    "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
    "runpy.run_module('jaxagd', run_name='__main__')"
)


def start(*options, devices=1, steps=50, runs=7):
    if not os.path.exists("table.npz"):
        np.savez("table.npz", X=X, y=Y)
    command = (
        "sweep table.npz --loss least-squares --l1-ball 1 --methods agd_plus:2 "
        f"--noise-levels 0 0.1 1 --steps {steps} --runs {runs}"
    )
    return python("-c", LAUNCH, *command.split(), *options, devices=devices)


def python(*arguments, devices=1):
    return subprocess.Popen(
        [sys.executable, *arguments],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(*processes):
    try:
        outputs = [process.communicate(timeout=120) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes), outputs
    return [stdout for stdout, _ in outputs]


def assert_matches_one_plain_process(path, steps=50, runs=7):
    problem = ja.problems.least_squares(X, Y, geometry=ja.geometry.l1_ball(1))
    expected = ja.sweep(
        problem, {"": ja.agd_plus(2)}, noise_levels=[0, 0.1, 1], steps=steps, runs=runs
    )
    assert_allclose(ja.load(path).values, expected.values, rtol=1e-7)
    assert_array_equal(ja.load(path).restart_steps, expected.restart_steps)


def test_four_devices():
    finish(start("--engine=xla", devices=4))
    assert_matches_one_plain_process("sweep.npz")


def free_address():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{free.getsockname()[1]}"


@pytest.mark.exhaustive
def test_a_study_that_is_killed_resumes_on_two_processes(tmp_path):
    process = python(long_study.__file__)
    while len(list(tmp_path.glob("c/chunk-*.npz"))) < 2 and process.poll() is None:
        time.sleep(0.005)
    process.kill()
    errors = process.communicate()[1]
    assert 2 <= len(list(tmp_path.glob("c/chunk-*.npz"))) < 50, errors
    address = free_address()
    finish(*(python(long_study.__file__, address, str(number)) for number in range(2)))
    assert ja.load("study.nc").data.equals(long_study.study().data)


@pytest.mark.parametrize("engine", exhaustive_except(ENGINES, "fused"))
def test_two_processes_of_which_the_first_writes(engine):
    shared = [f"--coordinator={free_address()}", "--processes=2", "--chunk-size=2"]
    shared.append(f"--engine={engine}")
    own = [[f"--process-id={i}", f"--out={i}.npz", f"--checkpoint=c{i}"] for i in range(2)]
    first, second = finish(*(start(*shared, *options, devices=2) for options in own))
    assert ("Wrote" in first, "Wrote" in second) == (True, False)
    assert sorted(os.listdir()) == ["0.npz", "c0", "table.npz"]
    assert_matches_one_plain_process("0.npz")


def test_kill_then_interrupt_then_resume(tmp_path):
    size, options = {"steps": 5000, "runs": 60}, ("--checkpoint=c", "--chunk-size=1")

    def saved():
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("c/chunk-*.npz")}

    for how in (signal.SIGKILL, signal.SIGINT):
        before, process = saved(), start(*options, **size)
        while len(saved()) < len(before) + 2 and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(how)
        errors = process.communicate()[1]
        assert len(before) < len(saved()) < 61, errors
    assert process.returncode == 130
    assert errors.endswith("Run the same command to resume.\n")
    before = saved()
    finish(start(*options, **size))
    assert before.items() <= saved().items()
    assert_matches_one_plain_process("sweep.npz", **size)


@pytest.mark.parametrize(
    ("engine", "name"),
    [
        pytest.param("xla", "jit_advance*cache", marks=pytest.mark.exhaustive),
        ("fused", "fused-*.o"),
    ],
)
def test_a_damaged_compilation_cache_mends_itself(engine, name, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    finish(start(f"--engine={engine}", steps=2))
    entries = list(tmp_path.glob(f"jaxagd/xla/{name}"))
    for entry in entries:
        entry.write_bytes(b"torn")
    assert "Warning" not in start(f"--engine={engine}", steps=2).communicate()[1]
    assert min(entry.stat().st_size for entry in entries) > 100


ENDLESS = """
import signal, jax, jaxagd as ja
import xarray  # Python drops a Ctrl-C that falls in a garbage collection, as in a long import.
from jaxagd._fused.cpu.kernel import Kernel
signal.signal(signal.SIGINT, signal.default_int_handler)

def forever(x, oracle):
    return jax.lax.while_loop(lambda x: x < 2, jax.numpy.sin, x)

def announced(kernel, interrupt, compiled=Kernel._compiled):
    function = compiled(kernel, interrupt)
    print("calling", flush=True)
    return function

Kernel._compiled = announced
method = ja.algorithm(lambda x, oracle: x, forever, answer=lambda x: x)
ja.study(lambda: ja.Experiment(ja.Problem(lambda x: x * x, 1.0), method, steps=1), {})
"""


def test_ctrl_c_ends_a_step_that_would_never_end():
    process = python("-c", ENDLESS)
    try:
        assert [process.stdout.readline() for _ in ("begin", "advance")] == ["calling\n"] * 2
        time.sleep(0.2)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=30)[1].endswith("KeyboardInterrupt\n")
    finally:
        process.kill()
        process.communicate()


def test_importing_loads_no_heavy_library_starts_no_backend_and_changes_no_setting():
    script = (
        "import sys, jax, jaxagd; from jax._src import xla_bridge as bridge;"
        "print('matplotlib' in sys.modules, 'pandas' in sys.modules, 'llvmlite' in sys.modules,"
        "bridge.backends_are_initialized(), jax.config.jax_enable_x64)"
    )
    environment = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert output.split() == ["False"] * 5
