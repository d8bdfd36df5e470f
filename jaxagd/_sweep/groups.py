"""The second stage of a study: which experiments share a program, and what is then stacked."""

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxagd._core import devices, tree
from jaxagd._core.tracing import lifting
from jaxagd._core.tracing.program import Program
from jaxagd._methods import family
from jaxagd._run.kernel import Kernel
from jaxagd._run.keys import Source
from jaxagd._sweep import plan
from jaxagd._sweep.bound import Bound, Experiments
from jaxagd.noise._random import key_type

T = TypeVar("T")
_LARGEST_STACKED = 2**14  # bytes. Larger data is better shared, in one wide matrix product.


class Group(NamedTuple):
    """Experiments with one signature. Those of a batch differ only in the `stacked` leaves."""

    batches: list[list[Bound]]
    stacked: tuple[int, ...]
    runs: int  # that a batch is planned for
    is_vectorized: bool

    @property
    def members(self) -> list[Bound]:
        return list(itertools.chain(*self.batches))


def grouped_by(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    found: dict[Hashable, list[T]] = {}
    for item in items:
        found.setdefault(key(item), []).append(item)
    return list(found.values())


def group_by_program(experiments: Experiments, expected: np.ndarray) -> list[Group]:
    """`expected` is [experiment, run]. It selects experiments, and says how many runs to expect."""
    counts = expected.sum(1)
    every = itertools.chain(*experiments.bound.values())
    selected = (bound.only(counts[bound.experiments] > 0) for bound in every)
    members = sorted((bound for bound in selected if len(bound.experiments)), key=_in_order)
    signatures: dict[Hashable, int] = {}
    numbers: dict[int, int] = {}

    def number(part: Any) -> int:
        """Signatures are slow to compare, and many experiments share most of their parts."""
        if id(part) not in numbers:
            signature = lifting.signature_without_numbers(part)
            numbers[id(part)] = signatures.setdefault(signature, len(signatures))
        return numbers[id(part)]

    def program(bound: Bound) -> Hashable:
        kernel = bound.kernel
        parts = (kernel.problem, kernel.algorithm, kernel.noise, kernel.stop, bound.observer)
        varying = tuple(bound.varying), tuple(bound.stack.varying)
        return *map(number, parts), bound.runs_differ, tuple(bound.stack.leaves), varying

    def runs_of(bound: Bound) -> int:
        most = counts[bound.experiments].max() if bound.runs_differ else 1
        return int(most if bound.stack.runs is None else min(most, len(bound.stack.runs)))

    classes = _with_families_merged(grouped_by(members, program), runs_of)
    return [_group(each, max(map(runs_of, each)), bool(experiments.grid)) for each in classes]


def _in_order(bound: Bound) -> tuple[int, int]:
    return bound.horizon, bound.experiments[0]


def _with_families_merged(classes: list[list[Bound]], runs_of: Callable) -> Iterator[list[Bound]]:
    """The paper's methods share a program if their runs take less time than a compile."""

    def family_of(members: list[Bound]) -> Hashable:
        first = members[0]
        kernel, observer = first.kernel, first.observer
        kind = family.family_of(getattr(kernel.algorithm, "method", None))  # type: ignore[arg-type]
        if not kind or observer.of_state or kernel.stop or first.varying or first.stack.varying:
            return id(members)
        if not plan.is_short(kernel, sum(runs_of(m) * len(m.experiments) for m in members)):
            return id(members)
        rest = lifting.signature_without_numbers((kernel.problem, kernel.noise, observer))
        # A probe costs a gradient, so methods with none stay apart.
        return kind, rest, first.runs_differ, tuple(first.stack.leaves), plan.probes(kernel)

    for related in grouped_by(classes, family_of):
        members = sorted(itertools.chain(*related), key=lambda bound: bound.horizon)
        yield members if len(related) == 1 else _as_one_family(members)


def _as_one_family(members: list[Bound]) -> list[Bound]:
    first: Any = members[0].kernel
    methods = family.merged([each.kernel.algorithm.method for each in members])  # type: ignore[attr-defined]
    methods = tree.cast_numbers(methods, tree.dtype(first.problem.x0))
    merged = []
    for bound, method in zip(members, methods, strict=True):
        algorithm = dataclasses.replace(first.algorithm, method=method)
        merged.append(bound._replace(kernel=dataclasses.replace(bound.kernel, algorithm=algorithm)))
    return merged


def _group(members: list[Bound], runs: int, is_vectorized: bool) -> Group:
    parts = lifting.with_differing_numbers_lifted([(m.kernel, m.observer) for m in members])
    moved_to = lifting.indices_of_original_leaves(parts[0])
    members = [
        bound._replace(
            kernel=kernel,
            observer=observer,
            varying={moved_to[index]: leaf for index, leaf in bound.varying.items()},
        )
        for bound, (kernel, observer) in zip(members, parts, strict=True)
    ]
    rows = [jax.tree.leaves(each) for each in parts]
    digest = tree.Digests()

    def content(leaf: Any) -> Hashable:
        is_small = isinstance(leaf, np.ndarray | np.generic) and leaf.nbytes <= _LARGEST_STACKED
        return leaf.tobytes() if is_small else digest(leaf)

    def differs(index: int, among: Iterable[int]) -> bool:
        first, *others = (rows[member][index] for member in among)
        return any(leaf is not first and content(leaf) != content(first) for leaf in others)

    differing = [index for index in range(len(rows[0])) if differs(index, range(len(rows)))]
    # A batch draws once for all its members, and shares its large arrays.
    drawn_from = _read_by_draws(members[0].kernel) if differing else set()
    shared = [
        index
        for index in differing
        if index in drawn_from or tree.bytes_of(rows[0][index]) > _LARGEST_STACKED
    ]

    def batch_of(member: int) -> Hashable:
        stack = members[member].stack
        problems = None if stack.runs is None else id(stack)
        return problems, *(content(rows[member][index]) for index in shared)

    batches = grouped_by(range(len(members)), batch_of)
    stacked = [index for index in differing if any(differs(index, each) for each in batches)]
    stacked += members[0].varying
    of_batches = [[members[i] for i in each] for each in batches]
    return Group(of_batches, tuple(sorted(stacked)), runs, is_vectorized)


@devices.cached_by_signature
def _read_by_draws(kernel: Kernel) -> set[int]:
    """The indices of the leaves, such as a level, that enter the noise's random draws."""

    def draw(kernel: Kernel, key: jax.Array) -> tuple:
        return Source.draw(kernel.source, key, np.int32(1))

    reads = Program.of(draw, kernel, key_type())[0].reads()[:-1]
    return {index for index, is_read in enumerate(reads) if is_read}
