"""How the fused engine's work on a group is cut into chunks and calls, for a CPU."""

import math

import jax
import numpy as np

from jaxagd._fused.cpu.layout import tile_counts
from jaxagd._fused.workload import Workload
from jaxagd._sweep import fused, plan, processes
from jaxagd._sweep.bound import Bound
from jaxagd._sweep.cpu_loop import CpuLoop

_CYCLES_A_SECOND = 3e9
_FIRST_CALL, _LATER_CALLS = 0.2, 0.5  # seconds
_SHORTEST_CHUNK, _LONGEST_CHUNK = 0.1, 30  # seconds, unless the work or one tile takes otherwise
_CHUNKS_PER_CORE = 4  # so that the cores end together
_FEWEST_SLOTS = 16
_CHUNK_BYTES = 2**24


def loop_and_plan(bound: Bound, demand: plan.Demand) -> tuple[CpuLoop, plan.Plan]:
    """Nothing is compiled yet."""
    records = len(demand.recorded_steps())
    row_bytes = fused.row_bytes(bound.observer)
    slots = fused.slots_for(max(records, _FEWEST_SLOTS), bound.observer)
    cores = processes.from_leader(plan.workers()) * jax.process_count()
    programs, workload = fused.Programs(bound, demand, slots), _workload(bound, demand, cores)
    loop = CpuLoop(programs, workload)

    schedule = loop.design.schedule
    tile_runs, tile_experiments = schedule.arrangement.tile
    step_seconds = schedule.cycles / math.prod(workload.turns) / _CYCLES_A_SECOND  # of a tile
    tiles_down, tiles_across = tile_counts(workload.counts, schedule.arrangement.tile)
    all_tiles = tiles_down * tiles_across
    core_seconds = all_tiles * step_seconds * max(steps[-1] for steps in demand.records) / cores
    chunks = cores * int(np.clip(core_seconds / _SHORTEST_CHUNK, 1, _CHUNKS_PER_CORE))
    chunks = max(chunks, cores * math.ceil(core_seconds / _LONGEST_CHUNK))
    own_bytes = programs.state_bytes + demand.varying_bytes + row_bytes * (records + slots)
    tile_bytes = tile_runs * tile_experiments * own_bytes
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
        is_padded=False,
        call_seconds=_LATER_CALLS,
    )


def _workload(bound: Bound, demand: plan.Demand, cores: int) -> Workload:
    runs = min(demand.runs, demand.chunk_size or demand.runs)
    grids = demand.batches * len(demand.records) * math.ceil(demand.runs / runs)
    turns = fused.expected_turns(demand, bound.kernel.stop is not None)
    return Workload((runs, demand.experiments), cores / grids, turns)
