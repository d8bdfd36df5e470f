"""Cutting a group by its plan, into some experiments times some runs, which share their draws."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxagd._core import tree
from jaxagd._core.tracing import lifting
from jaxagd._run.keys import run_words
from jaxagd._sweep.bound import Bound
from jaxagd._sweep.chunks import Section
from jaxagd._sweep.groups import Group, grouped_by
from jaxagd._sweep.loops import Batch, Runs
from jaxagd._sweep.options import Options
from jaxagd._sweep.plan import Plan


class Cut(NamedTuple):
    batch: Batch
    runs: Runs
    parts: list[Section]


def cuts(group: Group, wanted: np.ndarray, plan: Plan, options: Options) -> Iterator[Cut]:
    """Long horizons come first, so that the cores end together."""
    for members in group.batches:
        first = members[0]
        for alike in grouped_by(members, lambda bound: bound.runs_among(wanted).tobytes()):
            if not len(lacking := alike[0].runs_among(wanted)):
                continue
            for start in reversed(range(0, len(alike), plan.experiments)):
                some = alike[start : start + plan.experiments]
                size = plan.experiments if plan.is_padded else len(some)
                batch = Batch(first.kernel, first.observer, _stacked(group, some, size), size)
                # If the runs do not differ, one stands for them all.
                for run in range(0, len(lacking) if first.runs_differ else 1, plan.runs):
                    runs = lacking[run : run + plan.runs]
                    parts = list(_parts(some, runs, len(lacking)))
                    yield Cut(batch, _runs(first, runs, plan, options), parts)


def _parts(members: list[Bound], runs: np.ndarray, lacking: int) -> Iterator[Section]:
    numbers, count = (runs, len(runs)) if members[0].runs_differ else (None, lacking)
    first = 0
    for _, found in itertools.groupby(members, lambda bound: bound.horizon):
        alike = list(found)
        slices = slice(len(runs)), slice(first, first + len(alike))
        yield Section(
            [bound.experiment for bound in alike], numbers, count, alike[0].record, slices
        )
        first += len(alike)


def _runs(bound: Bound, runs: np.ndarray, plan: Plan, options: Options) -> Runs:
    if plan.is_padded:
        runs = np.pad(runs, (0, plan.padded_runs - len(runs)), "edge")
    return Runs(run_words(options.key_words, runs), per_run_leaves(bound, runs))


def per_run_leaves(bound: Bound, runs: np.ndarray) -> dict[int, np.ndarray]:
    """What the problems of these runs have of their own, by the leaves' indices in the kernel."""
    if not (own := bound.stack.per_run_leaves(runs)):
        return {}
    every, structure = jax.tree.flatten(bound.kernel)
    indices = lifting.original_leaves(jax.tree.unflatten(structure, range(len(every))))
    return {indices[at]: array for at, array in own.items()}


def _stacked(group: Group, members: list[Bound], count: int) -> dict[int, Any]:
    """The leaves in which they differ, padded to a count."""
    if not group.stacked:
        return {}
    rows = [jax.tree.leaves((bound.kernel, bound.observer)) for bound in members]
    rows += rows[-1:] * (count - len(rows))
    columns = {index: [row[index] for row in rows] for index in group.stacked}
    return {at: (jnp if tree.is_key(c[0]) else np).stack(c) for at, c in columns.items()}
