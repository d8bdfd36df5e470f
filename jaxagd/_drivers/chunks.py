"""Running a sweep's chunks on the threads, devices and processes at hand."""

import itertools
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxagd._drivers import plan, processes
from jaxagd._drivers.job import Group, Job, Piece, Work
from jaxagd._drivers.runner import is_exact
from jaxagd.noise import Noise


def _groups(work: Work) -> list[Group]:
    groups: dict[Any, Group] = {}
    exact = Group([], [None])
    for level, noise in enumerate(work.noises):
        if is_exact(noise, work.problem):
            exact.levels.append(level)
        else:
            group = groups.setdefault(_signature(noise), Group([], []))
            group.levels.append(level)
            group.noises.append(noise)
    # A lane costs an accelerator nothing, and a second call does. But only the exact group can
    # backtrack, so it stays apart when the smoothness is unknown.
    if plan.on_accelerator() and work.problem.smoothness is not None:
        for level in list(exact.levels):
            zero = work.noises[level]
            twin = groups.get(_signature(zero))
            if zero and twin and zero.smoothness(work.problem) == work.problem.smoothness:
                exact.levels.remove(level)
                twin.levels.append(level)
                twin.noises.append(zero)
    return [group for group in (*groups.values(), exact) if group.levels]


def _signature(noise: Noise | None) -> tuple:
    leaves, structure = jax.tree.flatten(noise)
    return structure, tuple(map(np.shape, leaves))


def _chunks(work: Work, finished: np.ndarray) -> Iterator[tuple[Job, np.ndarray]]:
    groups = _groups(work)
    for method in range(len(work.methods)):
        for group in groups:
            pending = np.flatnonzero(~finished[method, group.levels].all(0))
            if len(pending):
                job = Job(work, method, group)
                size = job.plan.chunk if group.is_random else len(pending)
                yield from ((job, pending[i : i + size]) for i in range(0, len(pending), size))


def run_chunks(
    work: Work, finished: np.ndarray, advance_bar: Callable[[float], None]
) -> Generator[Piece, None, None]:
    """Yields every run that is not yet `finished` [method, level, run], on every process.

    Processes take the chunks in turn. Only a few are in flight, so memory stays bounded.
    """
    stop, queue = threading.Event(), deque[tuple[Job, np.ndarray, int, Future | None]]()
    workers, owners = plan.workers(), jax.process_count()
    in_flight = 4 * processes.from_leader(np.int32(workers)) * owners

    def is_ready() -> bool:
        # Several processes must all collect at the same points, so they do not look.
        return owners == 1 and any(f and f.done() for *_, f in itertools.islice(queue, 1))

    def collect() -> Piece:
        job, runs, owner, future = queue.popleft()
        piece = future.result() if future else job.empty_piece(runs)
        if future is None:
            advance_bar(len(runs) * len(piece.levels) * work.steps)
        return Piece(*piece[:3], *processes.from_process(owner, piece[3:]))

    with ThreadPoolExecutor(workers) as pool:
        try:
            for index, (job, runs) in enumerate(_chunks(work, finished)):
                owner = index % owners
                mine = owner == jax.process_index()
                queue.append(
                    (
                        job,
                        runs,
                        owner,
                        pool.submit(job.run, runs, advance_bar, stop) if mine else None,
                    )
                )
                while len(queue) >= in_flight or is_ready():
                    yield collect()
            while queue:
                yield collect()
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
