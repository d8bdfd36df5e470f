"""Tuning that gives the held-out runs only to the settings that were chosen."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxagd._core import devices
from jaxagd._core.tree import PyTree, Scalar
from jaxagd._results import labelled, statistics, tuning
from jaxagd._results.study import Study
from jaxagd._sweep.assembly import Assembler, bind_study
from jaxagd._sweep.axes import checked_axes
from jaxagd._sweep.experiment import Experiment
from jaxagd._sweep.groups import group_by_program
from jaxagd._sweep.jobs import plan_jobs
from jaxagd._sweep.options import Options
from jaxagd._sweep.run import run_jobs
from jaxagd._sweep.store import Store
from jaxagd.problems._problem import Problem


def tune(
    setup: Callable[..., Experiment | None],
    axes: Mapping[str, Iterable | Mapping],
    over: str | Sequence[str],
    by: str | Callable[[Study], Any] = "gap",
    statistic: str | float = "mean",
    maximize: bool = False,
    *,
    runs: int = 50,
    seed: Scalar = 0,
    record: str | Sequence[int] = "log",
    observe: Callable[[Any, Problem], Mapping[str, PyTree]] | None = None,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    trust_checkpoint: bool = False,
    progress: bool | None = None,
    engine: str = "auto",
) -> Study:
    """What `study(...).best(over)` gives, with about half of the work.

    Every setting gets the first half of the runs, which choose. Only the winners get the other
    half, which the result holds. No setting is dropped sooner, since a few runs can miss a rare
    failure.

    `by` is the name of a variable, or a function from a study to a DataArray, such as
    `lambda study: study.cost_to(1e-3)`. The other arguments are those of `study` and `Study.best`.

    >>> def setup(rate):
    ...     method, noise = ja.from_optax(optax.sgd(rate)), ja.noise.gaussian(1e-4)
    ...     return ja.Experiment(ja.Problem(lambda x: x**2 / 2, 1.0), method, noise, steps=3)
    >>> float(tune(setup, {"rate": [0.01, 0.1, 1.0, 10.0]}, over="rate").data.rate)
    1.0
    """
    with devices.outside_any_mesh():
        options, named = Options.checked(runs, seed, chunk_size, engine), checked_axes(axes)
        is_choosing = np.arange(options.runs) < statistics.choosing_runs(options.runs)
        statistics.checked_statistic(statistic)
        over = labelled.checked_axes("over", over, list(named))
        if hasattr(by, "dims"):
            raise TypeError("by must be a name, or a function such as lambda s: s.cost_to(1e-3).")
        experiments = bind_study(setup, named, observe, record, options)
        store = Store(experiments, options)
        assembler = Assembler(named, experiments, store.totals, options)
        if not callable(by):
            labelled.quantity(assembler.study().data, by, "by")
        store.resume(checkpoint, trust_checkpoint)
        # Both halves take the same groups and plans, and so compile once.
        groups = group_by_program(experiments, store.every_run & ~is_choosing)

        def run(wanted: np.ndarray) -> None:
            wanted = wanted & store.lacking
            run_jobs(plan_jobs(groups, wanted, options), wanted, store, progress)

        run(is_choosing)
        so_far = assembler.study()
        scores = by(so_far) if callable(by) else by
        choice = tuning.choose(so_far.data, over, scores, statistic, maximize, stacklevel=3)
        run(tuning.is_chosen(so_far.data, choice).reshape(-1, 1))
        return Study(tuning.held_out(assembler.study().data, choice, stacklevel=3))
