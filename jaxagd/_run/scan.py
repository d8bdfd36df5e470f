"""Some steps of one run as scans of static length, so that no step waits for the host.

The outer scan takes a block of steps a turn. It draws their noise at once, runs them in an
unrolled inner scan, and picks the recorded answers from their stack.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxagd._core import tree
from jaxagd._core.tree import PyTree
from jaxagd._run.kernel import Kernel, RunState
from jaxagd._run.record import Observer, Reading, row

NO_STEP = np.iinfo(np.int32).max
# Set by hand. Unrolling saves a quarter of the launches, and more of it mostly adds compile time.
_LONGEST_BLOCK = 200
_MOST_UNROLLED, _MOST_UNROLLED_WITH_PROBES = 4, 5
_SHORTEST_BLOCK = 6  # unless the run is shorter
_BLOCK_BYTES = 2**18  # of one run's stacked answers, or half of what a reading takes
_SPARE_BYTES = 2**19  # that one run may always use to keep answers, and again to read them


class Blocks(NamedTuple):
    """The static shape of a scan. It may run past the last step by less than a block."""

    count: int  # type: ignore[assignment]
    length: int
    slots: int  # the most records in one block
    # Where records are rare, reading `slots` answers a block would be wasted work. Small answers
    # are then kept and read at the end. Large ones are read in a loop of unknown length. That
    # would wait for the host on an accelerator, so a study there takes the blocks one by one.
    reads: str  # "always", "at the end" or "when due"
    at_once: int  # readings

    @property
    def steps(self) -> int:
        return self.count * self.length

    def held_bytes(self, size: int, reading: int, records: int) -> int:
        """Of one run's answers, stacked or kept, and of their readings."""
        kept = {"always": self.slots, "at the end": records + 2 * self.slots, "when due": 1}
        return size * (self.length + kept[self.reads]) + self.at_once * reading


class Scanned(NamedTuple):
    state: RunState
    answer: PyTree  # at the last recorded step of the last block
    readings: Reading
    cost: Any  # at each record


