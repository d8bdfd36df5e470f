"""Tuning that gives the held-out runs only to the settings that were chosen."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxagd._core.tree import PyTree, Scalar
from jaxagd._results import labelled, statistics, tuning
from jaxagd._results.study import Study
from jaxagd._run.footprint import footprint
from jaxagd._sweep import plan, processes
from jaxagd._sweep.assembly import Assembler, import_xarray
from jaxagd._sweep.axes import Axes
from jaxagd._sweep.experiment import Experiment
from jaxagd._sweep.groups import Group, group_by_program
from jaxagd._sweep.jobs import plan_jobs
from jaxagd._sweep.options import Options, apart_from_the_caller
from jaxagd._sweep.run import run_jobs
from jaxagd._sweep.setups import bind_study
from jaxagd._sweep.store import Store
from jaxagd.problems._problem import Problem

# The fused engine does about this many of XLA's calls in the time that it takes to compile.
_CALLS_IN_A_COMPILE = 10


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
    vectorize: str | Sequence[str] = (),
) -> Study:
    """What `study(...).best(over)` gives, in about half of the time if the study is long.

    Every setting gets the first half of the runs, which choose. No setting is dropped sooner, since
    a few runs can miss a rare failure. Only the winners get the other half, which the result holds,
    unless running them all is quicker than compiling for the winners alone.

    `by` is the name of a variable, or a function from a study to a DataArray, such as
    `lambda study: study.cost_to(1e-3)`. The other arguments are those of `study` and `Study.best`.

    >>> def setup(rate):
    ...     method, noise = ja.from_optax(optax.sgd(rate)), ja.noise.gaussian(1e-4)
    ...     return ja.Experiment(ja.Problem(lambda x: x**2 / 2, 1.0), method, noise, steps=3)
    >>> float(tune(setup, {"rate": [0.01, 0.1, 1.0, 10.0]}, over="rate").data.rate)
    1.0
    """
    with apart_from_the_caller():
        options = Options.checked(runs, seed, chunk_size, engine)
        named = Axes.checked(axes, vectorize)
        is_choosing = np.arange(options.runs) < statistics.choosing_runs(options.runs)
        statistics.checked_statistic(statistic)
        over = labelled.checked_axes("over", over, list(named.named))
        if hasattr(by, "dims"):
            raise TypeError("by must be a name, or a function such as lambda s: s.cost_to(1e-3).")
        experiments, optima = bind_study(setup, named, observe, record, options)
        store = Store(experiments, options)
        assembler = Assembler(named, optima, store.totals, options)
        if not callable(by) and by != "gap":  # This check waits for xarray's import.
            labelled.quantity(assembler.study().data, by, "by")
        store.resume(checkpoint, trust_checkpoint, axes=named)

        def run(wanted: np.ndarray, groups: list[Group] | None = None) -> None:
            if groups is None:
                groups = group_by_program(experiments, wanted & store.expected)
            wanted = wanted & store.lacking
            jobs = plan_jobs(groups, wanted, options)
            run_jobs(jobs, wanted, store, progress, while_waiting=import_xarray)

        groups = group_by_program(experiments, store.every_run)
        if _is_worth_a_second_program(groups):
            run(is_choosing)
        else:
            run(store.every_run, groups)
        so_far = assembler.study()
        scores = by(so_far) if callable(by) else by
        choice = tuning.choose(so_far.data, over, scores, statistic, maximize, stacklevel=3)
        is_winner = named.by_experiment(tuning.is_chosen(so_far.data, choice))[:, None]
        if (is_winner & store.lacking).any():
            run(is_winner & ~is_choosing)
            so_far = assembler.study()
        return Study(tuning.held_out(so_far.data, choice, stacklevel=3))


def _is_worth_a_second_program(groups: list[Group]) -> bool:
    """The winners alone need programs of their own, and compiling those takes time too."""

    def held_out_work(group: Group) -> float:
        steps = sum(bound.horizon * len(bound.experiments) for bound in group.members)
        return group.runs // 2 * steps * footprint(group.members[0].kernel).step

    least = _CALLS_IN_A_COMPILE * plan.budget().call
    return processes.from_leader(sum(map(held_out_work, groups)) > least * len(groups))
