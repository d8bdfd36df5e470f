"""One method on one group of noise levels: its compiled program, and the calls that run it."""

import dataclasses
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxagd._core import tree
from jaxagd._drivers import batch, plan
from jaxagd._drivers.program import program_for
from jaxagd._drivers.runner import prepare, run_key_words
from jaxagd._drivers.status import Status
from jaxagd._methods.base import MAX_RESTARTS, Method
from jaxagd.noise import Noise
from jaxagd.problems._problem import Problem

_NO_STEP = np.iinfo(np.int32).max


class Work(NamedTuple):
    """A sweep's arguments, once checked."""

    problem: Problem
    methods: Sequence[Method]
    noises: Sequence[Noise | None]
    runs: int
    steps: int
    record: np.ndarray
    key_words: np.ndarray
    chunk_size: int | None


class Piece(NamedTuple):
    """Finished runs of one method. The arrays are indexed [level, run, ...], and broadcast."""

    method: int
    levels: np.ndarray
    runs: np.ndarray
    values: np.ndarray
    status: np.ndarray
    restart_steps: np.ndarray


class Group(NamedTuple):
    """Levels that share a compiled program."""

    levels: list[int]
    noises: list[Noise | None]  # one for each level, or a single None if they are all exact

    @property
    def is_random(self) -> bool:
        return self.noises[0] is not None and self.noises[0].is_random


class Job:
    """Made on the caller's thread, where the user's functions are traced, and run on any."""

    def __init__(self, work: Work, method: int, group: Group) -> None:
        self.work, self.method, self.group = work, method, group
        runners = [prepare(work.problem, work.methods[method], n, work.steps) for n in group.noises]
        noise = jax.tree.map(lambda *leaves: np.stack(leaves), *(r.noise for r in runners))
        self.runner = dataclasses.replace(runners[0], noise=noise)
        self.slots = min(len(work.record), plan.MOST_RECORDS_PER_SPAN)
        runs = work.runs if group.is_random else 1
        self.plan = plan.make_plan(runners[0], len(runners), runs, self.slots, work.chunk_size)
        if mesh := self.plan.layout.mesh:
            self.runner = jax.device_put(self.runner, NamedSharding(mesh, PartitionSpec()))
        self.program = program_for(self.runner, self.plan.chunk, self.slots, self.plan.layout)
        self.x64 = jnp.result_type(float) == np.float64

    def _span(self, done: int, slot: int) -> tuple[batch.Span, int]:
        """The next span, and the number of records in it."""
        upcoming = self.work.record[slot : slot + self.slots]
        last = min(done + self.plan.span, int(upcoming[-1]))
        record = np.full(self.slots, _NO_STEP, np.int32)
        record[: len(upcoming)] = upcoming
        return batch.Span(np.int32(done), np.int32(last), record), int(np.sum(upcoming <= last))

    def empty_piece(self, runs: np.ndarray) -> Piece:
        lanes = (self.plan.layout.levels, len(runs) if self.group.is_random else 1)
        return Piece(
            self.method,
            np.array(self.group.levels),
            runs,
            np.zeros((*lanes, len(self.work.record)), tree.dtype(self.work.problem.x0)),
            np.zeros(lanes, np.int8),
            np.zeros((*lanes, MAX_RESTARTS), np.int32),
        )

    def run(
        self, runs: np.ndarray, advance_bar: Callable[[float], None], stop: threading.Event
    ) -> Piece:
        piece = self.empty_piece(runs)
        count = piece.status.shape[1]
        arguments = (
            self.runner,
            run_key_words(self.work.key_words, np.resize(runs, self.plan.chunk)),
        )
        with jax.enable_x64(self.x64):  # The caller's setting may be local to its thread.
            begin, advance = self.program.compiled()
            lanes, done, slot = begin(*arguments), 0, 0
            while done < self.work.steps:
                if stop.is_set():
                    raise CancelledError
                span, records = self._span(done, slot)
                lanes, values = advance(*arguments, lanes, span)
                piece.values[..., slot : slot + records] = np.asarray(values)[:, :count, :records]
                advance_bar(len(runs) * len(piece.levels) * (int(span.last) - done))
                done, slot = int(span.last), slot + records
        broken = ~np.isfinite(piece.values)
        piece.values[broken] = np.inf
        diverged = broken.any(-1) | (piece.values[..., -1] > np.asarray(lanes.ceiling)[:, :count])
        piece.status[...] = np.where(diverged, Status.DIVERGED, Status.MAX_STEPS)
        piece.restart_steps[...] = np.asarray(lanes.restart_steps)[:, :count]
        return piece
