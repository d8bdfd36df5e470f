"""Running a sweep's chunks on the threads, devices and processes at hand."""

import itertools
import threading
from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from jaxagd._core.tree import PyTree
from jaxagd._run.runner import is_exact
from jaxagd._sweep import plan, processes
from jaxagd._sweep.job import Controls, Group, Job
from jaxagd._sweep.work import Piece, Work
from jaxagd.noise import Noise
from jaxagd.problems._problem import Problem

_CHUNKS_PER_WORKER = 4  # in flight


class Chunk(NamedTuple):
    job: Job
    runs: np.ndarray
    with_zero: bool  # whether its quiet column is wanted


def _signature(node: PyTree) -> Hashable:
    leaves, structure = jax.tree.flatten(node)
    return structure, tuple(map(np.shape, leaves))


def _can_be_quiet(zero: Noise | None, problem: Problem) -> bool:
    """Whether a method takes the same steps under this model as on exact gradients."""
    if zero is None or problem.smoothness is None:  # Only exact gradients backtrack.
        return False
    if any(map(np.ndim, jax.tree.leaves(zero))):
        return False
    return bool(zero.variance(problem) == 0) and zero.smoothness(problem) is problem.smoothness


def _groups(work: Work) -> tuple[list[Group], list[int]]:
    """The noisy groups, and the exact levels."""
    groups: dict[Hashable, Group] = {}
    exact = [level for level, noise in enumerate(work.noises) if is_exact(noise, work.problem)]
    for level, noise in enumerate(work.noises):
        if level not in exact:
            group = groups.setdefault(_signature(noise), Group([], []))
            group.levels.append(level)
            group.noises.append(noise)
    for zero in (work.noises[level] for level in exact):
        if (twin := _signature(zero)) in groups and _can_be_quiet(zero, work.problem):
            groups[twin] = groups[twin]._replace(zero_levels=tuple(exact), zero=zero)
    return list(groups.values()), exact


def _families(work: Work) -> list[list[int]]:
    """Methods that differ only in their numbers."""
    families: dict[Hashable, list[int]] = {}
    for index, method in enumerate(work.methods):
        families.setdefault(_signature((method, method.without_noise())), []).append(index)
    return list(families.values())


def _lacking(finished: np.ndarray, methods: list[int], levels: list[int]) -> Iterator[tuple]:
    """Methods that lack the same runs at these levels, with those runs."""
    pending: dict[bytes, list[int]] = {}
    for method in methods:
        pending.setdefault(finished[method, levels].all(0).tobytes(), []).append(method)
    for done, members in pending.items():
        if len(runs := np.flatnonzero(~np.frombuffer(done, bool))):
            yield members, runs


def _chunks(work: Work, finished: np.ndarray) -> Iterator[Chunk]:
    groups, exact = _groups(work)
    for family in _families(work):
        for group in [*groups, Group(exact, [None])] if exact else groups:
            for methods, runs in _lacking(finished, family, group.levels):
                job, zero = Job(work, methods, group), np.ix_(methods, exact)
                with_zero = job.plan.has_quiet_column and not finished[zero].all()
                if with_zero:
                    finished[zero] = True
                size = job.plan.chunk if group.is_random else len(runs)
                for start in range(0, len(runs), size):
                    yield Chunk(job, runs[start : start + size], with_zero and not start)


def run_chunks(
    work: Work, finished: np.ndarray, advance_bar: Callable[[float], None], keeper: Callable | None
) -> Generator[Piece, None, None]:
    """Yields every run that is not yet `finished` [method, level, run], on every process.

    Processes take the chunks in turn. Only a few are in flight, so memory stays bounded.
    """
    controls = Controls(advance_bar, threading.Event(), keeper)
    queue = deque[tuple[Chunk, int, Future | None]]()
    workers, owners = plan.workers(), jax.process_count()
    in_flight = _CHUNKS_PER_WORKER * processes.from_leader(np.int32(workers)) * owners

    def is_ready() -> bool:
        # Several processes must all collect at the same points, so they do not look.
        return owners == 1 and any(f and f.done() for *_, f in itertools.islice(queue, 1))

    def collect() -> Iterator[Piece]:
        (job, runs, with_zero), owner, future = queue.popleft()
        outcome = future.result() if future else job.empty_outcome()
        quiet = with_zero * len(job.methods) * len(job.group.zero_levels) * work.runs
        advance_bar(work.steps * (quiet + (0 if future else job.steps_in(runs))))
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
