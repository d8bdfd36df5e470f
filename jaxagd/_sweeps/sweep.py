"""Many runs of many methods at many noise levels."""

import contextlib
import os
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxagd._core import checks, machine, tree
from jaxagd._core.tree import Scalar
from jaxagd._drivers import processes, runner
from jaxagd._drivers.chunks import run_chunks
from jaxagd._drivers.job import Work
from jaxagd._methods.base import Method
from jaxagd._sweeps.checkpoint import Checkpoint
from jaxagd._sweeps.provenance import describe_sweep
from jaxagd._sweeps.result import SweepResult
from jaxagd._sweeps.tally import Tally
from jaxagd.noise import Noise, gaussian
from jaxagd.problems._problem import Problem

_RECORDS_PER_DECADE = 30


def sweep(
    problem: Problem,
    methods: Mapping[str, Method],
    *,
    noise_levels: Sequence[float] = (0, 1e-5, 1e-3, 1e-1),
    runs: int = 50,
    steps: int = 1000,
    seed: Scalar = 0,
    noise: Callable[[Any], Noise | None] = gaussian,
    record: str | Sequence[int] = "log",
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> SweepResult:
    """Runs every method `runs` times at every noise level, on all local devices and processes.

    The noise of a run depends only on the seed, the run's number and the step, so methods and
    levels are compared on common random numbers.

    Args:
        problem: What to minimise.
        methods: A label for each method.
        noise_levels: The numbers that `noise` turns into noise models.
        runs: Runs for each method and level. A level without randomness is computed once.
        steps: Steps in each run.
        seed: An integer or a JAX key.
        noise: Maps a level to a noise model, or to None for exact gradients.
        record: The steps at which the objective is recorded: "log" (about 30 per factor of ten),
            "all", or a list. The last step is always included.
        chunk_size: Runs in one compiled call. By default it suits the hardware and the problem.
        checkpoint: A directory that keeps finished chunks. The same call resumes from it.
        progress: Whether to show a progress bar. By default, only on a terminal.

    >>> methods = {"GD": ja.gd(), "AGD+": ja.agd_plus(restarts=2)}
    >>> result = sweep(ja.problems.cycle(), methods, runs=4, steps=100, record=[10])
    >>> result.gap.shape, result.steps.tolist()
    ((2, 4, 4, 2), [10, 100])
    """
    runner.check_problem(problem)
    if checks.is_traced((problem, seed)):
        raise TypeError("sweep cannot run under jit, vmap or grad. Use solve there.")
    runs, steps = checks.count("runs", runs), checks.count("steps", steps)
    _check_methods(methods, problem, steps)
    levels, noises = _noise_models(noise_levels, noise)
    kind = tree.dtype(problem.x0)
    shape = (len(methods), len(levels), runs)
    recorded = _recorded_steps(
        record, steps, bytes_per_record=kind.itemsize * np.prod(shape, dtype=float)
    )
    chunk_size = None if chunk_size is None else checks.count("chunk_size", chunk_size)
    key_words = np.asarray(runner.key_words(seed))
    work = Work(
        problem, list(methods.values()), noises, runs, steps, recorded, key_words, chunk_size
    )
    settings = describe_sweep(work, list(methods), levels)
    tally = Tally.empty(shape, len(recorded), kind)
    store = None if checkpoint is None else Checkpoint(checkpoint)
    if store:
        processes.on_leader(lambda: store.resume(work, settings, tally))
        tally = processes.from_leader(tally)
    with (
        _progress_bar(tally, steps, progress) as advance_bar,
        contextlib.closing(run_chunks(work, tally.finished.copy(), advance_bar)) as pieces,
    ):
        for piece in pieces:
            tally.add(piece)
            if store:
                processes.on_leader(lambda piece=piece: store.add(piece))  # type: ignore[misc]
    return SweepResult(
        methods=tuple(methods),
        noise_levels=levels,
        steps=recorded,
        values=tally.values,
        restart_steps=tally.restart_steps,
        status=tally.status,
        settings=settings,
        _find_optimal_value=lambda: problem.optimal_value,
    )


def _check_methods(methods: Any, problem: Problem, steps: int) -> None:
    if not isinstance(methods, Mapping) or not all(isinstance(label, str) for label in methods):
        raise TypeError('methods must map text labels to methods, as in {"GD": jaxagd.gd()}.')
    if not methods:
        raise ValueError('methods is empty. Give at least one, as in {"GD": jaxagd.gd()}.')
    for label, method in methods.items():
        runner.check_method(f"methods[{label!r}]", method, problem, steps)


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


def _recorded_steps(record: Any, steps: int, bytes_per_record: float) -> np.ndarray:
    if isinstance(record, str) and record == "all":
        _check_memory(steps * bytes_per_record)
        return np.arange(1, steps + 1)
    if isinstance(record, str) and record == "log":
        exponents = np.arange(_RECORDS_PER_DECADE * np.log10(steps)) / _RECORDS_PER_DECADE
        chosen = np.rint(10**exponents).astype(int).tolist()
    elif np.ndim(record) == 1:
        chosen = [checks.count("Each step in record", step, most=steps) for step in record]
    else:
        raise ValueError(f"record must be 'log', 'all' or a list of steps, got {record!r}.")
    recorded = np.unique([*chosen, steps])
    # A run's status and restart steps take about as much room as two records.
    _check_memory((len(recorded) + 2) * bytes_per_record)
    return recorded


def _check_memory(size: float) -> None:
    # `gap` is a second array as large as `values`.
    if 2 * size > machine.memory():
        raise ValueError(
            f"The result would need {2 * size / 1e9:,.1f} GB of memory, and this machine has "
            f"{machine.memory() / 1e9:,.1f} GB. Use fewer runs, or record fewer steps."
        )


@contextlib.contextmanager
def _progress_bar(tally: Tally, steps: int, show: bool | None) -> Iterator[Callable[[float], None]]:
    if show is None:
        show = sys.stderr is not None and sys.stderr.isatty()
    if not show or jax.process_index():
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    total, done = tally.finished.size * steps, int(tally.finished.sum()) * steps
    lock = threading.Lock()
    with tqdm(total=total, initial=done, unit="step", unit_scale=True, leave=False) as bar:

        def advance(amount: float) -> None:
            with lock:
                bar.update(amount)

        yield advance
