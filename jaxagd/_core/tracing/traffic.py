"""The memory that a program touches."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxagd._core import tree
from jaxagd._core.tracing import jaxprs
from jaxagd._core.tracing.jax_internals import is_literal, open_jaxpr
from jaxagd._core.tracing.program import Program
from jaxagd._core.tree import PyTree


class Traffic(NamedTuple):
    """Bytes."""

    per_run: int  # that it computes from its first argument, and holds at once
    shared: int  # of the other arrays that it streams through that computation
    moved: float  # in all. Infinite with a loop of unknown length.
    repeated: int  # that it computes from its first argument again, in the later turns of scans


def traffic(function: Callable, per_run: PyTree, *shared: PyTree) -> Traffic:
    jaxpr = Program.of(function, per_run, *shared)[0].jaxpr
    sizes: list[int] = []
    repeats: list[int] = []  # for each of those
    streamed: dict[Any, int] = {}

    def walk(jaxpr: Any, of_run: set, origins: dict, times: int) -> float:
        """`of_run` has the variables that differ by run, and `origins` their outermost names."""
        moved = 0.0
        for eqn in jaxpr.eqns:
            inputs = [atom for atom in eqn.invars if not is_literal(atom)]
            inner = list(map(open_jaxpr, jaxprs.subjaxprs(eqn)))
            inside = sum(walk_inside(eqn, each, of_run, origins, times) for each in inner)
            if not of_run.isdisjoint(inputs):
                of_run.update(eqn.outvars)
                if not inner:
                    sizes.extend(map(_bytes, eqn.outvars))
                    repeats.extend([times - 1] * len(eqn.outvars))
                    read = [] if eqn.primitive.name == "gather" else set(inputs) - of_run
                    streamed.update({origins.get(v, v): _bytes(v) for v in read})
            turns = math.inf if eqn.primitive.name == "while" else eqn.params.get("length", 1)
            largest = max(map(_bytes, (*inputs, *eqn.outvars)), default=0)
            moved += inside * turns if inside else largest
        return moved

    def walk_inside(eqn: Any, inner: Any, of_run: set, origins: dict, times: int) -> float:
        pairs = zip(inner.invars[::-1], eqn.invars[::-1], strict=False)
        passed = {name: given for name, given in pairs if not is_literal(given)}
        return walk(
            inner,
            {name for name, given in passed.items() if given in of_run},
            {name: origins.get(given, given) for name, given in passed.items()},
            times * max(eqn.params.get("length", 1), 1),
        )

    moved = walk(jaxpr, set(jaxpr.invars[: len(jax.tree.leaves(per_run))]), {}, 1)
    # Fusion keeps most intermediates out of memory, so only the largest few count.
    held, repeated = sum(sorted(sizes)[-3:]), sum(map(operator.mul, sizes, repeats))
    return Traffic(held, sum(streamed.values()), moved, repeated)


def _bytes(variable: Any) -> int:
    return tree.bytes_of(variable.aval)
