"""How to cut a group of experiments into chunks, and their runs into calls, for the hardware."""

import contextlib
import math
import threading
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxagd._core import devices, machine
from jaxagd._run import scan
from jaxagd._run.footprint import footprint, reading_of
from jaxagd._run.kernel import Kernel
from jaxagd._run.record import Observer
from jaxagd._sweep import processes

# Set by hand, for a core with about 1 MiB of cache.
_CACHE_BYTES = 2**20
_WORK_PER_BYTE_OF_DATA = 8
_MOST_SHARED_WORK = 1e10  # the bytes that a method touches in the second that a compile takes
_UNKNOWN_MEMORY = 2**34  # bytes. If a device has less, it runs out, and the chunks are halved.
_MOST_STEPS_IN_A_CALL = 20_000  # An accelerator's launches alone take about a second for these.
# Runs that may stop get shorter calls, since a chunk ends only between two. Each copies the state.
_LOOKS_IN_A_CALL, _FEWEST_STEPS_BETWEEN_LOOKS = 32, 200


class Budget(NamedTuple):
    """Bytes for one chunk on one device."""

    cache: float  # what a step should touch, if it streams no data
    memory: float
    call: float  # what a compiled call touches in about a second, so that Ctrl-C is heard


class Plan(NamedTuple):
    experiments: int  # in a chunk
    runs: int
    devices: int
    steps: int  # in one compiled call
    slots: int  # the most records in one call
    blocks: scan.Blocks | None  # the scan of one call, or None for the fused engine
    is_one_call: bool = False
    fills_the_cores: bool = False  # whether there is a chunk for each
    is_by_blocks: bool = False  # whether the host starts each block, and each reading, by itself
    is_padded: bool = True  # whether every chunk must have one shape, for which XLA compiles
    call_seconds: float | None = None  # that calls should last at least, if their steps may vary

    def steps_after(self, steps: int, seconds: float) -> int:
        """Of the next call, given the last. A fused kernel's results do not depend on this."""
        if self.call_seconds is None:
            return self.steps
        if self.call_seconds <= seconds <= 4 * self.call_seconds:
            return steps
        growth = min(self.call_seconds / (seconds + 1e-6), 16)
        return max(int(steps * growth), 1)

    @property
    def padded_runs(self) -> int:
        return self.devices * math.ceil(self.runs / self.devices)

    @property
    def size(self) -> int:
        """The runs of all its experiments, on each device."""
        return self.experiments * self.padded_runs // self.devices


class Demand(NamedTuple):
    """What a group asks of a plan."""

    batches: int
    experiments: int  # in a batch, and on a CPU with one horizon
    runs: int
    records: list[np.ndarray]  # for each horizon
    of_runs: tuple[int, ...]  # the indices of the leaves in which its runs differ
    of_experiments: tuple[int, ...]
    of_pairs: tuple[int, ...]
    per_run_bytes: int  # of a problem that each run has to itself
    varying_bytes: int  # of the leaves that follow the vectorized axes, in one run
    chunk_size: int | None
    largest: float  # `Plan.size`

    def recorded_steps(self) -> np.ndarray:
        """Of all the horizons together, ascending."""
        return np.unique(np.concatenate(self.records))


_plan_is_forced = threading.Event()  # not a context variable, since worker threads read it too


def on_accelerator() -> bool:
    return _plan_is_forced.is_set() or jax.default_backend() != "cpu"


@contextlib.contextmanager
def accelerator_plan() -> Iterator[None]:
    """Work is cut as for a GPU, whatever the hardware."""
    _plan_is_forced.set()
    try:
        yield
    finally:
        _plan_is_forced.clear()


def workers() -> int:
    """Threads that run chunks. Both engines leave small arrays to one core."""
    return 1 if on_accelerator() else machine.cores()


def budget() -> Budget:
    if not on_accelerator():
        memory = min(2**28, machine.memory() / (4 * machine.cores()))
        return Budget(_CACHE_BYTES, memory, call=4e9)
    return Budget(cache=math.inf, memory=_device_memory() / 4, call=1e12)


def _device_memory() -> int:
    """Only JAX's default allocator is sure to state a limit. Others may give none, or zero."""
    device = jax.local_devices()[0]
    allowed = (device.memory_stats() or {}).get("bytes_limit")
    whole = getattr(device, "device_memory_bytes_limit", None)
    return next((size for size in (allowed, whole) if size and size > 0), _UNKNOWN_MEMORY)


def make_plan(kernel: Kernel, observer: Observer, demand: Demand) -> Plan:
    # Hosts may differ in cores and memory, but must cut the same chunks.
    return processes.from_leader(_plan(kernel, observer, demand))


