"""Running jobs on the threads, devices and processes at hand."""

import contextlib
import itertools
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxagd._fused.interrupt import Interrupt
from jaxagd._sweep import plan, processes
from jaxagd._sweep.chunks import Chunk, Controls
from jaxagd._sweep.jobs import Job
from jaxagd._sweep.totals import Outcome

_CHUNKS_PER_WORKER = 4  # in flight
_JOBS_AT_ONCE = 4  # that compile side by side


def outcomes_of(
    jobs: list[Job],
    wanted: np.ndarray,
    advance_bar: Callable[[float], None] = lambda _: None,
    chunk_file: Callable | None = None,
    while_waiting: Callable[[], object] = lambda: None,
) -> Generator[Outcome, None, None]:
    """If a device runs out of memory, the rest is planned again in chunks of half the size."""
    lacking = wanted.copy()
    while True:
        chunks = _interleaved(jobs, lacking.copy())
        outcomes = _run_all(chunks, advance_bar, chunk_file, while_waiting)
        try:
            with contextlib.closing(outcomes):
                for outcome in outcomes:
                    runs = slice(None) if outcome.runs is None else outcome.runs
                    lacking[outcome.experiments[:, None], runs] = False
                    yield outcome
            return
        # JAX raises the first on a program's first call, and the second on later ones.
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            largest = max(job.size for job in jobs) // 2
            # Several processes could not agree to start again.
            if "RESOURCE_EXHAUSTED" not in str(error) or not largest or jax.process_count() > 1:
                raise
            for job in jobs:
                job.limit_size(largest)


def _interleaved(jobs: list[Job], wanted: np.ndarray) -> Iterator[Chunk]:
    """A first chunk starts its job's compilation, so those of a few jobs go ahead of the rest."""
    for first in range(0, len(jobs), _JOBS_AT_ONCE):
        each = [job.chunks(wanted) for job in jobs[first : first + _JOBS_AT_ONCE]]
        yield from itertools.chain(*(itertools.islice(chunks, 1) for chunks in each), *each)


def _run_all(
    chunks: Iterator[Chunk], advance_bar: Callable, chunk_file: Any, while_waiting: Callable
) -> Generator[Outcome, None, None]:
    """Processes take the chunks in turn. Only a few are in flight, so memory stays bounded."""
    controls = Controls(advance_bar, Interrupt(), chunk_file)
    queue = deque[tuple[Chunk, int, Future | None]]()
    workers, owners = plan.workers(), jax.process_count()
    in_flight = _CHUNKS_PER_WORKER * processes.from_leader(workers) * owners

    def is_ready() -> bool:
        # Several processes must all collect at the same points, so they do not look.
        return owners == 1 and any(f and f.done() for *_, f in itertools.islice(queue, 1))

    def collect() -> list[Outcome]:
        while_waiting()
        chunk, owner, future = queue.popleft()
        own = chunk.outcomes(future.result(), controls.stop) if future else []
        outcomes = processes.from_process(owner, own)
        advance_bar(0 if future else chunk.steps_between(0, sys.maxsize))
        return outcomes

    with ThreadPoolExecutor(workers) as pool:
        try:
            for index, chunk in enumerate(chunks):
                owner = index % owners
                future = pool.submit(chunk.run, controls) if owner == jax.process_index() else None
                queue.append((chunk, owner, future))
                while len(queue) >= in_flight or is_ready():
                    yield from collect()
            while queue:
                yield from collect()
        finally:
            controls.stop.set()
            pool.shutdown(cancel_futures=True)
