"""A sweep's loop on a GPU or TPU: the scan of `simulate`, over every variant and run."""

import functools

import jax
from jax import Array

from jaxagd._core.tree import PyTree
from jaxagd._run import scan
from jaxagd._run.runner import Runner
from jaxagd._sweep.lanes import Batch, Columns, Lanes, over_devices, start_lane


@functools.partial(jax.jit, static_argnames="blocks")
def advance(
    batch: Batch,
    columns: Columns,
    lanes: Lanes | None,
    done: Array,
    record: Array,
    blocks: scan.Blocks,
) -> tuple[Lanes, PyTree]:
    """The lanes after the blocks, with their readings and extra work [variant, column, record].

    Without `lanes` it starts the runs too, so that a sweep which fits is one call.
    """

    def on_device(shared: tuple, columns: Columns, lanes: Lanes | None) -> tuple[Lanes, PyTree]:
        batch, done, record = shared

        def in_lane(runner: Runner, key: Array, lane: Lanes | None, _: None) -> tuple:
            lane = lane or start_lane(runner, key)
            end = scan.run_blocks(runner, batch.metrics, lane.state, key, done, record, blocks)
            restart_steps = scan.restart_steps(runner, end.state)
            return Lanes(end.state, lane.limits, restart_steps), (end.readings, end.work)

        return batch.each_lane(in_lane, columns, lanes, None)

    return over_devices(on_device, batch.mesh)((batch, done, record), columns, lanes)
