"""What a run records, and at which steps."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import checks, tree
from jaxagd._core.snapshot import Snapshot
from jaxagd._core.tree import PyTree
from jaxagd.problems._problem import Problem

_RECORDS_PER_DECADE = 30
Metrics = dict[str, Snapshot]


class Reading(NamedTuple):
    """What is recorded of an answer."""

    value: Any
    metrics: dict[str, Any]


def read(problem: Problem, metrics: Metrics, y: PyTree) -> Reading:
    value = problem.value(y)
    measured = {name: jnp.asarray(fn(y)).astype(value.dtype) for name, fn in metrics.items()}
    return Reading(value, measured)


def checked_metrics(metrics: Mapping[str, Callable] | None, problem: Problem) -> Metrics:
    metrics = {} if metrics is None else metrics
    if not isinstance(metrics, Mapping) or not all(isinstance(name, str) for name in metrics):
        raise TypeError(
            'metrics must map text labels to functions, as in {"norm": jnp.linalg.norm}.'
        )
    taken = {}
    for name, fn in metrics.items():
        label = f"metrics[{name!r}]"
        taken[name] = Snapshot.live(checks.function(label, fn)).taken(problem.x0)
        output = taken[name].output_shapes()
        if not jax.tree_util.all_leaves([output]) or output.shape or output.dtype.kind == "c":
            raise ValueError(f"{label} must return one real number, got {output}.")
    return taken


def count_records(record: Any, steps: int) -> int:
    """The length of `recorded_steps`, without building a list that may not fit in memory."""
    return (
        steps if isinstance(record, str) and record == "all" else len(recorded_steps(record, steps))
    )


def recorded_steps(record: Any, steps: int) -> np.ndarray:
    if isinstance(record, str) and record == "all":
        return np.arange(1, steps + 1)
    if isinstance(record, str) and record == "log":
        exponents = np.arange(_RECORDS_PER_DECADE * np.log10(steps)) / _RECORDS_PER_DECADE
        chosen = np.rint(10**exponents).astype(int).tolist()
    elif np.ndim(record) == 1:
        chosen = [checks.count("Each step in record", step, most=steps) for step in record]
    else:
        raise ValueError(f"record must be 'log', 'all' or a list of steps, got {record!r}.")
    return np.unique([*chosen, steps])


def bytes_of(x: PyTree) -> int:
    return tree.size(x) * tree.dtype(x).itemsize


def row(stack: PyTree, index: Array | int) -> PyTree:
    return jax.tree.map(
        lambda a: jax.lax.dynamic_index_in_dim(a, index, 0, False, allow_negative_indices=False),
        stack,
    )
