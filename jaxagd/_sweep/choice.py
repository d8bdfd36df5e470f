"""Which engine takes a group of experiments, and how the fused engine's work is cut."""

import math
from typing import Any

import jax
import numpy as np

from jaxagd._fused.graph import Unsupported
from jaxagd._sweep import plan, processes
from jaxagd._sweep.experiment import Binder, Bound
from jaxagd._sweep.loops import Batch, Loop

ENGINES = ("auto", "fused", "xla")
_CYCLES_A_SECOND = 2e9
_FIRST_CALL, _SHORTEST_CHUNK = 0.05, 0.05  # seconds
_CHUNKS_PER_CORE = 4  # so that the cores end together
_RECORD_BYTES = 2**14  # that one run keeps in one call
_CHUNK_BYTES = 2**24


class Chooser:
    """It remembers what it chose, for the settings of the result."""

    def __init__(self, asked: str, binder: Binder) -> None:
        self._asked, self._binder = asked, binder
        self._reasons: dict[str, dict[str, None]] = {}  # for each engine that ran

    def settings(self) -> dict[str, Any]:
        """No engine is named if a checkpoint held every run."""
        reasons = [reason for each in self._reasons.values() for reason in each]
        return {"engine": " and ".join(sorted(self._reasons)) or None, "engine_reasons": reasons}

    def fused(self, bound: Bound, demand: plan.Demand) -> tuple[Loop, plan.Plan] | None:
        """The fused engine's loop and plan for the experiment's group, or None for XLA."""
        found, reason = None, f'engine="{self._asked}" was asked for.'
        if self._asked != "xla":
            try:
                found, reason = self._tried(bound, demand, reason)
            except Unsupported as refusal:
                reason = f"The fused engine cannot take {refusal}."
                if self._asked == "fused":
                    label = self._binder.labels[bound.experiment]
                    where = (
                        f" That is in the experiment {label}."
                        if len(self._binder.labels) > 1
                        else ""
                    )
                    fix = 'Use engine="auto", which leaves such work to XLA.'
                    raise ValueError(f"{reason}{where} {fix}") from None
        # Hosts may differ in cores and vectors, but must cut the same chunks.
        planned, reason = processes.from_leader((found and found[1], reason))
        self._reasons.setdefault("fused" if planned else "xla", {})[reason] = None
        if planned is None:
            return None
        return (found or _fused(bound, demand))[0], planned

    def _tried(self, bound: Bound, demand: plan.Demand, reason: str) -> tuple[Any, str]:
        if plan.on_accelerator():
            raise Unsupported("work for a GPU or a TPU")
        found = _fused(bound, demand)
        found[0].compile()
        if self._asked == "auto":
            reason = "XLA was expected to be slower."
        return found, reason


def _fused(bound: Bound, demand: plan.Demand) -> tuple[Any, plan.Plan]:
    from jaxagd._fused.cpu.schedule import Workload
    from jaxagd._sweep import fused_loop

    record = np.unique(np.concatenate(demand.records))
    longest = max(demand.records, key=lambda steps: steps[-1])
    row = 8 * (1 + sum(map(math.prod, bound.observer.shapes().values())))
    slots = min(_rounded(max(len(record), 16), 2, math.ceil), max(_RECORD_BYTES // row, 1))
    copies = demand.batches * len(demand.records)
    cores = processes.from_leader(plan.workers()) * jax.process_count()
    runs = min(demand.runs, demand.chunk_size or demand.runs)
    turns = _rounded(len(longest), 4, round), _rounded(longest[-1] / len(longest), 4, round)
    workload = Workload(
        (runs, demand.experiments), cores / copies / math.ceil(demand.runs / runs), turns
    )
    axes = dict.fromkeys(demand.of_experiments, fused_loop.BY_EXPERIMENT)
    axes |= dict.fromkeys(demand.of_runs, fused_loop.BY_RUN)
    loop = fused_loop.FusedLoop(Batch(bound.kernel, bound.observer, {}, 1), axes, workload, slots)
    schedule = loop.design.schedule
    tile_runs, tile_experiments = schedule.arrangement.tile
    step_seconds = schedule.cycles / math.prod(turns) / _CYCLES_A_SECOND
    down, across = math.ceil(runs / tile_runs), math.ceil(demand.experiments / tile_experiments)
    seconds = down * across * step_seconds * longest[-1]
    share = cores * int(np.clip(seconds / cores / _SHORTEST_CHUNK, 1, _CHUNKS_PER_CORE))
    held = tile_runs * tile_experiments * (loop.state_bytes + row * (len(record) + slots))
    tiles = max(1, min(math.ceil(down * across / share), _CHUNK_BYTES // held))
    wide = min(across, tiles)
    experiments = min(
        demand.experiments, tile_experiments * math.ceil(across / math.ceil(across / wide))
    )
    if demand.chunk_size is None:
        runs = tile_runs * max(tiles // wide, 1)
    steps = max(int(_FIRST_CALL / (step_seconds * tiles + 1e-9)), 1)
    return loop, plan.Plan(experiments, runs, 1, steps, slots, None)


def _rounded(number: float, base: int, how: Any) -> int:
    """To a power of the base, so that similar studies share a kernel."""
    return base ** how(math.log(max(number, 1), base))
