"""Telling whether two traced programs compute the same thing."""

import hashlib
import itertools
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

# The rules of custom derivatives are new objects in every trace. What they do shows in the traced
# gradient, which is compared too.
_RULES = frozenset(["jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"])


def digest(*arrays: Any) -> str:
    total = hashlib.sha256()
    for array in arrays:
        if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        total.update(str(np.shape(array)).encode() + np.ascontiguousarray(array).tobytes())
    return total.hexdigest()


def fingerprint(jaxpr: Any) -> Hashable:
    """Equal for programs that differ only in the values of their own top-level constants."""
    numbers: dict[Any, int] = {}

    def name(variable: Any) -> Hashable:
        if isinstance(variable, Literal):
            value = np.asarray(variable.val)
            return variable.aval, digest(value) if value.ndim else value.tobytes()
        return variable.aval, numbers.setdefault(variable, len(numbers))

    def equation(eqn: Any) -> Hashable:
        options = tuple((k, _option(v)) for k, v in eqn.params.items() if k not in _RULES)
        return eqn.primitive, options, tuple(map(name, (*eqn.invars, *eqn.outvars)))

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _option(value: Any) -> Hashable:
    if hasattr(value, "eqns"):
        constants = tuple(map(_option, getattr(value, "consts", ())))
        return fingerprint(getattr(value, "jaxpr", value)), constants
    if isinstance(value, tuple | list):
        return tuple(map(_option, value))
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, np.ndarray | jax.Array):
        return value.dtype, digest(value)
    return value if isinstance(value, Hashable) else object()


def inner_programs(jaxpr: Any) -> Iterator[Any]:
    for eqn in jaxpr.eqns:
        for option in eqn.params.values():
            values = option if isinstance(option, tuple | list) else [option]
            yield from (value for value in values if hasattr(value, "eqns"))


def literals(jaxpr: Any, nested: bool = False) -> list[float]:
    """The single numbers that are written into a program."""
    variables = (variable for eqn in jaxpr.eqns for variable in eqn.invars)
    found = [v.val for v in variables if isinstance(v, Literal) and not np.ndim(v.val)]
    inner = (literals(program, True) for program in inner_programs(jaxpr)) if nested else ()
    return [float(np.real(value)) for value in itertools.chain(found, *inner)]


def nested_constants(jaxpr: Any) -> Iterator[Any]:
    """The arrays that a program closes over, at any depth."""
    yield from getattr(jaxpr, "consts", ())
    for program in inner_programs(jaxpr):
        yield from nested_constants(program)
