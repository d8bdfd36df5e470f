"""Many runs of many methods at many noise levels."""

import collections
import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxagd._core import checks, machine, tree
from jaxagd._core.tree import PyTree, Scalar
from jaxagd._methods.base import Method
from jaxagd._results.result import SweepResult
from jaxagd._run import prepare
from jaxagd._run.keys import seed_words
from jaxagd._run.record import checked_metrics, count_records, recorded_steps
from jaxagd._sweep import processes
from jaxagd._sweep.checkpoint import Checkpoint
from jaxagd._sweep.chunks import run_chunks
from jaxagd._sweep.grid import Grid, is_number
from jaxagd._sweep.provenance import describe_sweep
from jaxagd._sweep.totals import Totals
from jaxagd._sweep.work import Prepared, Work
from jaxagd.noise import Noise, gaussian
from jaxagd.problems._problem import Problem, with_array_constants


def sweep(
    problem: Problem,
    methods: Mapping[str, Method | Grid],
    *,
    noise_levels: Sequence[float] = (0, 1e-5, 1e-3, 1e-1),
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
        problem: What to minimise.
        methods: A label for each method, or for each `grid` of them.
        noise_levels: The numbers that `noise` turns into noise models.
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
    prepare.check_problem(problem)
    if checks.is_traced((problem, seed)):
        raise TypeError("sweep cannot run under jit, vmap or grad. Use simulate there.")
    runs, steps = checks.count("runs", runs), checks.count("steps", steps)
    members, grids = _members(methods, problem, steps)
    levels, noises = _noise_models(noise_levels, noise)
    measures = checked_metrics(metrics, problem)
    # `gap` is as large as `values`. A run's status and restarts take about two records' room.
    numbers = (count_records(record, steps) + 2) * (2 + len(measures))
    _check_memory(len(members) * len(levels) * runs * numbers * tree.dtype(problem.x0).itemsize)
    work = Work(
        problem=problem,
        labels=list(members),
        methods=list(members.values()),
        noises=noises,
        metrics=measures,
        runs=runs,
        steps=steps,
        record=recorded_steps(record, steps),
        key_words=np.asarray(seed_words(seed)),
        chunk_size=None if chunk_size is None else checks.count("chunk_size", chunk_size),
        prepared=_prepared(problem, list(members.values()), noises),
    )
    settings = describe_sweep(work, levels) | {"grids": grids}
    totals = _run(work, settings, None if checkpoint is None else Checkpoint(checkpoint), progress)
    return SweepResult(
        methods=tuple(members),
        noise_levels=levels,
        steps=work.record,
        values=totals.values,
        restart_steps=totals.restart_steps,
        status=totals.status,
        settings=settings,
        _find_optimal_value=lambda: problem.optimal_value,
        metrics={name: totals.metrics[..., sorted(measures).index(name)] for name in measures},
        gradient_calls=totals.mean_cost[..., 0],
        passes=totals.mean_cost[..., 1],
    )


def _prepared(problem: Problem, methods: list[Method], noises: list[Noise | None]) -> Prepared:
    is_exact = [prepare.is_exact(noise, problem) for noise in noises]
    problem = with_array_constants(problem)
    methods = [prepare.prepared(method, problem) for method in methods]
    noises = [noise and prepare.prepared(noise, problem) for noise in noises]
    return Prepared(problem, methods, noises, is_exact)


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


def _members(methods: Any, problem: Problem, steps: int) -> tuple[dict[str, Method], dict]:
    """Every method by its label, and for each grid the setting of each of its labels."""
    if not isinstance(methods, Mapping) or not all(isinstance(label, str) for label in methods):
        raise TypeError('methods must map text labels to methods, as in {"GD": jaxagd.gd()}.')
    if not methods:
        raise ValueError('methods is empty. Give at least one, as in {"GD": jaxagd.gd()}.')
    members: list[tuple[str, Method]] = []
    grids = {}
    for name, entry in methods.items():
        for method in entry.members if isinstance(entry, Grid) else [entry]:
            prepare.check_method(f"methods[{name!r}]", method, problem, steps)
        if isinstance(entry, Grid):
            labels = entry.labels(name)
            members += zip(labels, entry.members, strict=True)
            grids[name] = dict(zip(labels, map(_as_json, entry.settings), strict=True))
        else:
            members.append((name, entry))
    for label, count in collections.Counter(label for label, _ in members).items():
        if count > 1:
            raise ValueError(f"Two methods are labelled {label!r}. Remove the repeated one.")
    return dict(members), grids


def _as_json(setting: dict[str, Any]) -> dict[str, Any]:
    return {
        name: v if is_number(v) or isinstance(v, bool) else getattr(v, "__name__", str(v))
        for name, v in setting.items()
    }


def _noise_models(levels: Any, noise: Any) -> tuple[tuple[float, ...], list[Noise | None]]:
    if not callable(noise):
        raise TypeError(
            "noise must be a function from a level to a noise model, such as "
            "jaxagd.noise.gaussian (not called). The levels go in noise_levels."
        )
    if np.ndim(levels) != 1 or len(levels) == 0:
        raise ValueError(f"noise_levels must be a list of at least one number, got {levels!r}.")
    checked = tuple(checks.non_negative("Each of noise_levels", level) for level in levels)
    return checked, [noise(level) for level in levels]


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
