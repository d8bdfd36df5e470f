"""Counts what one step of a sweep would launch on an H100, by compiling for one. No GPU is needed.

It needs the `cuda13` extra (or JAX's `cuda13-local` with ptxas on the PATH), and JAX_PLATFORMS=cpu.
With `--tiny` it counts a program for the CPU instead.
"""

import collections
import contextlib
import functools
import re
from unittest import mock

import jax
import numpy as np
import optax
from jax.experimental import topologies

import jaxagd as ja
from benchmarks.common import ARGUMENTS, TINY, markdown, publish
from benchmarks.speed import by_hand, grids
from benchmarks.training import update
from jaxagd._core import tree
from jaxagd._sweep import block_loop, loops, plan, xla_loop

STEPS = 1000
BUDGET = plan.Budget(np.inf, 2e10, np.inf)  # for 80 GB
# The widths of the layers, and the rows.
NETWORKS = [
    ((10, 1), 100),
    ((10, 1), 100_000),
    ((8, 32, 32, 1), 100),
    ((8, 32, 32, 1), 20_000),
    ((20, 64, 64, 1), 60_000),
    ((20, 224, 224, 1), 100),
    ((20, 224, 224, 1), 5000),
    ((20, 1000, 1000, 1), 100),
    ((20, 1000, 1000, 1), 5000),
    ((20, 1000, 1000, 1), 100_000),
]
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


def h100() -> jax.Device:
    info = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = f'gpu_device_info {{ {info} }} platform_name: "CUDA"'
    target += " dnn_version_info { major: 9 minor: 10 }"
    target += ' device_description_str: "NVIDIA H100 80GB HBM3"'
    gpu = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return gpu.devices[0]


def compiled(function, arguments) -> jax.stages.Compiled:
    place = jax.sharding.SingleDeviceSharding(jax.devices()[0] if TINY else h100())
    types = jax.tree.map(jax.typeof, arguments)
    shapes = jax.tree.map(lambda t: jax.ShapeDtypeStruct(t.shape, t.dtype, sharding=place), types)
    return jax.jit(function).lower(*shapes).compile()


def count(program: jax.stages.Compiled, turns: float = 1) -> collections.Counter:
    """Launches and waits for the host in one call. A loop of unknown length takes `turns`."""
    blocks = re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", program.as_text(), re.S | re.M)
    lines = {name: body.splitlines() for _, name, body in blocks}

    def within(name: str, times: float) -> collections.Counter:
        total = collections.Counter()
        for line in lines[name]:
            kind = re.search(r" ([a-z][\w-]*)\(", line.partition(" = ")[2])[1]
            if kind == "while":
                trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                body = re.search(r"body=%([^,\s]+)", line)[1]
                total += within(body, times * (int(trips[1]) if trips else turns))
                total.update(
                    dict.fromkeys(["launches", "waits"], 0 if trips else times * (1 + turns))
                )
            elif kind in ("conditional", "call"):
                called = [n for n in re.findall(r"%([^,\s(){}]+)", line) if n in lines]
                total += max((within(n, times) for n in called), key=lambda c: c["launches"])
                total["waits"] += times * (kind == "conditional")
            elif kind not in _NO_WORK and not kind.endswith("-done"):
                total["launches"] += times
        return total

    return within(next(name for entry, name, _ in blocks if entry), 1)


def cost_of_first_program(work) -> tuple[float, float, float, int]:
    """Launches and waits a step, temporary MB, and the runs that it takes at once."""
    with (
        mock.patch.multiple(plan, on_accelerator=lambda: True, budget=lambda: BUDGET),
        mock.patch.object(xla_loop.XlaLoop, "__init__", side_effect=InterruptedError) as loop,
        contextlib.suppress(InterruptedError),
    ):
        work()
    batch, runs, planned = loop.call_args[0]
    blocks = planned.blocks
    if planned.is_by_blocks:
        return *_figures_by_blocks(batch, runs, planned), planned.size
    call = loops.Call(np.int32(0), np.int32(0), np.zeros(planned.slots, np.int32))
    program = compiled(lambda *a: xla_loop.advance(*a, blocks), (batch, runs, None, call))
    return *_figures(program, blocks.steps, planned.slots / blocks.count), planned.size


