"""The memory that a program touches."""

import math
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


def traffic(function: Callable, per_run: PyTree, *shared: PyTree) -> Traffic:
    jaxpr = Program.of(function, per_run, *shared)[0].jaxpr
    sizes: list[int] = []
    streamed: dict[Any, int] = {}

    def walk(jaxpr: Any, of_run: set, origins: dict) -> float:
        """`of_run` has the variables that differ by run, and `origins` their outermost names."""
        moved = 0.0
        for eqn in jaxpr.eqns:
            inputs = [atom for atom in eqn.invars if not is_literal(atom)]
            inner = list(map(open_jaxpr, jaxprs.subjaxprs(eqn)))
            inside = sum(walk_inside(eqn, each, of_run, origins) for each in inner)
            if not of_run.isdisjoint(inputs):
                of_run.update(eqn.outvars)
                if not inner:
                    sizes.extend(map(_bytes, eqn.outvars))
                    read = [] if eqn.primitive.name == "gather" else set(inputs) - of_run
                    streamed.update({origins.get(v, v): _bytes(v) for v in read})
            turns = math.inf if eqn.primitive.name == "while" else eqn.params.get("length", 1)
            largest = max(map(_bytes, (*inputs, *eqn.outvars)), default=0)
            moved += inside * turns if inside else largest
        return moved

    def walk_inside(eqn: Any, inner: Any, of_run: set, origins: dict) -> float:
        pairs = zip(inner.invars[::-1], eqn.invars[::-1], strict=False)
        passed = {name: given for name, given in pairs if not is_literal(given)}
        return walk(
            inner,
            {name for name, given in passed.items() if given in of_run},
            {name: origins.get(given, given) for name, given in passed.items()},
        )

    moved = walk(jaxpr, set(jaxpr.invars[: len(jax.tree.leaves(per_run))]), {})
    # Fusion keeps most intermediates out of memory, so only the largest few count.
    return Traffic(sum(sorted(sizes)[-3:]), sum(streamed.values()), moved)


def _bytes(variable: Any) -> int:
    return tree.bytes_of(variable.aval)
