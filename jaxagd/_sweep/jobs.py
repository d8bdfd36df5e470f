"""The third stage of a study: an engine for each group, and a plan for its chunks."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from jaxagd._core import tree
from jaxagd._sweep import cutting, plan, processes
from jaxagd._sweep.block_loop import BlockLoop
from jaxagd._sweep.chunks import Chunk
from jaxagd._sweep.groups import Group
from jaxagd._sweep.loops import Loop
from jaxagd._sweep.options import Options
from jaxagd._sweep.xla_loop import XlaLoop


def plan_jobs(groups: Iterable[Group], wanted: np.ndarray, options: Options) -> list["Job"]:
    """For the groups that have `wanted` runs, which is [experiment, run]."""
    needed = [g for g in groups if any(any(bound.by_runs(wanted)) for bound in g.members)]
    return [Job(group, options) for group in needed]


class Job:
    """A group, with its engine and plan. It compiles when it is begun, while earlier jobs run."""

    def __init__(self, group: Group, options: Options) -> None:
        self._group, self._options = group, options
        self._largest = math.inf  # that `Plan.size` may be
        self._plan: plan.Plan | None = None
        self._loop: Loop | None = None  # XLA's is compiled for the shapes of the first chunk.

    @property
    def size(self) -> int:
        """That of its chunks, if it has begun and they could be smaller. Otherwise 0."""
        if self._plan is None or not self._plan.is_padded:
            return 0
        return self._plan.size if 1 < self._plan.size <= self._largest else 0

    def limit_size(self, largest: float) -> None:
        if self.size > largest:
            self._plan = self._loop = None
        self._largest = min(self._largest, largest)

    def chunks(self, wanted: np.ndarray) -> Iterator[Chunk]:
        planned = self._plan or self._choose()
        for batch, runs, parts in cutting.cuts(self._group, wanted, planned, self._options):
            if self._loop is None:
                self._loop = (BlockLoop if planned.is_by_blocks else XlaLoop)(batch, runs, planned)
                if (share := self._share_of_memory(self._loop)) > 1:
                    self.limit_size(planned.size // share)
                    yield from self.chunks(wanted)
                    return
            shape = len(runs.key_words), batch.size
            yield Chunk(parts, shape, self._loop.inputs(batch, runs), self._loop, planned)

    def _choose(self) -> plan.Plan:
        first = self._group.batches[0][0]
        demand = _demand(self._group, self._options, self._largest)
        if fused := self._options.chooser.fused(first, demand):
            self._loop, self._plan = fused
        else:
            self._plan = plan.make_plan(first.kernel, first.observer, demand)
        return self._plan

    def _share_of_memory(self, loop: XlaLoop) -> float:
        """The plan rests on an estimate. The compiled program knows what it needs."""
        if not (plan.on_accelerator() and self._options.chunk_size is None and self.size):
            return 0
        return processes.from_leader(loop.working_bytes() / plan.budget().memory)


def _demand(group: Group, options: Options, largest: float) -> plan.Demand:
    first = group.batches[0][0]
    width = max(sum(len(bound.experiments) for bound in batch) for batch in group.batches)
    records = {bound.horizon: bound.record.steps for bound in group.members}
    run = np.zeros(1, int) if first.stack.runs is None else first.stack.runs[:1]
    own = cutting.runs_of(first, run, first.experiments[:1], options)
    varying = [leaf.at(first.experiments[:1]) for leaf in first.varying.values()]
    return plan.Demand(
        batches=len(group.batches),
        # A CPU gains nothing by taking a short run along with a long one.
        experiments=width if plan.on_accelerator() else math.ceil(width / len(records)),
        runs=group.runs,
        records=list(records.values()),
        of_runs=tuple(own.leaves),
        of_experiments=group.stacked,
        of_pairs=tuple(own.of_pairs),
        per_run_bytes=tree.bytes_of(own.leaves),
        varying_bytes=tree.bytes_of((varying, own.of_pairs)),
        chunk_size=options.chunk_size if first.runs_differ else 1,
        largest=largest,
    )