def plan_blocks(
    record: np.ndarray, size: int, reading: int, most_steps: float = math.inf
) -> Blocks:
    """`size` and `reading` are from `footprint.reading_of`. `most_steps` is for one block."""
    steps = int(record[-1])
    fitting = max(_BLOCK_BYTES, reading // 2) // size
    longest = int(min(np.clip(fitting, _SHORTEST_BLOCK, _LONGEST_BLOCK), steps, max(most_steps, 1)))
    dividing = (n for n in range(longest, longest // 2, -1) if steps % n == 0)
    length = next(dividing, math.ceil(steps / math.ceil(steps / longest)))
    count = math.ceil(steps / length)
    slots = int(np.unique((record - 1) // length, return_counts=True)[1].max())
    reads = "at the end" if size * len(record) <= max(_SPARE_BYTES, reading) else "when due"
    reads = "always" if count * slots <= 2 * len(record) else reads
    at_once = int(np.clip(_SPARE_BYTES // max(reading, 1), 1, len(record)))
    return Blocks(count, length, slots, reads, at_once)


def mapped(function: Callable, stack: PyTree, at_once: int) -> PyTree:
    """`lax.map` in batches. The last is padded, so that the function is compiled only once."""
    count = len(jax.tree.leaves(stack)[0])
    if count <= at_once:
        return jax.vmap(function)(stack)
    turns = math.ceil(count / at_once)
    places = np.resize(np.arange(count), (turns, math.ceil(count / turns)))
    results = lax.map(lambda at: jax.vmap(function)(jax.tree.map(lambda a: a[at], stack)), places)
    return jax.tree.map(lambda a: a.reshape(places.size, *a.shape[2:])[:count], results)


def run_block(
    kernel: Kernel, observer: Observer, state: RunState, key: Array, done: Array, length: int
) -> tuple:
    """The state after the block, and a stack of the answer and the cost at each of its steps."""
    steps = done + 1 + jnp.arange(length, dtype=jnp.int32)
    samples = kernel.source.draw_block(key, done, length)

    def scan(samples: tuple, most_unrolled: int, with_barriers: bool) -> tuple:
        def step(state: RunState, inputs: tuple) -> tuple[RunState, tuple]:
            state = kernel.step(state, inputs[0], inputs[1], key)[0]
            state = jax.tree.map(_barrier, state) if with_barriers else state
            answer, rest = observer.view(kernel, state)
            return state, ((_packed(answer)[0], rest), state.cost)

        # XLA keeps a second copy of what a loop stacks, so a short block has no loop.
        unroll = length if most_unrolled > 1 and length <= _SHORTEST_BLOCK else most_unrolled
        return lax.scan(step, state, (steps, samples), unroll=unroll)

    def unrolled() -> tuple:
        """Shares a loop's bookkeeping launches among steps. A CPU has none to save.

        Barriers save more, except beside a probe (counted by benchmarks/speed/launches.py).
        """
        if state.variance is None:
            return scan(samples, _MOST_UNROLLED, with_barriers=True)
        probes = jax.vmap(kernel.source.draw_probe, (None, 0))(key, steps)
        return scan((*samples, probes), _MOST_UNROLLED_WITH_PROBES, with_barriers=False)

    return lax.platform_dependent(
        cpu=lambda: scan(samples, 1, with_barriers=False), default=unrolled
    )


def _packed(answer: PyTree) -> tuple[PyTree, Callable]:
    """As one array, which takes one launch to stack, and the way back."""
    kinds = list(map(jax.typeof, jax.tree.leaves(answer)))
    if len(kinds) < 2 or any(any(kind.sharding.spec) for kind in kinds):
        return answer, lambda packed: packed
    return ravel_pytree(answer)


def _read(parts: tuple[Kernel, Observer], view: tuple) -> Reading:
    return parts[1].read(parts[0], (_packed(parts[0].problem.x0)[1](view[0]), view[1]))


def read_step(kernel: Kernel, observer: Observer, stack: tuple, offset: Array) -> tuple:
    """The reading and the cost at one step of a block."""
    view, cost = row(stack, offset)
    return _read((kernel, observer), view), cost


def _barrier(leaf: Array) -> Array:
    """Keeps XLA from computing an array again in each unrolled step that follows from it."""
    return lax.optimization_barrier(leaf) if leaf.ndim else leaf


@jax.custom_jvp
def _read_due(parts: tuple, offsets: Array, due: Array) -> Reading:
    """The readings at the first `due` offsets of a stack of answers, and then zeros."""

    def with_next(slot: Array, rows: Reading) -> Reading:
        new = _read(parts[:2], row(parts[2], offsets[slot]))
        return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, slot, 0), rows, new)

    blank = tree.zeros_like(jax.eval_shape(_read_every, parts, offsets, due))
    return lax.fori_loop(0, due, with_next, tree.varying(blank, parts))


def _read_every(parts: tuple, offsets: Array, _: Array) -> Reading:
    return lax.map(lambda offset: _read(parts[:2], row(parts[2], offset)), offsets)


# A loop of unknown length has no reverse derivative.
_read_due.defjvp(functools.partial(jax.jvp, _read_every))


def run_blocks(
    kernel: Kernel,
    observer: Observer,
    state: RunState,
    key: Array,
    done: Array,
    record: Array,
    blocks: Blocks,
) -> Scanned:
    """The steps after the first `done`. `record` ascends, and may end in `NO_STEP`s."""
    read = functools.partial(_read, (kernel, observer))
    first, rest = observer.view(kernel, state)
    first, unpack = _packed(first)
    read_all = functools.partial(mapped, read, at_once=blocks.at_once)
    keep = (lambda answers: answers) if blocks.reads == "at the end" else read_all
    padded = jnp.concatenate([record, jnp.full(blocks.slots, NO_STEP, record.dtype)])

    def blank(rows: int) -> tuple:
        answers = jax.tree.map(lambda a: jnp.broadcast_to(a, (rows, *a.shape)), (first, rest))
        work = jax.tree.map(lambda a: jnp.zeros(rows, a.dtype), state.cost)
        return tree.varying((tree.zeros_like(jax.eval_shape(keep, answers)), work), state)

    def turn(carry: tuple, done: Array) -> tuple[tuple, None]:
        state, _, slot, kept = carry
        state, stack = run_block(kernel, observer, state, key, done, blocks.length)
        offsets = lax.dynamic_slice_in_dim(padded, slot, blocks.slots) - done - 1
        due = jnp.sum(offsets < blocks.length, dtype=jnp.int32)
        # Spare slots repeat the last record, which the next block overwrites.
        offsets = jnp.minimum(
            offsets[jnp.clip(jnp.arange(blocks.slots), 0, due - 1)], blocks.length - 1
        )

        answers, work = jax.tree.map(lambda a: a[offsets], stack)
        is_lazy = blocks.reads == "when due"
        rows = _read_due((kernel, observer, stack[0]), offsets, due) if is_lazy else keep(answers)
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=slot, axis=0)
        kept = jax.tree.map(write, kept, (rows, work))
        return (state, row(stack[0][0], offsets[-1]), slot + due, kept), None

    starts = done + blocks.length * jnp.arange(blocks.count, dtype=jnp.int32)
    carry = (state, first, jnp.int32(0), blank(len(padded)))
    state, answer, _, kept = lax.scan(turn, carry, starts)[0]
    rows, work = jax.tree.map(lambda a: a[: len(record)], kept)
    return Scanned(
        state, unpack(answer), read_all(rows) if blocks.reads == "at the end" else rows, work
    )
