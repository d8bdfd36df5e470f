"""The first stage of a study: tracing each experiment, as soon as it has been built."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from jaxagd._core.tracing import vectorized
from jaxagd._run import bind, divergence
from jaxagd._run.kernel import Kernel
from jaxagd._run.record import Observer, Record, count_records, recorded_steps
from jaxagd._sweep import totals
from jaxagd._sweep.bound import Bound, Experiments
from jaxagd._sweep.experiment import Experiment
from jaxagd._sweep.options import Options
from jaxagd._sweep.tracer import Tracer

_NARROWEST = np.dtype(np.float32)
_RECORD_COMES_LATER: Any = None  # It depends on the longest horizon.


def bind_all(
    labels: list[str],
    experiments: Iterable[Experiment],
    observer: Observer,
    record: Any,
    options: Options,
) -> Experiments:
    """`experiments` must build each only when asked, since the next may change what it reads."""
    binder = Binder(labels, (), observer, record, options)
    for index, experiment in enumerate(experiments):
        binder.add(experiment, index)
    return binder.experiments()


class Binder:
    """It takes the experiments one call of `setup` at a time."""

    def __init__(
        self,
        labels: list[str],
        grid: tuple[int, ...],
        observe: Observer | Callable,
        record: Any,
        options: Options,
    ) -> None:
        self.labels, self._record = labels, record
        count = len(labels) * math.prod(grid)
        self._runs = count * options.runs
        totals.check_memory(self._runs, 2, _NARROWEST)
        self._found = Experiments(labels, {}, {}, np.full(count, -1), grid)
        self._tracer = Tracer(observe, options)
        self._has_warned = False

    def add(self, experiment: Experiment, call: int) -> None:
        """If it is vectorized, then for the cells that are selected once it has been traced."""
        where = f" That is in the experiment {self.labels[call]}." if len(self.labels) > 1 else ""
        with _adding_to_errors(where):
            problems = self._tracer.problems_of(experiment.problem)
            traced = self._tracer.traced(experiment, problems)
        if not self._has_warned and bind.ignores_noise(traced[0][0]):
            warnings.warn(bind.IGNORED_NOISE + where, stacklevel=4)
            self._has_warned = True
        indices = call * self._found.per_call + vectorized.selected_cells()
        self._found.keys[indices] = key = int(indices[0])
        self._found.stacks[key] = list(map(problems.separated, problems.stacks))
        self._found.bound[key] = []
        for kernel, observer, stack in traced:
            (kernel, observer), varying = vectorized.separated((kernel, observer))
            for index in varying.keys() & (stack.per_run_indices if varying else ()):
                del varying[index]  # The stack has it, for each run.
            stack = problems.separated(stack)
            self._found.bound[key].append(
                Bound(indices, where, kernel, observer, stack, _RECORD_COMES_LATER, varying)
            )

    def check(self, experiment: Experiment, label: str) -> None:
        """It raises what `add` would."""
        with _adding_to_errors(f" That is in the experiment {label}."):
            self._tracer.traced(experiment, self._tracer.problems_of(experiment.problem))

    def experiments(self) -> Experiments:
        if not self._found.bound:
            raise ValueError(
                "setup returned None for every combination. Return a jaxagd.Experiment."
            )
        record_of = _records(self._record, self._tracer.horizons, self._runs)
        bound = {
            index: [each._replace(record=record_of(each.kernel)) for each in own]
            for index, own in self._found.bound.items()
        }
        return self._found._replace(bound=bound)


@contextlib.contextmanager
def _adding_to_errors(sentence: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (error.args[0] + sentence,)
        raise


def _records(record: Any, horizons: set[int], runs: int) -> Callable[[Kernel], Record]:
    """Each experiment records the steps within its horizon."""
    longest = max(horizons)
    totals.check_memory(runs, 2 * max(count_records(record, longest), len(horizons)), _NARROWEST)
    listed = recorded_steps(record, longest)

    @functools.cache
    def record_of(steps: int, noise_is_unknown: bool) -> Record:
        if isinstance(record, str):
            return Record.of(recorded_steps(record, steps), noise_is_unknown)
        return Record.of(np.append(listed[listed < steps], steps), noise_is_unknown)

    return lambda kernel: record_of(int(kernel.horizon), divergence.is_noise_unknown(kernel))
