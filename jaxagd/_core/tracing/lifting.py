"""Trees that hold snapshots. Lifting their numbers into leaves lets several share one program."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax

from jaxagd._core import tree
from jaxagd._core.tracing.program import Program
from jaxagd._core.tracing.snapshot import Snapshot
from jaxagd._core.tracing.trace import Trace
from jaxagd._core.tree import PyTree


def is_snapshot(node: Any) -> bool:
    return isinstance(node, Snapshot)


def snapshots_in(value: PyTree) -> list[Snapshot]:
    return list(filter(is_snapshot, jax.tree.leaves(value, is_snapshot)))


def _with_snapshots(change: Callable, value: PyTree) -> PyTree:
    def changed(node: Any) -> Any:
        return change(node) if is_snapshot(node) else node

    return jax.tree.map(changed, value, is_leaf=is_snapshot)


def traced_on_leaves(function: Callable, parts: PyTree, *others: PyTree) -> Snapshot:
    """`function(parts, *others)`, traced for a call with `original_leaves(parts)` in their place.

    Such a call still fits once `with_differing_numbers_lifted` has changed the parts' structure.
    """
    leaves, structure = jax.tree.flatten(parts)
    flat = functools.partial(_unflattening, function, structure)
    return Snapshot.live(flat).traced(leaves, *others, lifts_numbers=True)


def _unflattening(function: Callable, structure: Any, leaves: list, *others: PyTree) -> PyTree:
    return function(structure.unflatten(leaves), *others)


def original_leaves(value: PyTree) -> list:
    """The leaves, without those that `with_differing_numbers_lifted` has added."""
    return jax.tree.leaves(_with_snapshots(lambda s: (s.constants, s.numbers), value))


def indices_of_original_leaves(value: PyTree) -> list[int]:
    """Where each of the `original_leaves` lies among all the leaves."""
    leaves, structure = jax.tree.flatten(value)
    return original_leaves(jax.tree.unflatten(structure, range(len(leaves))))


def programs_and_leaves(value: PyTree) -> tuple[list[Program], list]:
    """The programs of the tree's snapshots, and its leaves without the numbers of those."""
    programs = [trace.program for snapshot in snapshots_in(value) for trace in snapshot.traces]
    return programs, jax.tree.leaves(_with_snapshots(lambda snapshot: snapshot.constants, value))


def signature_without_numbers(value: PyTree) -> Hashable:
    """Equal for trees that `with_differing_numbers_lifted` takes together."""

    def without_numbers(snapshot: Snapshot) -> Snapshot:
        traces = tuple(trace.without_any_numbers for trace in snapshot.traces)
        return dataclasses.replace(snapshot, traces=traces)

    return tree.signature(_with_snapshots(without_numbers, value))


def with_differing_numbers_lifted(values: Sequence[PyTree]) -> list[PyTree]:
    """The same trees, with one signature. A number that all have alike stays in the program."""
    rows, structures = zip(*(jax.tree.flatten(v, is_snapshot) for v in values), strict=True)
    columns = [_lifted(c) if is_snapshot(c[0]) else c for c in zip(*rows, strict=True)]
    return [structures[0].unflatten(row) for row in zip(*columns, strict=True)]


def _lifted(snapshots: Sequence[Snapshot]) -> list[Snapshot]:
    first, by_trace = snapshots[0], zip(*(each.traces for each in snapshots), strict=True)
    indices = list(map(_indices_of_differing_numbers, by_trace))
    if not any(indices):
        return [dataclasses.replace(each, traces=first.traces) for each in snapshots]
    traces = tuple(map(Trace.without_numbers, first.traces, indices))
    return [
        dataclasses.replace(
            each, traces=traces, differing=tuple(map(Trace.numbers_at, each.traces, indices))
        )
        for each in snapshots
    ]


def _indices_of_differing_numbers(traces: Sequence[Trace]) -> list[int]:
    columns = zip(*{trace.numbers for trace in traces}, strict=True)
    return [index for index, seen in enumerate(columns) if len(set(seen)) > 1]
