"""The runs that a study has finished: in memory, and in its checkpoint if it has one."""

import functools
import math
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxagd._core import machine, tree
from jaxagd._run.kernel import Kernel
from jaxagd._run.status import STRAY_ROWS
from jaxagd._sweep import processes
from jaxagd._sweep.axes import Axes
from jaxagd._sweep.bound import Bound, Experiments
from jaxagd._sweep.checkpoint import Checkpoint
from jaxagd._sweep.options import Options
from jaxagd._sweep.totals import Outcome, Totals, check_memory
from jaxagd.noise._random import key_type


class Store:
    def __init__(self, experiments: Experiments, options: Options) -> None:
        self._experiments, self._options = experiments, options
        self._checkpoint: Checkpoint | None = None
        shape = len(experiments.labels), experiments.per_call, options.runs
        self.horizons = np.zeros(shape[0] * shape[1], int)  # 0 for one that was left out
        firsts = [bound[0] for bound in experiments.bound.values()]
        for bound in firsts:
            self.horizons[bound.experiments] = bound.horizon
        records = {bound.horizon: bound.record for bound in firsts}
        steps = np.unique(np.concatenate([each.asked_steps for each in records.values()]))
        kind = tree.dtype([bound.kernel.problem.x0 for bound in firsts])
        observed = _observed_shapes(experiments)
        _check_memory(firsts, math.prod(shape), len(steps), observed, kind)
        without = [] if any(bound.kernel.stop for bound in firsts) else ["stopped_at"]
        if experiments.grid:  # Only a sweep reports them.
            without.append("restart_steps")
        self.totals = Totals(shape, steps.astype(int), observed, kind, without)

    def resume(
        self,
        directory: str | os.PathLike | None,
        trusts: bool,
        read_old: Callable | None = None,
        axes: Axes | None = None,
    ) -> None:
        """`read_old` reads the runs of a sweep's checkpoint in an earlier format."""
        if directory is not None:
            self._checkpoint = Checkpoint(directory, self._experiments, self._options, axes)
            self._checkpoint.resume(self.totals, trusts, read_old)

    @property
    def every_run(self) -> np.ndarray:
        """[experiment, run], as are the next two."""
        return np.broadcast_to(self.horizons[:, None] > 0, self.totals.finished.shape)

    @property
    def lacking(self) -> np.ndarray:
        return self.every_run & ~self.totals.finished

    @property
    def expected(self) -> np.ndarray:
        """The runs to plan for. An unfinished chunk resumes only if they are cut as at first."""
        resumes = self._checkpoint and self._checkpoint.has_unfinished_chunks()
        return self.every_run if resumes else self.lacking

    @property
    def chunk_file(self) -> Callable | None:
        return self._checkpoint.chunk_file if self._checkpoint and processes.is_leader() else None

    def add(self, outcome: Outcome) -> None:
        if np.any(stray := outcome.arrays.pop("stray_rows", 0)):
            label = self._experiments.label_of(outcome.experiments[np.argwhere(stray)[0][0]])
            warnings.warn(f"Runs of the experiment {label} failed. {STRAY_ROWS}", stacklevel=2)
        self.totals.add(outcome)
        if self._checkpoint:
            processes.on_leader(functools.partial(self._checkpoint.add, outcome))


def _check_memory(firsts: list[Bound], runs: int, records: int, observed: dict, kind: Any) -> None:
    """Two costs, in float64, count too if they can differ between runs."""
    numbers = records * (2 + sum(map(math.prod, observed.values())))
    costs = records * 2 * np.dtype(float).itemsize / kind.itemsize

    def has_own_costs(kernel: Kernel) -> bool:
        return bool(kernel.stop or jax.eval_shape(Kernel.init, kernel, key_type()).cost.counts)

    is_tight = runs * (numbers + costs) * kind.itemsize > machine.memory() / 2
    if is_tight and any(has_own_costs(bound.kernel) for bound in firsts):
        numbers += costs
    check_memory(runs, numbers, kind)


def _observed_shapes(experiments: Experiments) -> dict[str, tuple[int, ...]]:
    found: dict[str, tuple] = {}
    for index, bound in experiments.bound.items():
        label = experiments.label_of(index)
        for name, shape in (pair for each in bound for pair in each.observer.shapes().items()):
            first_label, first_shape = found.setdefault(name, (label, shape))
            if shape != first_shape:
                raise ValueError(
                    f"The observation {name!r} has the shape {first_shape} in the experiment "
                    f"{first_label}, and {shape} in {label}. Reduce or pad it to one shape, or "
                    "give each shape a name of its own."
                )
    return {name: shape for name, (_, shape) in found.items()}
