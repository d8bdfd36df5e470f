"""Running a sweep's chunks on the threads, devices and processes at hand."""

import itertools
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from jaxagd._sweep import groups, plan, processes
from jaxagd._sweep.job import Controls, Job
from jaxagd._sweep.work import Piece, Work

_CHUNKS_PER_WORKER = 4  # in flight


class Chunk(NamedTuple):
    job: Job
    runs: np.ndarray
    with_zero: bool  # whether its noiseless column is wanted


def _lacking(finished: np.ndarray, methods: list[int], levels: list[int]) -> Iterator[tuple]:
    """Methods that lack the same runs at these levels, with those runs."""
    pending: dict[bytes, list[int]] = {}
    for method in methods:
        pending.setdefault(finished[method, levels].all(0).tobytes(), []).append(method)
    for done, members in pending.items():
        if len(runs := np.flatnonzero(~np.frombuffer(done, bool))):
            yield members, runs


def _chunks(work: Work, finished: np.ndarray) -> Iterator[Chunk]:
    for group in groups.of_levels(work):
        for family in groups.of_methods(work, group):
            for methods, runs in _lacking(finished, family, group.levels):
                job, zero = Job(work, methods, group), np.ix_(methods, group.zero_levels)
                with_zero = bool(group.zero_levels) and not finished[zero].all()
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

    Processes take the chunks in turn. Only a few are in flight, so memory stays bounded.
    """
    controls = Controls(advance_bar, threading.Event(), chunk_file)
    queue = deque[tuple[Chunk, int, Future | None]]()
    workers, owners = plan.workers(), jax.process_count()
    in_flight = _CHUNKS_PER_WORKER * processes.from_leader(np.int32(workers)) * owners

    def is_ready() -> bool:
        # Several processes must all collect at the same points, so they do not look.
        return owners == 1 and any(f and f.done() for *_, f in itertools.islice(queue, 1))

    def collect() -> Iterator[Piece]:
        (job, runs, with_zero), owner, future = queue.popleft()
        outcome = future.result() if future else job.empty_outcome()
        noiseless = with_zero * len(job.methods) * len(job.group.zero_levels) * work.runs
        advance_bar(work.steps * (noiseless + (0 if future else job.steps_in(runs))))
        return job.pieces(runs, processes.from_process(owner, outcome), with_zero)

    with ThreadPoolExecutor(workers) as pool:
        try:
            for index, chunk in enumerate(_chunks(work, finished.copy())):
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
