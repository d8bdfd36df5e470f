"""Telling programs apart. A program is its structure, and the single numbers written into it."""

import collections
import dataclasses
import functools
import hashlib
import itertools
import re
import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import tree
from jaxagd._core.tracing import jax_internals, jaxprs
from jaxagd._core.tracing.jax_internals import is_literal
from jaxagd._core.tree import PyTree


class Structure:
    """A program without its numbers. There is one object for each, so `is` compares them."""

    def __init__(self, key: Hashable) -> None:
        self._key = key

    @functools.cached_property
    def _digest(self) -> str:
        return hashlib.sha256(_text(self._key).encode()).hexdigest()

    def __repr__(self) -> str:
        """The same in any process with this version of JAX."""
        return self._digest


_structures: weakref.WeakValueDictionary = weakref.WeakValueDictionary()


def _text(value: Any) -> str:
    """Like `repr`, without what differs between processes: addresses, and the order of sets."""
    if isinstance(value, tuple):
        return f"({','.join(map(_text, value))})"
    if isinstance(value, set | frozenset):
        return _text(tuple(sorted(map(_text, value))))
    if dataclasses.is_dataclass(value) and hasattr(value, "__dict__"):
        fields = (getattr(value, field.name, None) for field in dataclasses.fields(value))
        return type(value).__name__ + _text(tuple(fields))
    return re.sub(r" at 0x[0-9a-f]+", "", repr(value))


class Parts(NamedTuple):
    """Of a jaxpr, at any depth. The last three have an entry for each number."""

    structure: Structure
    numbers: tuple[bytes, ...]
    dtypes: tuple[np.dtype, ...]
    is_inside_jit: tuple[bool, ...]  # as the numbers of jax.numpy's own functions are


@jaxprs.cached_by_jaxpr
def parts_of(jaxpr: Any, with_derivatives: bool) -> Parts:
    """`with_derivatives` tells apart calls that differ only in a custom derivative."""
    reader, jaxpr = _Reader(with_derivatives), jax_internals.open_jaxpr(jaxpr)
    inputs = tuple(map(reader.atom, (*jaxpr.constvars, *jaxpr.invars)))
    equations = tuple(map(reader.equation, jaxpr.eqns))
    key = inputs, equations, tuple(map(reader.atom, jaxpr.outvars))
    structure = _structures.setdefault(key, Structure(key))
    return Parts(
        structure, tuple(reader.numbers), tuple(reader.dtypes), tuple(reader.is_inside_jit)
    )


def _is_number(atom: Any) -> bool:
    return is_literal(atom) and not atom.aval.shape and atom.aval.dtype != jax.dtypes.float0


class _Reader:
    """Each method gives a key for a piece of a jaxpr, and collects the numbers that it omits."""

    def __init__(self, with_derivatives: bool) -> None:
        self._with_derivatives = with_derivatives
        self._names = collections.defaultdict[Any, int](itertools.count().__next__)
        self.numbers: list[bytes] = []
        self.dtypes: list[np.dtype] = []
        self.is_inside_jit: list[bool] = []

    def atom(self, atom: Any) -> Hashable:
        if not _is_number(atom):
            return atom.aval, tree.digest(atom.val) if is_literal(atom) else self._names[atom]
        self.numbers.append(np.asarray(atom.val, atom.aval.dtype).tobytes())
        self.dtypes.append(atom.aval.dtype)
        self.is_inside_jit.append(False)
        return atom.aval

    def equation(self, eqn: Any) -> Hashable:
        atoms = tuple(map(self.atom, (*eqn.invars, *eqn.outvars)))
        # A rule is a new object in every trace, so what it computes is compared instead.
        params = [
            (name, self._param(value, eqn))
            for name, value in eqn.params.items()
            if name not in jax_internals.RULE_PARAMS
        ]
        has_derivative = eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call")
        if self._with_derivatives and has_derivative and (pullback := _pullback(eqn)) is not None:
            params.append(("derivative", _Reader(False)._param(pullback, eqn)))
        return eqn.primitive, atoms, tuple(params)

    def _param(self, value: Any, eqn: Any) -> Hashable:
        if isinstance(value, tuple | list):
            return tuple(self._param(part, eqn) for part in value)
        if isinstance(value, np.ndarray | jax.Array):
            return object() if tree.is_traced(value) else (value.dtype, tree.digest(value))
        if jaxprs.is_jaxpr(value):
            return self._subjaxpr(value, eqn)
        inner = (self._subjaxpr(jaxpr, eqn) for jaxpr in jaxprs.jaxprs_in(value))
        return value if isinstance(value, Hashable) else object(), *inner

    def _subjaxpr(self, jaxpr: Any, eqn: Any) -> Hashable:
        inner = parts_of(jaxpr, self._with_derivatives)
        constants = self._param(getattr(jaxpr, "consts", ()), eqn)
        if not jaxprs.can_rebuild(eqn):  # Its numbers cannot be replaced.
            return inner.structure, constants, inner.numbers
        self.numbers += inner.numbers
        self.dtypes += inner.dtypes
        self.is_inside_jit += [eqn.primitive.name == "jit" or each for each in inner.is_inside_jit]
        return inner.structure, constants


def _pullback(eqn: Any) -> Any:
    """The traced derivative of a call with a custom rule, or None if it has none."""

    def is_real(array: Array) -> bool:
        return jnp.issubdtype(array.dtype, jnp.inexact)

    def pulled_back(*arguments: Array) -> PyTree:
        def call(free: dict) -> list:
            return list(filter(is_real, jax_internals.bind(eqn, tree.with_leaves(arguments, free))))

        free = itertools.islice(enumerate(arguments), eqn.params["num_consts"], None)
        results, pull = jax.vjp(call, {index: a for index, a in free if is_real(a)})
        return pull(results)

    types = (jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in eqn.invars)
    try:
        return jax.make_jaxpr(pulled_back)(*types)
    except Exception:  # The rule is the user's, and may refuse in any way.
        return None


def evaluate_with_numbers(jaxpr: Any, arguments: Sequence, numbers: Mapping[int, Array]) -> list:
    """`numbers` replaces those at its indices in `Parts.numbers`."""
    if not numbers:
        return jaxprs.evaluate(jaxpr, arguments)
    passed = 0

    def literal(atom: Any) -> Any:
        nonlocal passed
        if not _is_number(atom):
            return atom.val
        passed += 1
        return numbers.get(passed - 1, atom.val)

    def numbers_of(inner: Any) -> dict[int, Array]:
        nonlocal passed
        first, passed = passed, passed + len(parts_of(inner, True).numbers)
        return {index - first: n for index, n in numbers.items() if first <= index < passed}

    def body(inner: Any, numbers: dict[int, Array]) -> Callable:
        return lambda *arguments: (evaluate_with_numbers(inner, arguments, numbers), None)

    def apply(eqn: Any, arguments: list) -> list:
        inner = jaxprs.subjaxprs(eqn) if jaxprs.can_rebuild(eqn) else []
        replaced = list(map(numbers_of, inner))
        if not any(replaced):
            return jax_internals.bind(eqn, arguments)
        return jaxprs.rebuild(eqn, arguments, list(map(body, inner, replaced)))[0]

    return jaxprs.evaluate(jaxpr, arguments, apply, literal)
