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
        pieces = (piece for bound in members for piece in bound.by_runs(wanted))
        for alike in grouped_by(pieces, lambda piece: piece[1].tobytes()):
            first, lacking = members[0], alike[0][1]
            for some in reversed(_divided([bound for bound, _ in alike], plan.experiments)):
                indices = np.concatenate([bound.experiments for bound in some])
                size = plan.experiments if plan.is_padded else len(indices)
                batch = Batch(first.kernel, first.observer, _stacked(group, some, size), size)
                # If the runs do not differ, one stands for them all.
                for run in range(0, len(lacking) if first.runs_differ else 1, plan.runs):
                    runs = lacking[run : run + plan.runs]
                    parts = list(_parts(some, runs, len(lacking), group.is_vectorized))
                    runs = _padded(runs, plan.padded_runs) if plan.is_padded else runs
                    yield Cut(batch, runs_of(first, runs, _padded(indices, size), options), parts)


def _divided(members: list[Bound], size: int) -> list[list[Bound]]:
    """In lists of so many experiments each."""
    found: list[list[Bound]] = []
    room = 0
    for bound in members:
        while len(bound.experiments):
            if not room:
                found.append([])
                room = size
            found[-1].append(taken := bound.only(slice(room)))
            bound, room = bound.only(slice(room, None)), room - len(taken.experiments)
    return found


def _parts(members: list[Bound], runs: np.ndarray, lacking: int, apart: bool) -> Iterator[Section]:
    """One for each horizon, or for each member if they are to be kept `apart`."""
    numbers, count = (runs, len(runs)) if members[0].runs_differ else (None, lacking)
    first = 0
    for _, found in itertools.groupby(members, id if apart else lambda bound: bound.horizon):
        alike = list(found)
        experiments = np.concatenate([bound.experiments for bound in alike])
        slices = slice(len(runs)), slice(first, first + len(experiments))
        yield Section(experiments, numbers, count, alike[0].record, slices)
        first += len(experiments)


def _padded(indices: np.ndarray, size: int) -> np.ndarray:
    return np.pad(indices, (0, size - len(indices)), "edge")


def runs_of(bound: Bound, runs: np.ndarray, experiments: np.ndarray, options: Options) -> Runs:
    """With what the problems of these runs have of their own."""
    words, stack = run_words(options.key_words, runs), bound.stack
    if not stack.leaves:
        return Runs(words, {}, {})
    indices = lifting.indices_of_original_leaves(bound.kernel)
    own = stack.per_run_leaves(runs), stack.per_pair_leaves(runs, experiments)
    return Runs(words, *({indices[at]: array for at, array in each.items()} for each in own))


def _stacked(group: Group, members: list[Bound], count: int) -> dict[int, Any]:
    """The leaves in which their experiments differ, padded to a count."""
    if not group.stacked:
        return {}
    rows = [jax.tree.leaves((bound.kernel, bound.observer)) for bound in members]
    lengths = [len(bound.experiments) for bound in members]
    padded = _padded(np.arange(sum(lengths)), count)
    owners = np.repeat(np.arange(len(members)), lengths)[padded]

    def column(index: int) -> Any:
        xp: Any = jnp if tree.is_key(rows[0][index]) else np
        if index not in members[0].varying:
            return xp.stack([row[index] for row in rows])[owners]
        pieces = [each.varying[index].at(each.experiments) for each in members]
        return xp.concatenate(pieces)[padded]

    return {index: column(index) for index in group.stacked}
