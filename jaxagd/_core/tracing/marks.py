"""An operation that changes nothing, and records in a program what computing its operands cost."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array, lax

from jaxagd._core.tracing import jax_internals
from jaxagd._core.tree import PyTree

# Of each resource. Infinity stands for unknown, since NaN would not equal itself.
Amounts: TypeAlias = tuple[float, ...]
_NAME = "priced"


class Mark(NamedTuple):
    """It costs its price, times its copies, times the sum of its first operand."""

    price: Amounts = ()
    gradient_price: Amounts | None = None  # for a value of f, once it is differentiated
    copies: int = 1  # which vmap multiplies
    derivatives: int = 0  # that have been taken of a value of f
    is_tangent: bool = False  # whether it is for a product with the derivative of a marked call
    is_rare: bool = False  # whether it only says that its branch is seldom taken


def mark_of(eqn: Any) -> Mark | None:
    return eqn.params["mark"] if eqn.primitive.name == _NAME else None


def is_forward_mode(mark: Mark | None, following: Mark | None) -> bool:
    """Whether the marks of two equations in a row are those of one call and its derivative."""
    if mark is None or following is None or mark.is_tangent:
        return False
    return following.is_tangent and following.price == mark.price


def marked(value: PyTree, mark: Mark, times: Any = None) -> PyTree:
    leaves, structure = jax.tree.flatten(value)
    times = np.int32(1) if times is None else lax.stop_gradient(times)
    return jax.tree.unflatten(structure, _primitive().bind(times, *leaves, mark=mark))


def unknown(price: Amounts) -> Amounts:
    return tuple(math.inf if amount else 0 for amount in price)


@functools.cache
def _primitive() -> Any:
    return jax_internals.new_primitive(_NAME, _identity, _identity, _batched, _jvp, _transposed)


def _identity(times: Any, *values: Any, mark: Mark) -> tuple:
    return values


def _batched(arguments: Sequence, axes: Sequence, *, mark: Mark) -> tuple:
    if axes[0] is None:
        pairs = zip(arguments, axes, strict=True)
        size = next(array.shape[axis] for array, axis in pairs if axis is not None)
        mark = mark._replace(copies=size * mark.copies)
    return _primitive().bind(*arguments, mark=mark), axes[1:]


def _jvp(primals: Sequence, tangents: Sequence, *, mark: Mark) -> tuple:
    """Differentiating a value makes it a gradient. Each product with a Hessian costs one more."""
    if mark.gradient_price is not None:
        mark = mark._replace(price=mark.gradient_price, derivatives=mark.derivatives + 1)
    results = _primitive().bind(*primals, mark=mark)
    if mark.derivatives == 1:
        return results, list(tangents[1:])
    product = Mark(mark.price, copies=mark.copies, is_tangent=True)
    return results, _with_nonzero_marked(primals[0], tangents[1:], product)


def _transposed(cotangents: Sequence, times: Array, *operands: Any, mark: Mark) -> list:
    results = _with_nonzero_marked(times, cotangents, mark._replace(is_tangent=False))
    pairs = zip(results, operands, strict=True)
    return [None, *(each if jax_internals.is_being_transposed(at) else None for each, at in pairs)]


def _with_nonzero_marked(times: Array, tangents: Sequence, mark: Mark) -> list:
    nonzero = [each for each in tangents if not jax_internals.is_symbolic_zero(each)]
    results = iter(_primitive().bind(times, *nonzero, mark=mark) if nonzero else ())
    return [each if jax_internals.is_symbolic_zero(each) else next(results) for each in tangents]
