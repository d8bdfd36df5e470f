"""What a run records, and at which steps."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import checks, machine, tree
from jaxagd._core.node import Node, static
from jaxagd._core.tracing.lifting import original_leaves, traced_on_leaves
from jaxagd._core.tracing.snapshot import Snapshot
from jaxagd._core.tree import PyTree
from jaxagd._run.divergence import Limits, checked_steps, has_blown_up, has_diverged
from jaxagd._run.kernel import Kernel, RunState
from jaxagd._run.status import Status
from jaxagd.problems._problem import Problem

_RECORDS_PER_DECADE = 30
_BYTES_OF_A_RECORD = 40  # for its step, with the copies that sorting and indexing make
_CHECKED_AT_ONCE = 2**22


class Observer(Node):
    """What is recorded beside the objective."""

    metrics: dict[str, Snapshot]  # functions of the answer
    of_state: Snapshot | None = None  # a study's `observe`

    @classmethod
    def of_metrics(cls, metrics: Mapping[str, Callable] | None, problem: Problem) -> "Observer":
        metrics = {} if metrics is None else metrics
        if not isinstance(metrics, Mapping) or not all(isinstance(name, str) for name in metrics):
            raise TypeError(
                'metrics must map text labels to functions, as in {"norm": jnp.linalg.norm}.'
            )
        taken = {}
        for name, fn in metrics.items():
            label = f"metrics[{name!r}]"
            taken[name] = Snapshot.live(checks.function(label, fn)).traced(problem.x0)
            output = taken[name].output_shapes()
            if not jax.tree_util.all_leaves([output]) or output.shape or output.dtype.kind == "c":
                raise ValueError(f"{label} must return one real number, got {output}.")
        return cls(taken)

    @classmethod
    def of_function(cls, observe: Callable, problem: Problem, state: PyTree) -> "Observer":
        return cls({}, traced_on_leaves(functools.partial(_observed, observe), problem, state))

    def shapes(self) -> dict[str, tuple[int, ...]]:
        observed = self.of_state.output_shapes() if self.of_state else {}
        return dict.fromkeys(self.metrics, ()) | {name: a.shape for name, a in observed.items()}

    def view(self, kernel: Kernel, state: RunState) -> tuple:
        """What `read` needs of a state."""
        return kernel.answer(state), state.method if self.of_state else None

    @jax.jit
    def read(self, kernel: Kernel, view: tuple) -> "Reading":
        value = kernel.value(view[0])
        found = {name: metric(view[0]) for name, metric in self.metrics.items()}
        found |= self.observed(kernel, view[1])
        return Reading(value, jax.tree.map(lambda array: tree.like(array, value), found))

    def observed(self, kernel: Kernel, state: PyTree) -> dict[str, Array]:
        """Of the algorithm's own state."""
        return self.of_state(original_leaves(kernel.problem), state) if self.of_state else {}


class Reading(NamedTuple):
    value: Any
    observed: dict[str, Any]


def _observed(observe: Callable, problem: Problem, state: PyTree) -> dict[str, Array]:
    """A pytree under one name becomes an array for each leaf, named like "name.leaf"."""
    result = observe(state, problem)
    if not isinstance(result, Mapping) or not all(isinstance(name, str) for name in result):
        raise TypeError(
            'observe must return a dict of arrays, as in {"norm": jnp.linalg.norm(state.y)}.'
        )
    leaves = jax.tree.leaves_with_path(dict(result))
    named = {jax.tree_util.keystr(path, simple=True, separator="."): a for path, a in leaves}
    for name, array in named.items():
        if isinstance(array, str) or tree.is_key(array) or jnp.iscomplexobj(array):
            raise TypeError(f"observe must return real numbers, but {name!r} is {array!r:.60}.")
    return jax.tree.map(jnp.asarray, named)


def count_records(record: Any, steps: int) -> int:
    """At least the length of `recorded_steps`, without building a list that may be too long."""
    if isinstance(record, range):
        return len(_checked_range(record, steps)) + 1
    is_all = isinstance(record, str) and record == "all"
    return steps if is_all else len(recorded_steps(record, steps))


