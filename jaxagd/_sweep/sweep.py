"""Many runs of many methods at many noise levels."""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxagd._core import checks, devices, machine, tree
from jaxagd._core.tree import PyTree, Scalar
from jaxagd._results.result import SweepResult
from jaxagd._run import prepare
from jaxagd._run.divergence import Record
from jaxagd._run.keys import run_words, seed_words
from jaxagd._run.record import checked_metrics, count_records, recorded_steps
from jaxagd._run.source import problem_words
from jaxagd._sweep import instances, processes
from jaxagd._sweep.checkpoint import Checkpoint
from jaxagd._sweep.chunks import run_chunks
from jaxagd._sweep.entries import Entries, Entry
from jaxagd._sweep.provenance import describe_sweep
from jaxagd._sweep.totals import Totals
from jaxagd._sweep.work import Work
from jaxagd.noise import Noise, gaussian
from jaxagd.problems._problem import Problem


def sweep(
    problem: Problem | Callable[[Array], Problem],
    methods: Mapping[str, Entry],
    *,
    noise_levels: Sequence[float] | None = None,
    runs: int = 50,
    steps: int = 1000,
    seed: Scalar = 0,
    noise: Callable[[Any], Noise | None] = gaussian,
    record: str | Sequence[int] = "log",
    metrics: Mapping[str, Callable[[PyTree], Scalar]] | None = None,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> SweepResult:
    """Runs every method `runs` times at every noise level, on all local devices and processes.

    The noise of a run depends only on the seed, the run's number and the step, so methods and
    levels are compared on common random numbers.

    Args:
        problem: What to minimise, or a function from a random key to a problem. Each run then gets
            a problem of its own, which all methods and levels share.
        methods: A label for each method, or for each `grid` of them. An entry may also be a pair
            of one of those and its own noise: a model, a function from a level to a model, or None
            for exact gradients.
        noise_levels: The numbers that `noise` turns into noise models. By default 0, 1e-5, 1e-3
            and 0.1, or a single level, 0, if every entry has a fixed model.
        runs: Runs for each method and level. A level without randomness is computed once.
        steps: Steps in each run.
        seed: An integer or a JAX key.
        noise: Maps a level to a noise model, or to None for exact gradients.
        record: The steps at which the objective is recorded: "log" (about 30 per factor of ten),
            "all", or a list. The last step is always included.
        metrics: Labelled functions from the answer to a number, recorded beside the objective.
        chunk_size: Runs in one compiled call. By default it suits the hardware and the problem.
        checkpoint: A directory that keeps the work done. The same call resumes from it, and so
            does one with more runs or methods.
        progress: Whether to show a progress bar. By default, only on a terminal.

    >>> methods = {"GD": ja.gd(), "AGD+": ja.agd_plus(restarts=2)}
    >>> result = sweep(ja.problems.cycle(), methods, runs=4, steps=100, record=[10])
    >>> result.gap.shape, result.steps.tolist()
    ((2, 4, 4, 2), [10, 100])
    """
    if checks.is_traced((problem, seed)):
        raise TypeError("sweep cannot run under jit, vmap or grad. Use simulate there.")
    runs, steps = checks.count("runs", runs), checks.count("steps", steps)
    chunk_size = None if chunk_size is None else checks.count("chunk_size", chunk_size)
    key_words = devices.on_host(seed_words(seed))
    # The runs are spread over the devices here, whatever mesh the caller has set.
    with devices.outside_any_mesh():
        factory, first = _first_problem(problem, key_words)
        entries = Entries.of(methods, noise_levels, noise, first, steps)
        measures = checked_metrics(metrics, first)
        members, noises = devices.off_any_mesh((entries.methods, entries.noises))
        entries = entries._replace(methods=members, noises=noises)
        measures = {name: devices.off_any_mesh(metric) for name, metric in measures.items()}
        # `gap` is as large as `values`. A run's status and restarts take about two records' room.
        numbers = (count_records(record, steps) + 2) * (2 + len(measures))
        lanes = len(entries.methods) * len(entries.levels) * runs
        _check_memory(lanes * numbers * tree.dtype(first.x0).itemsize)
        if factory is None:
            parts = [instances.Instances.shared(first, entries, np.arange(runs))]
        else:
            words = problem_words(run_words(key_words, np.arange(runs)))
            parts = instances.for_each_run(factory, words, first, entries)
        asked = recorded_steps(record, steps)
        work = Work(
            problem=first,
            has_problem_per_run=factory is not None,
            instances=parts,
            entries=entries,
            metrics=measures,
            runs=runs,
            steps=steps,
            record=asked,
            readings=Record.of(asked),
            key_words=key_words,
            chunk_size=chunk_size,
        )
        settings = describe_sweep(work)
        store = None if checkpoint is None else Checkpoint(checkpoint)
        return _result(work, settings, _run(work, settings, store, progress))


def _first_problem(problem: Any, key_words: np.ndarray) -> tuple[Callable | None, Problem]:
    """The function that gives each run its problem, if there is one, and the problem of run 0."""
    if isinstance(problem, Problem) or not callable(problem):
        prepare.check_problem(problem)
        return None, devices.off_any_mesh(problem)
    if str(getattr(problem, "__module__", "")).startswith("jaxagd."):
        prepare.check_problem(problem)  # It was not called.
    checks.signature("problem", problem, "key")
    return problem, instances.drawn(problem, problem_words(run_words(key_words, np.arange(1)))[0])


def _result(work: Work, settings: dict, totals: Totals) -> SweepResult:
    def find_optimal_value() -> Any:
        if work.has_problem_per_run:
            return instances.optimal_values(work.instances)
        return work.problem.optimal_value

    names = sorted(work.metrics)
    return SweepResult(
        methods=tuple(work.entries.labels),
        noise_levels=work.entries.levels,
        steps=work.record,
        values=totals.values,
        restart_steps=totals.restart_steps,
        status=totals.status,
        settings=settings,
        _find_optimal_value=find_optimal_value,
        metrics={name: totals.metrics[..., names.index(name)] for name in work.metrics},
        gradient_calls=totals.mean_cost[..., 0],
        passes=totals.mean_cost[..., 1],
    )


def _run(work: Work, settings: dict, store: Checkpoint | None, progress: bool | None) -> Totals:
    totals = Totals.empty(work)
    if store:
        processes.on_leader(lambda: store.resume(work, settings, totals))
        totals = processes.from_leader(totals)
    chunk_file = store.chunk_file if store and processes.is_leader() else None
    with (
        _progress_bar(totals, work.steps, progress) as advance_bar,
        contextlib.closing(run_chunks(work, totals.finished, advance_bar, chunk_file)) as pieces,
    ):
        for piece in pieces:
            totals.add(piece)
            if store:
                processes.on_leader(functools.partial(store.add, piece))
    return totals


def _check_memory(size: float) -> None:
    if size > machine.memory():
        raise ValueError(
            f"The result would need {size / 1e9:,.1f} GB of memory, and this machine has "
            f"{machine.memory() / 1e9:,.1f} GB. Use fewer runs, or record fewer steps."
        )


@contextlib.contextmanager
def _progress_bar(
    totals: Totals, steps: int, show: bool | None
) -> Iterator[Callable[[float], None]]:
    if show is None:
        show = sys.stderr is not None and sys.stderr.isatty()
    if not show or jax.process_index():
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    total, done = totals.finished.size * steps, int(totals.finished.sum()) * steps
    lock = threading.Lock()
    with tqdm(total=total, initial=done, unit="step", unit_scale=True, leave=False) as bar:

        def advance(amount: float) -> None:
            with lock:
                bar.update(amount)

        yield advance
