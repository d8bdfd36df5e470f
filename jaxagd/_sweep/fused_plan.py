"""How the fused engine's work on a group is cut into chunks and calls."""

import math
from collections.abc import Callable

import jax
import numpy as np

from jaxagd._fused.cpu.layout import tile_counts
from jaxagd._fused.cpu.schedule import Workload
from jaxagd._sweep import plan, processes
from jaxagd._sweep.experiment import Bound
from jaxagd._sweep.fused_loop import BY_EXPERIMENT, BY_RUN, FusedLoop
from jaxagd._sweep.loops import Batch

_CYCLES_A_SECOND = 3e9
_FIRST_CALL = 0.2  # seconds
_SHORTEST_CHUNK, _LONGEST_CHUNK = 0.1, 30  # seconds, unless the work or one tile takes otherwise
_CHUNKS_PER_CORE = 4  # so that the cores end together
_RECORD_BYTES = 2**14  # that one run keeps in one call
_FEWEST_SLOTS = 16
_CHUNK_BYTES = 2**24


def loop_and_plan(bound: Bound, demand: plan.Demand) -> tuple[FusedLoop, plan.Plan]:
    """Nothing is compiled yet."""
    records = len(np.unique(np.concatenate(demand.records)))
    row_bytes = 8 * (1 + sum(map(math.prod, bound.observer.shapes().values())))
    slots = _power_of(2, max(records, _FEWEST_SLOTS), math.ceil)
    slots = min(slots, max(_RECORD_BYTES // row_bytes, 1))
    cores = processes.from_leader(plan.workers()) * jax.process_count()
    workload = _workload(demand, cores)
    axes = dict.fromkeys(demand.of_experiments, BY_EXPERIMENT)
    axes |= dict.fromkeys(demand.of_runs, BY_RUN)
    loop = FusedLoop(Batch(bound.kernel, bound.observer, {}, 1), axes, workload, slots)

    schedule = loop.design.schedule
    tile_runs, tile_experiments = schedule.arrangement.tile
    step_seconds = schedule.cycles / math.prod(workload.turns) / _CYCLES_A_SECOND  # of a tile
    tiles_down, tiles_across = tile_counts(workload.counts, schedule.arrangement.tile)
    all_tiles = tiles_down * tiles_across
    core_seconds = all_tiles * step_seconds * max(steps[-1] for steps in demand.records) / cores
    chunks = cores * int(np.clip(core_seconds / _SHORTEST_CHUNK, 1, _CHUNKS_PER_CORE))
    chunks = max(chunks, cores * math.ceil(core_seconds / _LONGEST_CHUNK))
    tile_bytes = tile_runs * tile_experiments * (loop.state_bytes + row_bytes * (records + slots))
    tiles = max(1, min(math.ceil(all_tiles / chunks), _CHUNK_BYTES // tile_bytes))  # of a chunk
    width = math.ceil(tiles_across / math.ceil(tiles_across / tiles))
    runs = workload.counts[0] if demand.chunk_size else tile_runs * max(tiles // width, 1)
    return loop, plan.Plan(
        experiments=min(demand.experiments, tile_experiments * width),
        runs=runs,
        devices=1,
        steps=max(int(_FIRST_CALL / (step_seconds * tiles + 1e-9)), 1),
        slots=slots,
        blocks=None,
    )


def _workload(demand: plan.Demand, cores: int) -> Workload:
    runs = min(demand.runs, demand.chunk_size or demand.runs)
    grids = demand.batches * len(demand.records) * math.ceil(demand.runs / runs)
    longest = max(demand.records, key=lambda steps: steps[-1])
    # They are rounded, so that similar studies share a kernel.
    records = _power_of(4, len(longest), round)
    steps_between = _power_of(4, longest[-1] / len(longest), round)
    return Workload((runs, demand.experiments), cores / grids, (records, steps_between))


def _power_of(base: int, number: float, rounded: Callable[[float], int]) -> int:
    return base ** rounded(math.log(max(number, 1), base))