def recorded_steps(record: Any, steps: int) -> np.ndarray:
    if isinstance(record, str) and record == "all":
        record = range(1, steps + 1)
    if isinstance(record, range):
        count, fix = len(_checked_range(record, steps)), "Record fewer steps."
        machine.check_memory(f"A record of {count:,} steps", _BYTES_OF_A_RECORD * count, fix)
        chosen: Any = np.arange(record.start, record.stop, record.step)
    elif isinstance(record, str) and record == "log":
        exponents = np.arange(_RECORDS_PER_DECADE * np.log10(steps)) / _RECORDS_PER_DECADE
        chosen = np.rint(10**exponents)
    elif np.ndim(record) == 1:
        chosen = [_checked_step(step, steps) for step in record]
    else:
        raise ValueError(f"record must be 'log', 'all' or a list of steps, got {record!r}.")
    return np.union1d(np.asarray(chosen, int), [steps])


def _checked_step(step: Any, steps: int) -> int:
    return checks.count("Each step in record", step, most=steps)


def _checked_range(record: range, steps: int) -> range:
    for end in (*record[:1], *record[-1:]):
        _checked_step(end, steps)
    return record


class Record(Node):
    """The steps at which a run's objective is read: those asked for, and `checked_steps`."""

    steps: Any
    asked: np.ndarray  # indices into `steps`
    checked: np.ndarray
    noise_is_unknown: bool = static()

    @classmethod
    def of(cls, asked: np.ndarray, noise_is_unknown: bool) -> "Record":
        checked = checked_steps(asked[-1], noise_is_unknown)
        steps = np.union1d(asked, checked).astype(np.int32)
        indices = (steps.searchsorted(part).astype(np.int32) for part in (asked, checked))
        return cls(steps, next(indices), next(indices), noise_is_unknown)

    @property
    def asked_steps(self) -> np.ndarray:
        return self.steps[self.asked]

    def judged(self, values: Any, limits: Limits, ends: Any = None) -> tuple[Any, Any]:
        """The values [..., record] with infinity for NaN, and the status that they show.

        `ends` has the last step of each run, if some may have stopped early.
        """
        xp: Any = np if isinstance(values, np.ndarray) else jnp
        final = values[..., -1]
        checked = values[..., self.checked] if ends is None else self._checked(values, limits, ends)
        blown_up = has_blown_up(final, checked, limits, self.noise_is_unknown)
        diverged = has_diverged(values, blown_up, limits)
        status = xp.where(diverged, Status.DIVERGED.value, Status.MAX_STEPS.value)
        return xp.where(xp.isfinite(values), values, xp.inf), status.astype(np.int32)

    def _checked(self, values: np.ndarray, limits: Limits, ends: np.ndarray) -> np.ndarray:
        """The values at each run's own `checked_steps`, or at the readings before them."""
        wanted = checked_steps(ends, self.noise_is_unknown)
        indices = self.steps.searchsorted(wanted, side="right")
        indices[wanted == ends[..., None]] = len(self.steps)
        with_start = np.concatenate([limits.start[..., None], values], -1)
        return np.take_along_axis(with_start, indices, -1)

    def diverged_at(self, values: np.ndarray, limits: Limits) -> np.ndarray:
        """For runs that diverged, the first step from which ending them would have said so.

        `values` is [run, record]. A checked step that was not read takes the reading before it.
        """
        wanted = checked_steps(self.steps, self.noise_is_unknown)
        indices = self.steps.searchsorted(wanted, side="right")
        batch, found = max(_CHECKED_AT_ONCE // indices.size, 1), np.zeros(len(values), int)
        for first in range(0, len(values), batch):
            runs = slice(first, first + batch)
            own = Limits(*(limit[runs, None] for limit in limits))
            with_start = np.hstack([own.start, values[runs]])
            failed = has_blown_up(values[runs], with_start[:, indices], own, self.noise_is_unknown)
            failed |= np.logical_or.accumulate(~np.isfinite(with_start), 1)[:, 1:]
            last_ones = np.logical_and.accumulate(failed[:, -2::-1], 1).sum(1)
            found[runs] = self.steps[-1 - last_ones]
        return found


def row(stack: PyTree, index: Array | int) -> PyTree:
    return jax.tree.map(
        lambda a: jax.lax.dynamic_index_in_dim(a, index, 0, False, allow_negative_indices=False),
        stack,
    )
