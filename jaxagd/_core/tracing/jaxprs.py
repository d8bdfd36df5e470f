"""Walking a jaxpr, and running it again with changes."""

import enum
import functools
import types
import weakref
from collections.abc import Callable, Container, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxagd._core import tree
from jaxagd._core.tracing import jax_internals
from jaxagd._core.tracing.jax_internals import is_literal, open_jaxpr
from jaxagd._core.tree import PyTree

_HOLDS_NO_JAXPR = (type, types.FunctionType, types.ModuleType, enum.Enum, jax.sharding.Sharding)
_DEEPEST = 5  # levels of containers. It ends any cycle among a callback's objects.


def is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def jaxprs_in(value: Any, depth: int = 0) -> Iterator[Any]:
    """Those that a value is or holds, in any kind of container or object."""
    if is_jaxpr(value):
        yield value
        return
    if isinstance(value, tuple | list):
        parts: Any = value
    elif isinstance(value, dict):
        parts = value.values()
    elif hasattr(value, "__dict__") and not isinstance(value, _HOLDS_NO_JAXPR):
        parts = vars(value).values()
    else:
        return
    if depth < _DEEPEST:
        for part in parts:
            yield from jaxprs_in(part, depth + 1)


def subjaxprs(eqn: Any) -> list[Any]:
    return list(jaxprs_in(eqn.params))


def all_equations(jaxpr: Any, skipped: Container[str] = ()) -> Iterator[Any]:
    """At any depth, except for the operations with these names and all that they hold."""
    for eqn in jaxpr.eqns:
        if eqn.primitive.name not in skipped:
            yield eqn
            for inner in subjaxprs(eqn):
                yield from all_equations(inner, skipped)


def cached_by_jaxpr(function: Callable) -> Callable:
    """A jitted function brings the same jaxpr into every program that calls it."""
    found: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def cached(jaxpr: Any, *options: Any) -> Any:
        known = found.setdefault(jaxpr, {})
        if options not in known:
            known[options] = function(jaxpr, *options)
        return known[options]

    return cached


def evaluate(
    jaxpr: Any,
    arguments: Sequence,
    apply: Callable = jax_internals.bind,
    literal: Callable = lambda atom: atom.val,
) -> list:
    """`arguments` may leave out the constants of a closed jaxpr. `apply` computes an equation."""
    inputs = [*open_jaxpr(jaxpr).constvars, *open_jaxpr(jaxpr).invars]
    constants = jaxpr.consts if len(arguments) < len(inputs) else ()
    values = dict(zip(inputs, (*constants, *arguments), strict=True))

    def value(atom: Any) -> Any:
        return literal(atom) if is_literal(atom) else values[atom]

    for eqn in jaxpr.eqns:
        results = apply(eqn, list(map(value, eqn.invars)))
        values.update(zip(eqn.outvars, results, strict=True))
    return list(map(value, open_jaxpr(jaxpr).outvars))


def can_rebuild(eqn: Any) -> bool:
    """A loop that was vmapped has a test for each member, and `while_loop` takes no such test."""
    name = eqn.primitive.name
    if name == "while":
        return not eqn.params["cond_jaxpr"].out_avals[0].shape
    return name in jax_internals.PLAIN_CALLS or name in ("scan", "cond")


def rebuild(
    eqn: Any, arguments: list, bodies: Sequence[Callable], zero: PyTree = None
) -> tuple[list, PyTree]:
    """The equation's results, with these functions in place of its `subjaxprs`.

    Each returns its results and something like `zero`. The sum of those over all the calls is
    returned too.
    """
    zero = tree.varying(zero, arguments)

    def adding(body: Callable) -> Callable:
        def call(total: PyTree, *arguments: Array) -> tuple:
            results, more = body(*arguments)
            return results, jax.tree.map(jnp.add, total, more)

        return call

    name, bodies = eqn.primitive.name, list(map(adding, bodies))
    if name == "scan":
        return _scan(eqn, arguments, bodies[0], zero)
    if name == "while":
        test_comes_first = subjaxprs(eqn)[0] is eqn.params["cond_jaxpr"]
        test, body = bodies if test_comes_first else reversed(bodies)
        return _while_loop(eqn, arguments, test, body, zero)
    calls = [functools.partial(body, zero) for body in bodies]
    if name == "cond":
        return _switch(eqn, arguments, calls)
    return (jax.checkpoint(calls[0]) if name == "remat2" else calls[0])(*arguments)


def _scan(eqn: Any, arguments: list, body: Callable, zero: PyTree) -> tuple:
    fixed, carried = jax_internals.scan_inputs(eqn)
    constants, rest = arguments[:fixed], arguments[fixed:]

    def turn(carry: tuple, rows: list) -> tuple:
        state, total = carry
        results, total = body(total, *constants, *state, *rows)
        return (results[:carried], total), results[carried:]

    options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
    stacks: list
    (state, total), stacks = lax.scan(turn, (rest[:carried], zero), rest[carried:], **options)
    return [*state, *stacks], total


def _while_loop(eqn: Any, arguments: list, test: Callable, body: Callable, zero: PyTree) -> tuple:
    for_test, for_body = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
    test_constants, rest = arguments[:for_test], arguments[for_test:]

    def tested(state: list, total: PyTree) -> tuple:
        (goes_on,), total = test(total, *test_constants, *state)
        return goes_on, state, total

    def turn(carry: tuple) -> tuple:
        _, state, total = carry
        return tested(*body(total, *rest[:for_body], *state))

    _, state, total = lax.while_loop(lambda carry: carry[0], turn, tested(rest[for_body:], zero))
    return state, total


def _switch(eqn: Any, arguments: list, branches: Sequence[Callable]) -> tuple:
    index, *operands = arguments
    if platforms := eqn.params.get("branches_platforms"):
        pairs = zip(platforms, branches, strict=True)
        named = {name: branch for names, branch in pairs for name in names or ["default"]}
        return lax.platform_dependent(*operands, **named)
    return lax.switch(index, branches, *operands)
