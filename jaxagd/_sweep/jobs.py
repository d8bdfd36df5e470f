"""The third stage of a study: an engine for each group, and a plan for its chunks."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from jaxagd._sweep import cutting, plan, processes
from jaxagd._sweep.block_loop import BlockLoop
from jaxagd._sweep.chunks import Chunk
from jaxagd._sweep.groups import Group
from jaxagd._sweep.loops import Loop
from jaxagd._sweep.options import Options
from jaxagd._sweep.xla_loop import XlaLoop


def plan_jobs(groups: Iterable[Group], wanted: np.ndarray, options: Options) -> Iterator["Job"]:
    """For the groups with `wanted` runs. Each is planned when asked for, while earlier ones run."""
    needed = [g for g in groups if any(len(bound.runs_among(wanted)) for bound in g.members)]
    return (Job(group, options) for group in needed)


class Job:
    """A group, with its engine and its plan. `largest` is the most that `Plan.size` may be."""

    def __init__(self, group: Group, options: Options, largest: float = math.inf) -> None:
        self._group, self._options, self._largest = group, options, largest
        first, demand = group.batches[0][0], _demand(group, options, largest)
        self._loop: Loop | None = None  # XLA's is compiled for the shapes of the first chunk.
        if fused := options.chooser.fused(first, demand):
            self._loop, self.plan = fused
        else:
            self.plan = plan.make_plan(first.kernel, first.observer, demand)
        self._smaller: Job | None = None

    @property
    def size(self) -> int:
        """That of its chunks, if a smaller one is possible. Otherwise 0."""
        if self._smaller:
            return self._smaller.size
        can_shrink = self.plan.is_padded and 1 < self.plan.size <= self._largest
        return self.plan.size if can_shrink else 0

    def no_larger_than(self, largest: float) -> "Job":
        if self.size > largest:
            return Job(self._group, self._options, largest)
        return self._smaller or self

    def chunks(self, wanted: np.ndarray) -> Iterator[Chunk]:
        """For those of its runs that are `wanted`, which is [experiment, run]."""
        for batch, runs, parts in cutting.cuts(self._group, wanted, self.plan, self._options):
            if self._loop is None:
                kind = BlockLoop if self.plan.is_by_blocks else XlaLoop
                self._loop = kind(batch, runs, self.plan)
                if (share := self._share_of_memory(self._loop)) > 1:
                    self._smaller = self.no_larger_than(self.plan.size // share)
                    yield from self._smaller.chunks(wanted)
                    return
            shape = len(runs.key_words), batch.size
            yield Chunk(parts, shape, self._loop.inputs(batch, runs), self._loop, self.plan)

    def _share_of_memory(self, loop: XlaLoop) -> float:
        """The plan rests on an estimate. The compiled program knows what it needs."""
        if not (plan.on_accelerator() and self._options.chunk_size is None and self.size):
            return 0
        return processes.from_leader(loop.working_bytes() / plan.budget().memory)


def _demand(group: Group, options: Options, largest: float) -> plan.Demand:
    first, width = group.batches[0][0], max(map(len, group.batches))
    records = {bound.horizon: bound.record.steps for bound in group.members}
    of_runs = cutting.own_leaves(first, first.stack.runs[:1]) if first.stack.leaves else {}  # type: ignore[index]
    return plan.Demand(
        batches=len(group.batches),
        # A CPU gains nothing by taking a short run along with a long one.
        experiments=width if plan.on_accelerator() else math.ceil(width / len(records)),
        runs=group.runs,
        records=list(records.values()),
        of_runs=tuple(of_runs),
        of_experiments=group.stacked,
        own_bytes=sum(leaf[0].nbytes for leaf in first.stack.leaves.values()),
        chunk_size=options.chunk_size if first.runs_differ else 1,
        largest=largest,
    )
