"""How to cut a sweep into chunks for the hardware at hand."""

import contextlib
import math
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Var, jaxprs_in_params

from jaxagd._core import machine
from jaxagd._core.cache import cached_by_shape
from jaxagd._run import scan
from jaxagd._run.record import Metrics, bytes_of, read
from jaxagd._run.runner import Runner
from jaxagd._run.source import Source
from jaxagd._sweep import processes
from jaxagd.noise import Noise
from jaxagd.noise._random import as_key, key_type
from jaxagd.problems._problem import Problem

# Set by hand, for a core with about 1 MiB of cache. `benchmarks/constants.py plan` checks them.
_LONGEST_BLOCK = 256
_CACHE_BYTES, _NOISE_BLOCK_BYTES = 2**20, 2**21
_WORK_PER_BYTE_OF_DATA = 8
# The bytes that a method touches in the second that a compile takes. benchmarks/first_calls.py
# measures what sharing a program saves.
_MOST_SHARED_WORK = 1e10
_WORDS = np.zeros(2, np.uint32)
_STATE_COPIES = 6  # arrays like x that a step reads or writes, beside those of the gradient


class Budget(NamedTuple):
    """Bytes for one chunk on one device."""

    cache: float  # what a step should touch, if it streams no data
    memory: float
    noise_block: float  # on a CPU, the noise that is drawn at once
    span: float  # what a compiled call touches in about a second, so that Ctrl-C is heard


class Footprint(NamedTuple):
    """Bytes, estimated from the traced program."""

    step: int  # touched by one step of one run
    value: int  # touched by one reading of the objective and the metrics
    sample: int  # the randomness of one step
    data: int  # read by every step, whatever the number of runs


class Plan(NamedTuple):
    chunk: int  # runs
    devices: int
    span: int  # steps in one compiled call
    slots: int  # the most records in one call
    blocks: scan.Blocks | None  # the scan of one call, on an accelerator
    is_one_call: bool = False
    fills_the_cores: bool = False  # whether there is a chunk for each

    @property
    def columns(self) -> int:
        return self.devices * math.ceil(self.chunk / self.devices)


class Demand(NamedTuple):
    """What a job asks of a plan."""

    variants: int
    runs: int  # with the noiseless column
    record: np.ndarray
    chunk: int | None
    most_lanes: float  # on each device
    own_bytes: int  # of a problem that each run has to itself


_plan_is_forced = threading.Event()  # not a context variable, since worker threads read it too


def on_accelerator() -> bool:
    return _plan_is_forced.is_set() or jax.default_backend() != "cpu"


@contextlib.contextmanager
def accelerator_plan() -> Iterator[None]:
    """Sweeps are cut as for a GPU, whatever the hardware."""
    _plan_is_forced.set()
    try:
        yield
    finally:
        _plan_is_forced.clear()


def workers() -> int:
    """Threads that run chunks. XLA leaves small arrays to one core, so each core gets a thread."""
    return 1 if on_accelerator() else max(1, machine.cores() // jax.local_device_count())


def _budget() -> Budget:
    if not on_accelerator():
        memory = min(2**28, machine.memory() / (4 * machine.cores()))
        return Budget(_CACHE_BYTES, memory, _NOISE_BLOCK_BYTES, span=4e9)
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**32)
    return Budget(cache=math.inf, memory=limit / 4, noise_block=0, span=1e12)


def memory_budget() -> float:
    return _budget().memory


def _held(runner: Runner, metrics: Metrics, record: np.ndarray) -> int:
    """The bytes that one lane keeps between its steps."""
    size, x0 = _footprint_of(runner, metrics), runner.problem.x0
    if not on_accelerator():
        return 16 * (3 + len(metrics)) * min(len(record), _LONGEST_BLOCK) + size.value
    blocks = scan.plan_blocks(record, x0)
    reads = len(record) if blocks.reads == "at the end" else blocks.slots
    noise = blocks.length * size.sample * (1 + runner.estimates_variance)  # with the probes'
    readings = 16 * (3 + len(metrics)) * len(record) + reads * size.value
    return blocks.held_bytes(x0, len(record)) + noise + readings


def fitting_lanes(runner: Runner, metrics: Metrics, record: np.ndarray) -> float:
    """An estimate of how many fit in the budget of one device."""
    each = _footprint_of(runner, metrics).step + _held(runner, metrics, record)
    return float(processes.from_leader(np.float64(memory_budget() / each)))


