"""Many runs of many methods at many noise levels."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxagd._core import checks, devices
from jaxagd._core.tree import PyTree, Scalar
from jaxagd._results.result import SweepResult
from jaxagd._results.runs import COSTS
from jaxagd._run.record import Observer
from jaxagd._sweep.binding import bind_all
from jaxagd._sweep.entries import Entries, Entry
from jaxagd._sweep.groups import group_by_program
from jaxagd._sweep.jobs import plan_jobs
from jaxagd._sweep.old_checkpoints import OldSweep
from jaxagd._sweep.optima import optimal_value
from jaxagd._sweep.options import Options, apart_from_the_caller, refuse_if_traced
from jaxagd._sweep.problems import Problems
from jaxagd._sweep.provenance import describe_sweep
from jaxagd._sweep.run import run_jobs
from jaxagd._sweep.store import Store
from jaxagd._sweep.totals import OBSERVED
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
    noise: Callable[[Any], Noise | None] | Noise | None = gaussian,
    record: str | Sequence[int] = "log",
    metrics: Mapping[str, Callable[[PyTree], Scalar]] | None = None,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    trust_checkpoint: bool = False,
    progress: bool | None = None,
    engine: str = "auto",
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
            and 0.1, or a single level, 0, if every model is fixed.
        runs: Runs for each method and level. A level without randomness is computed once.
        steps: Steps in each run.
        seed: An integer or a JAX key.
        noise: Maps a level to a noise model, or to None for exact gradients. A fixed model
            gives a single level.
        record: The steps at which the objective is recorded: "log" (about 30 per factor of ten),
            "all", or a list. The last step is always included.
        metrics: Labelled functions from the answer to a number, recorded beside the objective.
        chunk_size: Runs in one compiled call. By default it suits the hardware and the problem.
        checkpoint: A directory that keeps the work done. The same call resumes from it, and so
            does one with more runs, methods or levels. One with other code or data is refused.
        trust_checkpoint: Whether to keep the stored runs all the same, after a harmless edit.
        progress: Whether to show a progress bar. By default, only on a terminal.
        engine: "fused" compiles each run's whole loop into native code, and raises a ValueError if
            it cannot. "xla" runs a batched `scan`. On a CPU, "auto" takes the fused engine where it
            can, and expects it to be faster. They agree up to rounding. `settings` says which ran.

    >>> methods = {"GD": ja.gd(), "AGD+": ja.agd_plus(restarts=2)}
    >>> result = sweep(ja.problems.cycle(), methods, runs=4, steps=100, record=[10])
    >>> result.gap.shape, result.steps.tolist()
    ((2, 4, 4, 2), [10, 100])
    """
    steps = checks.count("steps", steps)
    with apart_from_the_caller():
        options = Options.checked(runs, seed, chunk_size, engine)
        problems = Problems(problem, options.key_words, options.runs, {})
        refuse_if_traced(problems.first)
        entries = Entries.of(methods, noise_levels, noise, problems.first, steps)
        observer = devices.off_any_mesh(Observer.of_metrics(metrics, problems.first))
        labels, unbound = entries.experiment_labels(), entries.experiments(problems, steps)
        experiments = bind_all(labels, unbound, observer, record, options)
        store = Store(experiments, options)
        settings = describe_sweep(problems, entries, steps, list(metrics or ()), options)
        old = OldSweep(settings, entries, experiments, options)
        store.resume(checkpoint, trust_checkpoint, old.stored_runs)

        groups = group_by_program(experiments, store.expected)
        jobs = plan_jobs(groups, store.lacking, options)
        run_jobs(jobs, store.lacking, store, progress)
    shape = len(entries.labels), len(entries.levels)
    arrays = {name: a.reshape(shape + a.shape[1:]) for name, a in store.totals.arrays.items()}
    costs = {name: arrays[name] for name in COSTS}
    return SweepResult(
        methods=tuple(entries.labels),
        noise_levels=entries.levels,
        steps=store.totals.steps,
        values=arrays["value"],
        restart_steps=arrays["restart_steps"],
        status=arrays["status"],
        settings=settings | options.chooser.settings(),
        _find_optimal_value=functools.partial(optimal_value, problems.stacks),
        metrics={name: arrays[OBSERVED + name] for name in metrics or ()},
        gradient_calls=_mean_cost(costs, "gradient_calls"),
        passes=_mean_cost(costs, "passes"),
        _costs_of_runs={name: cost for name, cost in costs.items() if cost.shape[2] > 1},
    )


def _mean_cost(costs: dict[str, np.ndarray], name: str) -> np.ndarray:
    """Over the runs that have costs, which those from a checkpoint of format 1 do not."""
    has_cost, cost = np.broadcast_arrays(~np.isnan(costs["gradient_calls"]), costs[name])
    with np.errstate(invalid="ignore"):
        return np.where(has_cost, cost, 0).sum(2) / has_cost.sum(2)
