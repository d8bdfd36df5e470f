"""Adding up the marks of a program. Those in a branch or an open loop are counted as it runs."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxagd._core import branch, tree
from jaxagd._core.tracing import jax_internals, jaxprs
from jaxagd._core.tracing.marks import Amounts, Mark, is_forward_mode, mark_of, marked, unknown
from jaxagd._core.tracing.program import Program
from jaxagd._core.tree import PyTree

Counter: TypeAlias = tuple[Amounts, str]  # the price of what it counts, and its dtype


class Tally(NamedTuple):
    fixed: Amounts = ()  # paid at every call of the program
    counters: tuple[Counter, ...] = ()  # for what depends on the numbers that it is given
    has_rare_branch: bool = False


def tally(function: Callable, *arguments: PyTree) -> Tally:
    return _tally(Program.of(function, *arguments)[0].jaxpr)


def _jaxagd_counted(function: Callable, *arguments: PyTree) -> tuple[PyTree, dict[Counter, Array]]:
    """What the function returns, and the counts for its `tally`."""
    program, constants = Program.of(function, *arguments)
    counts = _zeros(_tally(program.jaxpr))
    results = _with_counts(program.jaxpr, [*constants, *jax.tree.leaves(arguments)], counts)
    return program.unflatten(results), counts


counted = jax.jit(_jaxagd_counted, static_argnums=0)


def rare_cond(flag: Array, then: Callable[[], PyTree], otherwise: Callable[[], PyTree]) -> PyTree:
    """`lax.cond`, which `counted` turns into `branch.rarely`. Until then it is cheap to trace."""

    def marked_as_rare() -> PyTree:
        marked((), Mark(is_rare=True))
        return then()

    return lax.cond(flag, marked_as_rare, otherwise)


def charged_if(flag: Array, function: Callable[[], PyTree]) -> PyTree:
    """`function()`, which costs nothing unless the flag is set. Under vmap, all branches run."""
    program, constants = Program.of(function)
    return program.unflatten(_weighted(program.jaxpr, constants, flag.astype(jnp.int32)))


def _weighted(jaxpr: Any, arguments: Sequence, weight: Array) -> list:
    last: Mark | None = None
    times = None  # of that mark

    def body(inner: Any, *arguments: Array) -> tuple:
        return _weighted(inner, arguments, weight), None

    def apply(eqn: Any, arguments: list) -> list:
        nonlocal last, times
        before, last = last, mark_of(eqn)
        if last:
            if not is_forward_mode(before, last):  # Nothing may come between such a pair.
                times = arguments[0] * tree.like(weight, arguments[0])
            return jax_internals.bind(eqn, [times, *arguments[1:]])
        if _tally_of_call(eqn) == Tally() or not jaxprs.can_rebuild(eqn):
            return jax_internals.bind(eqn, arguments)
        if eqn.primitive.name == "jit":
            return _weighted_under_jit(*jaxprs.subjaxprs(eqn), arguments, weight)
        bodies = [functools.partial(body, inner) for inner in jaxprs.subjaxprs(eqn)]
        return jaxprs.rebuild(eqn, arguments, bodies)[0]

    return jaxprs.evaluate(jaxpr, arguments, apply)


# A jitted function, such as a gradient, is then rewritten once for all its calls.
_weighted_under_jit = jax.jit(_weighted, static_argnums=0)


def _total(prices: Sequence[Amounts], times: int = 1) -> Amounts:
    """Empty if it is zero."""
    sums = tuple(times * sum(part) for part in itertools.zip_longest(*prices, fillvalue=0))
    return sums if times and any(sums) else ()


def _is_rare(eqn: Any) -> bool:
    if eqn.primitive.name != "cond":
        return False
    marks = map(mark_of, jaxprs.subjaxprs(eqn)[-1].eqns)
    return any(mark and mark.is_rare for mark in marks)


@jaxprs.cached_by_jaxpr
def _tally(jaxpr: Any) -> Tally:
    parts = list(_tallies_of_equations(jaxpr))
    return Tally(
        _total([part.fixed for part in parts]),
        tuple(sorted({counter for part in parts for counter in part.counters})),
        any(part.has_rare_branch for part in parts),
    )


def _tallies_of_equations(jaxpr: Any) -> Iterator[Tally]:
    marks = [*map(mark_of, jaxpr.eqns), None]
    for eqn, (mark, following) in zip(jaxpr.eqns, itertools.pairwise(marks), strict=True):
        if mark is None:
            yield _tally_of_call(eqn)
        elif is_forward_mode(mark, following):  # The call comes free with its products.
            yield Tally()
        elif mark.derivatives > 1:  # A value's mark is not on the path of its Hessian's products.
            yield Tally(unknown(mark.price))
        else:
            yield _tally_of_mark(mark, eqn.invars[0])


def _tally_of_mark(mark: Mark, times: Any) -> Tally:
    price = _total([mark.price], mark.copies)
    if not price:
        return Tally()
    if jax_internals.is_literal(times):
        return Tally(_total([price], np.sum(times.val).item()))
    return Tally((), ((price, times.aval.dtype.name),))


def _tally_of_call(eqn: Any) -> Tally:
    """Of the programs inside an equation."""
    name, inner = eqn.primitive.name, list(map(_tally, jaxprs.subjaxprs(eqn)))
    is_whole_run = eqn.params.get("name") == _jaxagd_counted.__name__  # as in a bilevel problem
    if not inner or is_whole_run:
        return Tally()
    fixed = [part.fixed for part in inner if part.fixed]
    counters = tuple(counter for part in inner for counter in part.counters)
    if name in jax_internals.CALLS_WITH_RULES and not counters:
        return Tally(_total(fixed))
    if not jaxprs.can_rebuild(eqn):  # How often it runs them is not known.
        prices = [*fixed, *(price for price, _ in counters)]
        return Tally(unknown(_total(prices)))
    is_rare = _is_rare(eqn) or any(part.has_rare_branch for part in inner)
    if name in ("cond", "while"):
        return Tally((), counters + tuple((price, "int32") for price in fixed), is_rare)
    return Tally(_total(fixed, eqn.params.get("length", 1)), counters, is_rare)


def _zeros(found: Tally) -> dict[Counter, Any]:
    return {(price, kind): np.zeros((), kind) for price, kind in found.counters}


def _with_counts(jaxpr: Any, arguments: Sequence, counts: dict[Counter, Array]) -> list:
    """The results. `counts` is added to."""
    tallies = _tallies_of_equations(jaxpr)

    def apply(eqn: Any, arguments: list) -> list:
        found = next(tallies)
        if not found.counters and not found.has_rare_branch:
            return jax_internals.bind(eqn, arguments)
        if mark_of(eqn):
            times, *results = arguments
            more = {found.counters[0]: jnp.sum(times, dtype=times.dtype)}
        else:
            results, more = _call_with_counts(eqn, arguments, _zeros(found))
        for counter, count in more.items():
            counts[counter] = counts[counter] + count
        return results

    return jaxprs.evaluate(jaxpr, arguments, apply)


def _call_with_counts(eqn: Any, arguments: list, zeros: dict[Counter, Any]) -> tuple:
    zeros = tree.varying(zeros, arguments)

    def body(inner: Any, *arguments: Array) -> tuple:
        counts, fixed = dict(zeros), _tally(inner).fixed
        if fixed and eqn.primitive.name in ("cond", "while"):
            counts[fixed, "int32"] = counts[fixed, "int32"] + 1
        return _with_counts(inner, arguments, counts), counts

    bodies = [functools.partial(body, inner) for inner in jaxprs.subjaxprs(eqn)]
    if not _is_rare(eqn):
        return jaxprs.rebuild(eqn, arguments, bodies, zeros)
    (index, *operands), (otherwise, then) = arguments, bodies
    return branch.rarely(index > 0, then, operands, otherwise(*operands))