def make_plan(runner: Runner, metrics: Metrics, demand: Demand) -> Plan:
    """`runner` is that of one variant."""
    budget, size, record = _budget(), _footprint_of(runner, metrics), demand.record
    step = size.step + demand.own_bytes // demand.variants
    size = size._replace(step=step, data=max(size.data - demand.own_bytes, 0))
    blocks = scan.plan_blocks(record, runner.problem.x0) if on_accelerator() else None
    held = _held(runner, metrics, record)
    # Hosts may differ in cores and memory, but must cut the same chunks.
    chunk = int(processes.from_leader(np.int64(_chunk(demand, size, held, budget))))
    devices = min(jax.local_device_count(), chunk)
    per_device = math.ceil(chunk / devices)
    span = budget.span / (per_device * demand.variants * size.step + size.data)
    if blocks is None:
        span = min(span, budget.noise_block / max(per_device * size.sample, 1))
        span = int(np.clip(span, 1, _LONGEST_BLOCK))
        fills = size.data <= budget.cache and demand.runs > chunk * (workers() - 1)
        return Plan(chunk, devices, span, min(len(record), span), None, False, fills)
    calls = math.ceil(blocks.count / max(span // blocks.length, 1))
    blocks = blocks._replace(count=math.ceil(blocks.count / calls))
    slots = int(np.unique((record - 1) // blocks.steps, return_counts=True)[1].max())
    return Plan(chunk, devices, blocks.steps, slots, blocks, calls == 1)


def _chunk(demand: Demand, size: Footprint, held: int, budget: Budget) -> int:
    """The runs in a chunk."""
    if demand.chunk is not None:
        most = jax.local_device_count() * max(1, min(demand.most_lanes, 2**62) // demand.variants)
        return int(min(demand.chunk, demand.runs, most))
    parallel = jax.process_count() * (1 if size.data > budget.cache else workers())
    # Data that every step streams is best shared by many runs, in one wide matrix product.
    fast = max(budget.cache, _WORK_PER_BYTE_OF_DATA * size.data) / size.step
    fits = budget.memory / (size.step + held)
    most = jax.local_device_count() * max(
        1, int(min(fast, fits, demand.most_lanes) / demand.variants)
    )
    return math.ceil(demand.runs / (parallel * math.ceil(demand.runs / most / parallel)))


def merges_methods(runner: Runner, metrics: Metrics, lanes: int) -> bool:
    """Whether a method is better off in a shared program, where each lane does the work of any.

    On an accelerator that work is free. On a CPU it must take less time than a compile.
    """
    work = lanes * int(runner.horizon) * _footprint_of(runner, metrics).step
    return bool(processes.from_leader(np.bool_(on_accelerator() or work <= _MOST_SHARED_WORK)))


@cached_by_shape
def draw_reads_fields(parts: tuple[Noise, Problem]) -> bool:
    """Whether the model's numbers, such as its level, enter its random draws."""
    if not parts[0].is_random:
        return False
    program = _draw.trace(Source(parts[1], parts[0], 1), _WORDS).jaxpr.jaxpr
    start = len(jax.tree.leaves(parts[1]))
    fields = set(program.invars[start : start + len(jax.tree.leaves(parts[0]))])
    read = (var for eqn in program.eqns for var in eqn.invars)
    return any(isinstance(var, Var) and var in fields for var in (*read, *program.outvars))


@jax.jit
def _draw(source: Source, words: jax.Array) -> tuple:
    return source.draw(as_key(words), jnp.int32(1))


@jax.jit
def _gradient(lane: tuple, parts: tuple[Problem, Noise | None]) -> Any:
    (x, sample, state), (problem, noise) = lane, parts
    if noise is None:
        return problem.gradient(x)
    return noise.gradient_with_noise_state(problem, x, sample, jnp.int32(1), state)


@jax.jit
def _reading(x: Any, shared: tuple[Problem, Metrics]) -> Any:
    return read(*shared, x)


def _footprint_of(runner: Runner, metrics: Metrics) -> Footprint:
    one = _footprint((Source(runner.problem, runner.noise, 1), metrics))
    phases = runner.method.phases
    state = _STATE_COPIES * bytes_of(runner.problem.x0)
    return one._replace(step=state + phases * one.step, sample=phases * one.sample)


@cached_by_shape
def _footprint(shared: tuple[Source, Metrics]) -> Footprint:
    """Of one gradient, whatever the method."""
    source, metrics = shared
    problem, (sample,) = source.problem, _draw.eval_shape(source, _WORDS)
    state = jax.eval_shape(Source.initial_state, source, key_type())
    gradient, data = _traffic(_gradient, (problem.x0, sample, state), (problem, source.noise))
    return Footprint(
        step=gradient + sum(map(_bytes, jax.tree.leaves(state))),
        value=_traffic(_reading, problem.x0, (problem, metrics))[0],
        sample=sum(map(_bytes, jax.tree.leaves(sample))),
        data=data,
    )


def _bytes(array: Any) -> int:
    return math.prod(array.shape) * array.dtype.itemsize if hasattr(array, "shape") else 0


def _traffic(fn: Any, lane: Any, common: Any) -> tuple[int, int]:
    """The bytes that fn computes for each run, and the bytes of matrices that all runs share."""
    program = fn.trace(lane, common).jaxpr.jaxpr
    own = set(program.invars[: len(jax.tree.leaves(lane))])
    sizes = sorted(_own_sizes(program, own))
    readers = (eqn for eqn in program.eqns if eqn.primitive.name != "gather")
    inputs = [set(_variables(eqn.invars)) for eqn in readers]
    shared = {var for read in inputs if read & own for var in read - own}
    # Fusion keeps most intermediates out of memory, so only the largest few count.
    return sum(sizes[-3:]), sum(_bytes(var.aval) for var in shared)


def _variables(atoms: Any) -> Iterator[Var]:
    return (atom for atom in atoms if isinstance(atom, Var))


def _own_sizes(program: Any, own: set) -> Iterator[int]:
    """Of each array that follows from `own`, at any depth. `own` gains those at this depth."""
    for eqn in program.eqns:
        if own.isdisjoint(_variables(eqn.invars)):
            continue
        own.update(eqn.outvars)
        outputs = [_bytes(var.aval) for var in eqn.outvars]
        yield from outputs
        for inner in jaxprs_in_params(eqn.params):
            pairs = zip(inner.invars[::-1], eqn.invars[::-1], strict=False)
            passed = {name for name, given in pairs if isinstance(given, Var) and given in own}
            yield from (
                size for size in _own_sizes(inner, passed) if size > max(outputs, default=0)
            )
