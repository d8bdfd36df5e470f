"""Running a sweep's chunks on the threads, devices and processes at hand."""

import itertools
import math
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from jaxagd._sweep import plan, processes
from jaxagd._sweep.groups import Group, groups_of
from jaxagd._sweep.job import Controls, Job, Outcome
from jaxagd._sweep.work import Piece, Work

_CHUNKS_PER_WORKER = 4  # in flight


class Chunk(NamedTuple):
    job: Job
    runs: np.ndarray
    with_zero: bool  # whether its noiseless column is wanted


class _OutOfMemoryError(Exception):
    """Holds the lanes that were too many for a device."""


def _lacking(finished: np.ndarray, group: Group) -> Iterator[tuple[Group, np.ndarray]]:
    """The group's methods that lack the same runs, with those runs."""
    pending: dict[bytes, list[int]] = {}
    runs = group.instances.runs
    for method in group.methods:
        pending.setdefault(finished[method, group.levels][:, runs].all(0).tobytes(), []).append(
            method
        )
    for done, methods in pending.items():
        if len(lacking := runs[~np.frombuffer(done, bool)]):
            yield group._replace(methods=methods), lacking


def _jobs(work: Work, group: Group, most_lanes: float) -> Iterator[Job]:
    """Jobs that keep to the memory budget of a device, and to `most_lanes` on each."""
    runner = work.runner(group.instances, group.methods[0], group.noises[0])
    fitting = min(most_lanes, plan.fitting_lanes(runner, work.metrics, work.readings.steps))
    if group.variants > max(fitting, 1):
        for half in group.halves():
            yield from _jobs(work, half, most_lanes)
        return
    job = Job(work, group, most_lanes)
    # The plan rests on an estimate. The compiled program knows what it needs.
    if work.chunk_size is None and job.lanes > 1 and (share := job.share_of_budget()) > 1:
        yield from _jobs(work, group, max(job.lanes // share, 1))
    else:
        yield job


def _chunks(work: Work, finished: np.ndarray, most_lanes: float) -> Iterator[Chunk]:
    for whole in groups_of(work):
        for group, runs in _lacking(finished, whole):
            for job in _jobs(work, group, most_lanes):
                zero = np.ix_(job.group.methods, group.zero_levels)
                with_zero = bool(job.group.zero_levels) and not finished[zero].all()
                if with_zero:
                    finished[zero] = True
                if not group.is_random:
                    yield Chunk(job, runs, with_zero)
                    continue
                # The noiseless column counts as one more run, after the others.
                for start in range(0, len(runs) + with_zero, size := job.plan.chunk):
                    is_last = start + size > len(runs)
                    yield Chunk(job, runs[start : start + size], with_zero and is_last)


def run_chunks(
    work: Work,
    finished: np.ndarray,
    advance_bar: Callable[[float], None],
    chunk_file: Callable | None,
) -> Generator[Piece, None, None]:
    """Yields every run that is not yet `finished` [method, level, run], on every process.

    The caller marks each piece as finished. If a device runs out of memory, the rest of the work is
    planned again in chunks of half the size.
    """
    most_lanes = math.inf
    while True:
        try:
            chunks = _chunks(work, finished.copy(), most_lanes)
            yield from _run_all(work, chunks, advance_bar, chunk_file)
            return
        except _OutOfMemoryError as error:
            most_lanes = error.args[0] // 2


def _outcome(job: Job, future: Future) -> Outcome:
    try:
        return future.result()
    except jax.errors.JaxRuntimeError as error:
        # Several processes could not agree to start again.
        if "RESOURCE_EXHAUSTED" in str(error) and job.lanes > 1 and jax.process_count() == 1:
            raise _OutOfMemoryError(job.lanes) from error
        raise


def _run_all(
    work: Work,
    chunks: Iterator[Chunk],
    advance_bar: Callable[[float], None],
    chunk_file: Callable | None,
) -> Iterator[Piece]:
    """Processes take the chunks in turn. Only a few are in flight, so memory stays bounded."""
    controls = Controls(advance_bar, threading.Event(), chunk_file)
    queue = deque[tuple[Chunk, int, Future | None]]()
    workers, owners = plan.workers(), jax.process_count()
    in_flight = _CHUNKS_PER_WORKER * processes.from_leader(np.int32(workers)) * owners

    def is_ready() -> bool:
        # Several processes must all collect at the same points, so they do not look.
        return owners == 1 and any(f and f.done() for *_, f in itertools.islice(queue, 1))

    def collect() -> Iterator[Piece]:
        (job, runs, with_zero), owner, future = queue.popleft()
        outcome = _outcome(job, future) if future else job.empty_outcome()
        noiseless = with_zero * len(job.group.methods) * len(job.group.zero_levels) * work.runs
        advance_bar(work.steps * (noiseless + (0 if future else job.steps_in(runs))))
        return job.pieces(runs, processes.from_process(owner, outcome), with_zero)

    with ThreadPoolExecutor(workers) as pool:
        try:
            for index, chunk in enumerate(chunks):
                owner, future = index % owners, None
                if owner == jax.process_index():
                    future = pool.submit(chunk.job.run, chunk.runs, controls)
                queue.append((chunk, owner, future))
                while len(queue) >= in_flight or is_ready():
                    yield from collect()
            while queue:
                yield from collect()
        finally:
            controls.stop.set()
            pool.shutdown(cancel_futures=True)
