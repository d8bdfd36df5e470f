"""Counts what one step of a sweep would launch on an H100, by compiling for one. No GPU is needed.

It needs the `cuda13` extra (or JAX's `cuda13-local` with ptxas on the PATH), and JAX_PLATFORMS=cpu.
"""

import collections
import re
import sys
import time
from unittest import mock

import gallery
import jax
import jax.numpy as jnp
import numpy as np
import optax
import peer_jax
from common import FAMILY, markdown, publish
from jax.experimental import topologies

import jaxagd as ja
from jaxagd._sweep import accelerator, job, plan

STEPS = 1000
# NVIDIA's figures for the H100 SXM, as XLA names them.
_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    **{f"block_dim_limit_{axis}": 2**16 - 1 for axis in "yz"},
    **{f"registers_per_{unit}_limit": 2**16 for unit in ("core", "block")},
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3_352_000_000_000,
    "cuda_compute_capability": "{ major: 9 }",
    **{f"{part}_version": '"13.0.0"' for part in ("driver", "runtime")},
}
_NO_WORK = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all")


def compiled(function, arguments) -> tuple[str, float]:
    """The optimised program's text, and the seconds that tracing and compiling took."""
    info = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = f'gpu_device_info {{ {info} }} platform_name: "CUDA"'
    target += " dnn_version_info { major: 9 minor: 10 }"
    target += ' device_description_str: "NVIDIA H100 80GB HBM3"'
    gpu = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    place = jax.sharding.SingleDeviceSharding(gpu.devices[0])
    types = jax.tree.map(jax.typeof, arguments)
    shapes = jax.tree.map(lambda t: jax.ShapeDtypeStruct(t.shape, t.dtype, sharding=place), types)
    start = time.perf_counter()
    return jax.jit(function).lower(*shapes).compile().as_text(), time.perf_counter() - start


def count(text: str) -> collections.Counter:
    """Launches, branches and loops of unknown length in one call."""
    blocks = re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.S | re.M)
    lines = {name: body.splitlines() for _, name, body in blocks}

    def within(name: str, times: int) -> collections.Counter:
        total = collections.Counter()
        for line in lines[name]:
            kind = re.search(r" ([a-z][\w-]*)\(", line.partition(" = ")[2])[1]
            if kind == "while":
                trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                total["open loops"] += 0 if trips else times
                total += within(
                    re.search(r"body=%([^,\s]+)", line)[1], times * int(trips[1] if trips else 1)
                )
            elif kind in ("conditional", "call"):
                called = [n for n in re.findall(r"%([^,\s(){}]+)", line) if n in lines]
                total += max((within(n, times) for n in called), key=lambda c: c["launches"])
                total["branches"] += times * (kind == "conditional")
            elif kind not in _NO_WORK and not kind.endswith("-done"):
                total["launches"] += times
        return total

    return within(next(name for entry, name, _ in blocks if entry), 1)


class _PlannedError(Exception):
    """Stops a sweep once its program is known."""


def sweep_program(problem, method, record) -> tuple:
    """The function that `sweep` calls on an accelerator, and its arguments."""

    def intercept(batch, _, planned, columns):
        assert planned.is_one_call
        # An entry with a fixed noise model has no level without noise.
        assert batch.zero is not None or isinstance(method, tuple)
        slots = np.zeros(planned.slots, np.int32)
        raise _PlannedError(
            lambda *a: accelerator.advance(*a, planned.blocks),
            (batch, columns, None, np.int32(0), slots),
        )

    eighty_gigabytes = plan.Budget(np.inf, 2e10, 0, 1e12)
    with (
        mock.patch.multiple(plan, on_accelerator=lambda: True, _budget=lambda: eighty_gigabytes),
        mock.patch.object(job, "Program", intercept),
    ):
        try:
            ja.sweep(
                problem,
                method if isinstance(method, dict) else {"": method},
                steps=STEPS,
                record=record,
            )
        except _PlannedError as found:
            return found.args
    raise AssertionError("The sweep made no program.")


def _optax_program(problem, project) -> tuple:
    def sweep(problem):
        record = list(range(1, STEPS + 1))
        return peer_jax.optax_sweep(problem.value, project, problem.x0, 4, 50, record)()

    return sweep, (problem,)


def rows() -> list[list[str]]:
    X = np.float32(np.random.default_rng(0).normal(size=(1000, 178)))
    lasso = ja.problems.least_squares(X, X[:, 0], geometry=ja.geometry.l1_ball(1))
    restarted = {"AGD, restarts": ja.agd(2), "AGD+, restarts": ja.agd_plus(2)}
    adam = ja.grid(lambda rate: ja.from_optax(optax.adam(rate)), rate=np.geomspace(1e-4, 1, 16))
    plain = {"GD": ja.gd(), "AGD": ja.agd(), "AGD+": ja.agd_plus()}
    cases = {
        "cycle": (
            ja.problems.cycle(),
            jnp.asarray,
            plain
            | restarted
            | {"all eight of the family": FAMILY, "auto": ja.auto(), "Adam, 16 rates": adam},
        ),
        "simplex": (
            ja.problems.cycle(geometry=ja.geometry.simplex()),
            optax.projections.projection_simplex,
            restarted,
        ),
        "LASSO": (lasso, optax.projections.projection_l1_ball, restarted),
    }
    table = []
    for name, (problem, project, methods) in cases.items():
        text, theirs = compiled(*_optax_program(problem, project))
        table.append([name, "optax Nesterov", f"{count(text)['launches'] / STEPS:.1f}", 0, 0, "1×"])
        for label, method in methods.items():
            found = [compiled(*sweep_program(problem, method, r)) for r in ("all", "log")]
            counts = [count(text) for text, _ in found]
            launches = " / ".join(f"{c['launches'] / STEPS:.1f}" for c in counts)
            waits = [max(c[kind] for c in counts) for kind in ("open loops", "branches")]
            table.append(["", label, launches, *waits, f"{found[0][1] / theirs:.1f}×"])
            print(name, *table[-1], file=sys.stderr)
    return table


def gallery_rows() -> list[list[str]]:
    """The most over a page's entries."""
    table = []
    for page in gallery.PAGES:
        problem, entries = gallery.up_to_the_sweep(page)[1].args
        by_noise = {id(noise): (method, noise) for method, noise in entries.values()}
        programs = (sweep_program(problem, entry, "log") for entry in by_noise.values())
        counts = [count(compiled(*program)[0]) for program in programs]
        launches, *waits = (
            max(c[k] for c in counts) for k in ("launches", "open loops", "branches")
        )
        table.append([page, f"{launches / STEPS:.1f}", *waits])
    return table


if __name__ == "__main__":
    waits = ["Loops of unknown length", "Branches"]
    if sys.argv[1:] == ["gallery"]:
        table = markdown(["Page", "Launches a step", *waits], gallery_rows())
        publish("reference/performance.md", "gallery launches", table)
    else:
        header = ["Problem", "Method", "Launches a step, all / log", *waits, "Compile ÷ optax"]
        publish("reference/performance.md", "launches", markdown(header, rows()))
