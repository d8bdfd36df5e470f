"""Methods and noise levels that share a compiled program, and the calls that run it."""

import dataclasses
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxagd._core import devices, tree
from jaxagd._methods import family
from jaxagd._methods.base import MAX_RESTARTS
from jaxagd._run.keys import run_words
from jaxagd._run.runner import ExtraWork, Runner
from jaxagd._run.scan import NO_STEP
from jaxagd._sweep import plan, processes
from jaxagd._sweep.cpu import Span
from jaxagd._sweep.groups import Group
from jaxagd._sweep.lanes import RUN_AXIS, Batch, Columns
from jaxagd._sweep.program import Program
from jaxagd._sweep.unfinished import ChunkFile
from jaxagd._sweep.work import Piece, Work


class Outcome(NamedTuple):
    """A chunk's arrays on the host, [variant, column, ...]."""

    values: np.ndarray
    metrics: np.ndarray
    extra_work: np.ndarray
    status: np.ndarray
    restart_steps: np.ndarray


class Controls(NamedTuple):
    advance_bar: Callable[[float], None]
    stop: threading.Event
    chunk_file: Callable[[Sequence[int], Sequence[int], np.ndarray], ChunkFile] | None


class Job:
    """Made on the caller's thread, where the user's functions are traced, and run on any."""

    def __init__(self, work: Work, group: Group, most_lanes: float) -> None:
        pairs = itertools.product(group.methods, group.noises)
        self.runners = _with_one_structure([work.runner(group.instances, *pair) for pair in pairs])
        if not group.is_random and most_lanes < 2 * group.variants:
            group = group._replace(zero_levels=(), zero=None)  # There is no room for its column.
        self.work, self.group, self.record = work, group, work.readings.steps
        runs = (len(group.instances.runs) if group.is_random else 1) + bool(group.zero_levels)
        chunk = work.chunk_size if group.is_random else runs
        own = sum(leaf[0].nbytes for leaf in group.instances.own.values())
        demand = plan.Demand(len(self.runners), runs, self.record, chunk, most_lanes, own)
        self.plan = plan.make_plan(self.runners[0], work.metrics, demand)
        self.batch = Batch.of(self.runners, group.zero, work.metrics)
        source = self.runners[0].source
        everywhere = self._by_run = None
        if self.plan.devices > 1:
            mesh = Mesh(np.array(jax.local_devices()[: self.plan.devices]), (RUN_AXIS,))
            self.batch = dataclasses.replace(self.batch, mesh=mesh)
            everywhere = NamedSharding(mesh, PartitionSpec())
            self._by_run = NamedSharding(mesh, PartitionSpec(RUN_AXIS))
        self.batch, source = jax.device_put((self.batch, source), everywhere)
        self.program = Program(
            self.batch, source, self.plan, self.columns(group.instances.runs[:1])
        )
        self.x64 = jnp.result_type(float) == np.float64

    @property
    def lanes(self) -> int:
        """On each device."""
        return len(self.runners) * self.plan.columns // self.plan.devices

    def share_of_budget(self) -> float:
        """On an accelerator, the memory that the compiled program needs, over what it may use."""
        if self.plan.blocks is None:
            return 0.0
        share = self.program.working_bytes() / plan.memory_budget()
        return float(processes.from_leader(np.float64(share)))

    def _used(self, runs: np.ndarray) -> int:
        return len(runs) if self.group.is_random else 1

    def columns(self, runs: np.ndarray) -> Columns:
        """The columns after those of the runs are noiseless."""
        filled = np.resize(runs, self.plan.columns)
        words, own = run_words(self.work.key_words, filled), self.group.instances.leaves_of(filled)
        is_noiseless = np.arange(self.plan.columns) >= self._used(runs)
        return Columns(words, is_noiseless, own and jax.device_put(own, self._by_run))

    def steps_in(self, runs: np.ndarray) -> int:
        """The steps of all the runs that a chunk stands for, for each step that it takes."""
        return len(runs) * len(self.group.methods) * len(self.group.levels)

    def _span(self, done: int) -> tuple[Span, slice]:
        """The next span, and its records."""
        last = min(done + self.plan.span, self.work.steps)
        records = slice(*np.searchsorted(self.record, [done, last], side="right"))
        record = np.full(self.plan.slots, NO_STEP, np.int32)
        record[: records.stop - records.start] = self.record[records]
        return Span(np.int32(done), np.int32(last), record), records

    def empty_outcome(self) -> Outcome:
        lanes, kind = (len(self.runners), self.plan.columns), tree.dtype(self.work.problem.x0)
        recorded = (*lanes, len(self.record))
        return Outcome(
            np.zeros(recorded, kind),
            np.zeros((*recorded, len(self.work.metrics)), kind),
            np.zeros((*recorded, len(ExtraWork._fields)), np.int32),
            np.zeros(lanes, np.int8),
            np.zeros((*lanes, MAX_RESTARTS), np.int32),
        )

    def run(self, runs: np.ndarray, controls: Controls) -> Outcome:
        outcome, chunk_file = self.empty_outcome(), None
        if controls.chunk_file and len(runs) and not self.plan.is_one_call:
            chunk_file = controls.chunk_file(self.group.methods, self.group.levels, runs)
        # The caller's settings may be local to its thread.
        with jax.enable_x64(self.x64), devices.outside_any_mesh():
            columns = self.columns(runs)
            lanes, done = self.program.begin(columns), 0
            if chunk_file:
                lanes, done = chunk_file.restored(lanes, outcome, self.plan)
                controls.advance_bar(self.steps_in(runs) * done)
            while done < self.work.steps:
                is_stopped = controls.stop.is_set()
                if chunk_file and done and (is_stopped or chunk_file.is_due):
                    chunk_file.keep(lanes, outcome, done)
                if is_stopped:
                    raise CancelledError
                span, records = self._span(done)
                lanes, recorded = self.program.advance(columns, lanes, span)
                _fill(outcome, records, *recorded)
                controls.advance_bar(self.steps_in(runs) * (int(span.last) - done))
                done = int(span.last)
        assert lanes is not None
        limits = jax.device_get(lanes.limits)
        outcome.values[...], outcome.status[...] = self.work.readings.judged(outcome.values, limits)
        outcome.restart_steps[...] = lanes.restart_steps
        return outcome

    def pieces(self, runs: np.ndarray, outcome: Outcome, with_zero: bool) -> Iterator[Piece]:
        used, size = self._used(runs), len(self.group.noises)
        for index, method in enumerate(self.group.methods):
            first = index * size
            lanes = (slice(first, first + size), slice(used))
            if used:
                yield self._piece(method, self.group.levels, runs, outcome, lanes)
            if with_zero:
                lanes = (slice(first, first + 1), slice(used, used + 1))
                every_run = np.arange(self.work.runs)
                yield self._piece(method, self.group.zero_levels, every_run, outcome, lanes, True)

    def _piece(
        self,
        method: int,
        levels: Sequence[int],
        runs: np.ndarray,
        outcome: Outcome,
        lanes: tuple[slice, slice],
        is_noiseless: bool = False,
    ) -> Piece:
        runners, asked = self.runners[lanes[0]], self.work.readings.asked
        *recorded, status, restart_steps = (part[lanes] for part in outcome)
        values, metrics, extra_work = (
            part if len(asked) == len(self.record) else part[:, :, asked] for part in recorded
        )
        probes, evaluations, passes = np.moveaxis(extra_work.mean(1, keepdims=True), -1, 0)
        # An exact level is charged no probes, as when it has a program of its own.
        calls = runners[0].method.phases * self.work.record + probes * (not is_noiseless)
        shares = [r.noise.data_share(r.problem) if r.noise else 1 for r in runners]
        passes += calls * np.reshape(shares, (-1, 1, 1))
        cost = np.stack([calls + evaluations, passes + evaluations], axis=-1)
        return Piece(method, np.array(levels), runs, values, status, restart_steps, metrics, cost)


def _with_one_structure(runners: list[Runner]) -> list[Runner]:
    if len({tree.signature(runner.method) for runner in runners}) == 1:
        return runners
    methods = family.merged([runner.method for runner in runners])
    methods = tree.cast_numbers(methods, tree.dtype(runners[0].problem.x0))
    return [dataclasses.replace(r, method=m) for r, m in zip(runners, methods, strict=True)]


def _fill(outcome: Outcome, records: slice, readings: Any, extra_work: tuple) -> None:
    def used(array: Any) -> np.ndarray:
        return np.asarray(array)[..., : records.stop - records.start]

    outcome.values[:, :, records] = used(readings.value)
    for index, name in enumerate(sorted(readings.metrics)):
        outcome.metrics[:, :, records, index] = used(readings.metrics[name])
    for index, counts in enumerate(extra_work):
        if counts is not None:
            outcome.extra_work[:, :, records, index] = used(counts)