def _plan(kernel: Kernel, observer: Observer, demand: Demand) -> Plan:
    limits, size, (view, reading) = budget(), footprint(kernel), reading_of((kernel, observer))
    record = demand.recorded_steps()
    data = max(size.data - demand.per_run_bytes - demand.varying_bytes, 0)
    row = 16 * (3 + sum(map(math.prod, observer.shapes().values())))
    blocks = scan.plan_blocks(record, view, reading)
    noise = blocks.length * size.sample * (1 + probes(kernel))
    held = blocks.held_bytes(view, reading, len(record)) + noise + row * len(record)
    step = size.step + demand.varying_bytes + demand.per_run_bytes / demand.experiments
    # Data that every step streams is best shared by many runs, in one wide matrix product.
    fast = max(limits.cache, _WORK_PER_BYTE_OF_DATA * data) / step
    fitting = min(limits.memory / (step + held), demand.largest)
    threads = max(1, workers() // jax.local_device_count())
    parallel = jax.process_count() * (1 if data > limits.cache else threads)
    experiments, runs, chunks = chunk_shape(demand, min(fast, fitting), parallel)
    count = min(jax.local_device_count(), runs)
    per_device = math.ceil(runs / count)
    steps = min(limits.call / (per_device * experiments * step + data), _MOST_STEPS_IN_A_CALL)
    if kernel.stop is not None:
        steps = min(steps, max(steps / _LOOKS_IN_A_CALL, _FEWEST_STEPS_BETWEEN_LOOKS))
        blocks = scan.plan_blocks(record, view, reading, steps)
    if size.repeated > step:  # A step that is a long loop may fill a call by itself.
        steps = min(steps, limits.call / (per_device * experiments * size.repeated))
        blocks = scan.plan_blocks(record, view, reading, steps)
    if not on_accelerator():  # A call always takes all its steps, even past a chunk's horizon.
        steps = min(steps, *(each[-1] for each in demand.records))
    calls = math.ceil(blocks.count / max(steps // blocks.length, 1))
    blocks = blocks._replace(count=math.ceil(blocks.count / calls))
    slots = int(np.unique((record - 1) // blocks.steps, return_counts=True)[1].max())
    fills = data <= limits.cache and chunks >= threads
    # On an accelerator, a loop over the records that are due would wait for the host at each turn.
    host_reads = on_accelerator() and blocks.reads == "when due"
    return Plan(
        experiments=experiments,
        runs=runs,
        devices=count,
        steps=blocks.steps,
        slots=slots,
        blocks=blocks,
        is_one_call=calls == 1 and not host_reads,
        fills_the_cores=fills,
        is_by_blocks=host_reads,
    )


def chunk_shape(demand: Demand, most: float, parallel: int) -> tuple[int, int, int]:
    """The experiments and runs of a chunk, and how many chunks there are.

    Experiments share their draws, so a chunk takes as many of them as it can.
    """
    copies = demand.batches * (1 if on_accelerator() else len(demand.records))
    across = math.ceil(demand.experiments / max(most, 1))
    if copies * across * demand.runs < parallel:
        across = min(demand.experiments, math.ceil(parallel / copies / demand.runs))
    experiments = math.ceil(demand.experiments / across)
    fitting = jax.local_device_count() * max(1, int(min(most, 2**31) / experiments))
    if demand.chunk_size is not None:
        allowed = jax.local_device_count() * max(1, int(min(demand.largest, 2**31) / experiments))
        runs = min(demand.chunk_size, demand.runs, allowed)
    else:
        share = (
            parallel // math.gcd(parallel, copies * across)
            if len(demand.records) == 1
            else parallel
        )
        runs = math.ceil(demand.runs / (share * math.ceil(demand.runs / fitting / share)))
    return experiments, runs, copies * across * math.ceil(demand.runs / runs)


def is_short(kernel: Kernel, runs: int) -> bool:
    """Whether a method is better off in a shared program, where each run does the work of any.

    On an accelerator that work is free. On a CPU it must take less time than a compile.
    """
    work = runs * int(kernel.horizon) * footprint(kernel).step
    return processes.from_leader(on_accelerator() or work <= _MOST_SHARED_WORK)


@devices.cached_by_signature
def probes(kernel: Kernel) -> bool:
    """Whether it takes gradients to estimate the variance."""
    found = []
    jax.eval_shape(lambda k: found.append(k.algorithm.estimates_variance(k.oracle(None))), kernel)
    return found[0]