def _figures_by_blocks(batch: loops.Batch, runs: loops.Runs, planned: plan.Plan) -> tuple:
    """Of the call with the most records. The host waits once, at its end."""
    length, number = planned.blocks.length, np.int32(0)
    state = jax.eval_shape(xla_loop.begin, batch, runs, False).state
    block = compiled(lambda *a: block_loop.take_block(*a, length), (batch, runs, state, number))
    read = compiled(block_loop.read, (batch, runs, block.out_info[2], number))
    of_block, of_read = _figures(block, length), _figures(read, planned.steps / planned.slots)
    stack = tree.bytes_of(block.out_info[2]) / 1e6
    launches, waits = np.add(of_block, of_read)[:2]
    return launches, waits, stack + max(of_block[2], of_read[2])


def _figures(program: jax.stages.Compiled, steps: int, turns: float = 1) -> tuple:
    found, memory = count(program, turns), program.memory_analysis().temp_size_in_bytes
    return found["launches"] / steps, found["waits"] / steps, memory / 1e6


def _network_row(widths: tuple, rows: int) -> list[str]:
    start, data = grids.model(widths, rows)
    problem, rates = ja.Problem(grids.loss, start, args=data), [1e-4, 1e-3, 1e-2, 0.1]

    def setup(rate):
        return ja.Experiment(problem, ja.from_optax(optax.adam(rate)), ja.noise.minibatch(64))

    *ours, size = cost_of_first_program(lambda: ja.study(setup, {"rate": rates}, runs=16))
    run = grids.training(optax.adam, start, 64, STEPS, 50)
    batched = jax.vmap(jax.vmap(run, (None, None, 0)), (None, 0, None))
    keys = jax.random.split(jax.random.key(0), 16)
    theirs = _figures(compiled(batched, (data, np.float32(rates), keys)), STEPS)
    cells = (f"{a:.{d}f} / {b:.{d}f}" for a, b, d in zip(ours, theirs, (1, 2, 0), strict=True))
    return [f"{sum(layer.size for layer in start):,}", f"{rows:,}", *cells, size]


def networks() -> None:
    table = []
    for widths, rows in NETWORKS[: 1 if TINY else None]:
        table.append(_network_row(widths, rows))
        print(*table[-1], flush=True)
    header = [
        "Weights",
        "Rows",
        "Launches a step",
        "Waits a step",
        "Temporaries, MB",
        "Runs at once",
    ]
    publish("launches", markdown(header, table))


def others() -> None:
    cycle, simplex = ja.problems.cycle(), ja.problems.cycle(geometry=ja.geometry.simplex())
    sweep = functools.partial(ja.sweep, noise_levels=(1e-5, 1e-3, 1e-1))
    works = {
        "AGD+ with restarts, on the cycle": lambda: sweep(cycle, {"": ja.agd_plus(2)}),
        "The same on the simplex": lambda: sweep(simplex, {"": ja.agd_plus(2)}),
        "`auto`, on the cycle": lambda: sweep(cycle, {"": ja.auto()}),
    }
    works |= {page: by_hand.up_to_the_runs(page)[1] for page in ("federated", "privacy", "top-k")}
    costs = ((name, cost_of_first_program(works[name])) for name in [*works][: 1 if TINY else None])
    table = [[name, f"{launches:.1f}", f"{waits:.2f}"] for name, (launches, waits, *_) in costs]
    header = ["Work", "Launches a step", "Waits a step"]
    publish("other launches", markdown(header, table))


def updates() -> None:
    def launches(optimizer) -> int:
        def step(gradients, params, state):
            updates, state = optimizer.update(gradients, state, params)
            return optax.apply_updates(params, updates), state

        params = update.parameters()
        return count(compiled(step, (params, params, optimizer.init(params))))["launches"]

    found = {name: launches(update.OPTIMIZERS[name]) for name in ("optax.adam", "auto()")}
    table = [[name, n, f"{n / found['optax.adam']:.1f}×"] for name, n in found.items()]
    header = ["Optimizer", "Launches", "÷ Adam"]
    publish("update launches", markdown(header, table))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (networks, others, updates)}
    for name in ARGUMENTS or [*parts][: 1 if TINY else None]:
        parts[name]()
