"""Which experiments share a compiled program, and which of their numbers are then stacked."""

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxagd._core import devices, internals, snapshot, tree
from jaxagd._methods import family
from jaxagd._run.kernel import Kernel
from jaxagd._run.keys import Source
from jaxagd._sweep import plan
from jaxagd._sweep.experiment import Binder, Bound
from jaxagd.noise._random import key_type

T = TypeVar("T")
_LARGEST_STACKED = 2**14  # bytes. Larger data is better shared, in one wide matrix product.


class Member(NamedTuple):
    bound: Bound
    runs: np.ndarray  # those that it lacks


class Group(NamedTuple):
    """Experiments with one signature. Those of a batch differ only in the `stacked` leaves."""

    batches: list[list[Member]]
    stacked: tuple[int, ...]


def _by(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    found: dict[Hashable, list[T]] = {}
    for item in items:
        found.setdefault(key(item), []).append(item)
    return list(found.values())


def groups_of(binder: Binder, wanted: dict[int, np.ndarray]) -> Iterator[Group]:
    """`wanted` has the runs that each experiment lacks."""
    members = []
    for index, lacking in wanted.items():
        for bound in binder.bound(index):
            own = bound.stack.runs
            if len(runs := lacking if own is None else np.intersect1d(lacking, own)):
                members.append(Member(bound, runs))
    members.sort(key=lambda member: (member.bound.kernel.horizon, member.bound.experiment))

    def program(member: Member) -> Hashable:
        _, kernel, observer, stack = member.bound
        return binder.program_of(kernel, observer), member.bound.runs_differ, tuple(stack.leaves)

    return map(_group, _with_families_merged(_by(members, program)))


def _with_families_merged(classes: list[list[Member]]) -> Iterator[list[Member]]:
    """The paper's methods share a program if their runs take less time than a compile."""

    def family_of(members: list[Member]) -> Hashable:
        _, kernel, observer, stack = members[0].bound
        method: Any = getattr(kernel.algorithm, "method", None)
        runs = sum(len(m.runs) if m.bound.runs_differ else 1 for m in members)
        if (
            observer.of_state
            or not (kind := family.family_of(method))
            or not plan.is_short(kernel, runs)
        ):
            return id(members)
        rest = snapshot.signature_without_numbers((kernel.problem, kernel.noise, observer))
        # A probe costs a gradient, so methods with none stay apart.
        return kind, rest, members[0].bound.runs_differ, tuple(stack.leaves), plan.probes(kernel)

    for related in _by(classes, family_of):
        members = sorted(itertools.chain(*related), key=lambda member: member.bound.kernel.horizon)
        if len(related) > 1:
            kernels: list[Any] = [member.bound.kernel for member in members]
            methods = family.merged([kernel.algorithm.method for kernel in kernels])
            methods = tree.cast_numbers(methods, tree.dtype(kernels[0].problem.x0))
            algorithms = (dataclasses.replace(kernels[0].algorithm, method=m) for m in methods)
            members = [
                member._replace(
                    bound=member.bound._replace(kernel=dataclasses.replace(kernel, algorithm=a))
                )
                for member, kernel, a in zip(members, kernels, algorithms, strict=True)
            ]
        yield members


def _group(members: list[Member]) -> Group:
    parts = snapshot.with_differing_numbers_lifted([member.bound[1:3] for member in members])
    members = [
        member._replace(bound=member.bound._replace(kernel=kernel, observer=observer))
        for member, (kernel, observer) in zip(members, parts, strict=True)
    ]
    contents: dict[int, Hashable] = {}

    def content(leaf: Any) -> Hashable:
        if id(leaf) not in contents:
            is_small = isinstance(leaf, np.ndarray | np.generic) and leaf.nbytes <= _LARGEST_STACKED
            contents[id(leaf)] = leaf.tobytes() if is_small else tree.digest(leaf)
        return contents[id(leaf)]

    rows = [jax.tree.leaves(each) for each in parts]
    differing = [
        place
        for place, column in enumerate(zip(*rows, strict=True))
        if any(leaf is not column[0] and content(leaf) != content(column[0]) for leaf in column)
    ]
    drawn_from = _read_by_draws(parts[0][0]) if differing else set()
    # A batch draws once for all its members.
    apart = [
        at for at in differing if at in drawn_from or tree.bytes_of(rows[0][at]) > _LARGEST_STACKED
    ]
    row_of = {id(member): row for member, row in zip(members, rows, strict=True)}

    def batch(member: Member) -> Hashable:
        stack = member.bound.stack
        own = id(stack) if stack.runs is not None else None
        return own, member.runs.tobytes(), *(content(row_of[id(member)][at]) for at in apart)

    batches = _by(members, batch)
    stacked = (
        place
        for place in differing
        if any(len({content(row_of[id(m)][place]) for m in each}) > 1 for each in batches)
    )
    return Group(batches, tuple(stacked))


@devices.cached_by_signature
def _read_by_draws(kernel: Kernel) -> set[int]:
    """The places of the leaves, such as a level, that enter the noise's random draws."""

    def draw(kernel: Kernel, key: jax.Array) -> tuple:
        return Source.draw(kernel.source, key, np.int32(1))

    reads = internals.Program.of(draw, kernel, key_type())[0].reads()[:-1]
    return {place for place, is_read in enumerate(reads) if is_read}
