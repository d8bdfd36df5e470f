"""Many runs of an experiment for each combination of named axes."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from jaxagd._core.tree import PyTree, Scalar
from jaxagd._results.study import Study
from jaxagd._sweep.assembly import Assembler, import_xarray
from jaxagd._sweep.axes import Axes
from jaxagd._sweep.experiment import Experiment
from jaxagd._sweep.groups import group_by_program
from jaxagd._sweep.jobs import plan_jobs
from jaxagd._sweep.options import Options, apart_from_the_caller
from jaxagd._sweep.run import run_jobs
from jaxagd._sweep.setups import bind_study
from jaxagd._sweep.store import Store
from jaxagd.problems._problem import Problem


def study(
    setup: Callable[..., Experiment | None],
    axes: Mapping[str, Iterable | Mapping],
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
    """Runs an experiment `runs` times for each combination of the axes' values.

    Experiments that differ only in numbers compile once and run as one batch. Run r has the same
    random numbers in all of them, so comparisons are paired.

    Args:
        setup: Takes a value of each axis, by name, and returns an `Experiment`, or None to leave
            that combination out. The experiment's functions are traced as soon as it returns.
        axes: The values of each axis: a list, or a dict whose keys are their labels.
        runs: Runs of each experiment. One without randomness is computed once.
        seed: An integer or a JAX key.
        record: The steps to record: "log" (about 30 per factor of ten), "all", or a list. Each
            experiment records those within its horizon, and its last step.
        observe: `observe(state, problem)` returns a dict of arrays to record. The state is the
            method's or algorithm's own, and `state.y` is the answer of a built-in method.
        chunk_size: Runs in one compiled call. By default it suits the hardware and the problem.
        checkpoint: A directory that keeps the work done. The same call resumes from it, and so
            does one with more runs or values. One with other code or data is refused.
        trust_checkpoint: Whether to keep the stored runs all the same, after a harmless edit.
        progress: Whether to show a progress bar. By default, only on a terminal.
        engine: "fused" compiles each run's whole loop into native code, and raises a ValueError if
            it cannot. "xla" runs a batched `scan`. On a CPU, "auto" takes the fused engine where it
            can, and expects it to be faster. They agree up to rounding. `settings` says which ran.
        vectorize: Numeric axes that `setup` gets as traced numbers, so that one call serves all
            their values. The result is the same. They cannot set a shape, and Python cannot branch
            on them.

    >>> def setup(rate, steps):
    ...     problem = ja.Problem(lambda x: x**2 / 2, 1.0, optimal_value=0.0)
    ...     return ja.Experiment(problem, ja.from_optax(optax.sgd(rate)), steps=steps)
    >>> result = study(setup, {"rate": [0.5, 1.0], "steps": [1, 2]}, runs=3)
    >>> result.final.gap.mean("run").values.tolist()
    [[0.125, 0.03125], [0.0, 0.0]]
    """
    with apart_from_the_caller():
        options = Options.checked(runs, seed, chunk_size, engine)
        named = Axes.checked(axes, vectorize)
        experiments, optima = bind_study(setup, named, observe, record, options)
        store = Store(experiments, options)
        assembler = Assembler(named, optima, store.totals, options)
        store.resume(checkpoint, trust_checkpoint, axes=named)

        groups = group_by_program(experiments, store.expected)
        jobs = plan_jobs(groups, store.lacking, options)
        run_jobs(jobs, store.lacking, store, progress, while_waiting=import_xarray)
        return assembler.study()
