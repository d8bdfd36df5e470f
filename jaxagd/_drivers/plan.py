"""How to cut a sweep into chunks for the hardware at hand."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Var
from jax.sharding import Mesh

from jaxagd._core import machine, tree
from jaxagd._core.cache import cached_by_shape
from jaxagd._drivers.batch import RUN_AXIS, Layout
from jaxagd._drivers.runner import Runner
from jaxagd.noise._random import as_key

MOST_RECORDS_PER_SPAN = 1024
_STATE_COPIES = 6  # arrays like x that a step reads or writes, beside those of the gradient


class Budget(NamedTuple):
    """Bytes for one chunk on one device."""

    cache: float  # what a step should touch, if it streams no data
    memory: float
    noise_block: float
    span: float  # what a compiled call touches in about a second, so that Ctrl-C is heard


class Footprint(NamedTuple):
    """Bytes, estimated from the traced program."""

    step: int  # touched by one step of one run
    value: int  # touched by one evaluation of the objective
    sample: int  # the randomness of one step
    data: int  # read by every step, whatever the number of runs


class Plan(NamedTuple):
    chunk: int  # runs
    span: int  # steps in one compiled call
    layout: Layout


def on_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def workers() -> int:
    """Threads that run chunks. XLA leaves small arrays to one core, so each core gets a thread."""
    return 1 if on_accelerator() else max(1, machine.cores() // jax.local_device_count())


def _budget() -> Budget:
    if not on_accelerator():
        memory = min(2**28, machine.memory() / (4 * machine.cores()))
        return Budget(cache=2**20, memory=memory, noise_block=2**18, span=4e9)
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**32)
    return Budget(cache=math.inf, memory=limit / 4, noise_block=2**26, span=1e12)


def make_plan(runner: Runner, levels: int, runs: int, records: int, chunk: int | None) -> Plan:
    """`runner` holds the noise model of one level."""
    budget, size = _budget(), _footprint(runner)
    devices = jax.local_devices()[:runs]
    if chunk is None:
        recorded = 16 * records
        # Data that every step streams is best shared by many runs, in one wide matrix product.
        fast = max(budget.cache, 8 * size.data) / size.step
        fits = budget.memory / (size.step + size.value + recorded)
        most = len(devices) * max(1, int(min(fast, fits) / levels))
        parallel = jax.process_count() * (1 if size.data > budget.cache else workers())
        chunk = math.ceil(runs / (parallel * math.ceil(runs / most / parallel)))
    per_device = math.ceil(min(chunk, runs) / len(devices))
    block = int(np.clip(budget.noise_block / max(per_device * size.sample, 1), 1, 256))
    span = int(np.clip(budget.span / (per_device * levels * size.step + size.data), 1, 2**20))
    mesh = Mesh(np.array(devices), (RUN_AXIS,)) if len(devices) > 1 else None
    return Plan(per_device * len(devices), span, Layout(levels, block, mesh))


@jax.jit
def _draw(runner: Runner, words: jax.Array) -> tuple:
    return runner.draw(as_key(words), jnp.int32(1))


@jax.jit
def _gradient(lane: tuple, runner: Runner) -> Any:
    return runner.gradient(lane[0], lane[1], jnp.int32(1))


@jax.jit
def _value(x: Any, runner: Runner) -> jax.Array:
    return runner.problem.value(x)


@cached_by_shape
def _footprint(runner: Runner) -> Footprint:
    x0 = runner.problem.x0
    samples = _draw.eval_shape(runner, np.zeros(2, np.uint32))
    gradient, data = _traffic(_gradient, (x0, samples[0]), runner)
    state = _STATE_COPIES * tree.size(x0) * tree.dtype(x0).itemsize
    return Footprint(
        step=state + gradient * runner.method.phases,
        value=_traffic(_value, x0, runner)[0],
        sample=sum(map(_bytes, jax.tree.leaves(samples))),
        data=data,
    )


def _bytes(array: Any) -> int:
    return math.prod(array.shape) * array.dtype.itemsize if hasattr(array, "shape") else 0


def _traffic(fn: Any, lane: Any, runner: Runner) -> tuple[int, int]:
    """The bytes that fn computes for each run, and the bytes of matrices that all runs share."""
    program = fn.trace(lane, runner).jaxpr.jaxpr
    own = set(program.invars[: len(jax.tree.leaves(lane))])
    sizes, shared = [0], {}
    for equation in program.eqns:
        inputs = [var for var in equation.invars if isinstance(var, Var)]
        if own.isdisjoint(inputs):
            continue
        own.update(equation.outvars)
        sizes += [_bytes(var.aval) for var in equation.outvars]
        if equation.primitive.name != "gather":
            shared.update({var: _bytes(var.aval) for var in inputs if var not in own})
    # Fusion keeps most intermediates out of memory, so only the largest few count.
    return sum(sorted(sizes)[-3:]), sum(shared.values())
