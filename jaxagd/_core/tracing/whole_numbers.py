"""Arithmetic on a vectorized axis of whole numbers, which gives Python's result or an error.

JAX's own integers wrap around, and take `10**-k` to be 0.
"""

import functools
import numbers
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxagd._core.tracing import jax_internals, vectorized

_OPERATIONS: dict[str, Callable] = {
    "neg": jnp.negative,
    "abs": jnp.abs,
    "add": jnp.add,
    "sub": jnp.subtract,
    "mul": jnp.multiply,
    "floordiv": jnp.floor_divide,
    "mod": jnp.mod,
    "pow": jnp.power,
    "lshift": jnp.left_shift,
}


def as_in_python(number: Any) -> Any:
    """The same vectorized number, with checked operators if it is an integer."""
    if not jnp.issubdtype(number.dtype, jnp.integer):
        return number
    return jax_internals.with_methods(number, _Whole)


def _is_whole(operand: Any) -> bool:
    if isinstance(operand, _Whole):
        return vectorized.is_vectorized(operand)
    return isinstance(operand, numbers.Integral)


def _applied(name: str, *operands: Any) -> Any:
    if name == "pow" and (vectorized.on_grid(operands[1]) < 0).any():
        return vectorized.computed_once(_power_in_floats, *operands)
    if not vectorized.holds(functools.partial(_fits, name), *operands):
        raise OverflowError(
            f"{jnp.result_type(int)} cannot hold a result of {name}. To keep the axis vectorized, "
            "compute in floats, as in 2.0**k."
        )
    return vectorized.computed_once(_in_integers, name, *operands)


def _power_in_floats(base: Any, exponent: Any) -> Any:
    return jnp.power(1.0 * base, exponent)


def _in_integers(name: str, *operands: Any) -> Any:
    return as_in_python(_OPERATIONS[name](*operands))


def _fits(name: str, *operands: np.ndarray) -> np.ndarray:
    operation = _shifted if name == "lshift" else getattr(operator, name)
    with np.errstate(all="ignore"):
        result = operation(*(np.asarray(operand, float) for operand in operands))
    limits = np.iinfo(jnp.result_type(int))
    return (limits.min <= result) & (result < limits.max + 1.0)


def _shifted(value: np.ndarray, bits: np.ndarray) -> np.ndarray:
    return np.where(bits < 0, np.nan, value * 2**bits)


def _method(name: str, is_reflected: bool = False) -> Callable:
    def method(self: Any, *others: Any) -> Any:
        operands = (*others, self) if is_reflected else (self, *others)
        if all(map(_is_whole, operands)):
            return _applied(name, *operands)
        inherited = f"__r{name}__" if is_reflected else f"__{name}__"
        return getattr(super(_Whole, self), inherited)(*others)

    return method


def _both_ways(name: str) -> tuple[Callable, Callable]:
    return _method(name), _method(name, is_reflected=True)


class _Whole:
    __slots__ = ()
    __neg__ = _method("neg")
    __abs__ = _method("abs")
    __add__, __radd__ = _both_ways("add")
    __sub__, __rsub__ = _both_ways("sub")
    __mul__, __rmul__ = _both_ways("mul")
    __floordiv__, __rfloordiv__ = _both_ways("floordiv")
    __mod__, __rmod__ = _both_ways("mod")
    __pow__, __rpow__ = _both_ways("pow")
    __lshift__, __rlshift__ = _both_ways("lshift")
