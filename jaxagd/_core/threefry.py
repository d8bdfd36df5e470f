"""The hash behind every random number."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxagd._core import tree
from jaxagd._core.tracing import jax_internals

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def threefry(
    key: Any, other_key: Any, first: Any, second: Any, add: Callable = operator.add
) -> tuple[Any, Any]:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011), on anything that acts as uint32 does."""
    schedule = (key, other_key, key ^ other_key ^ np.uint32(0x1BD11BDA))
    first, second = first + schedule[0], second + schedule[1]
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            first = add(first, second)
            second = first ^ ((second << rotation) | (second >> (32 - rotation)))
        first = first + schedule[group % 3]
        second = second + (schedule[(group + 1) % 3] + np.uint32(group))
    return first, second


@functools.cache
def threefry_primitive() -> Any:
    """As one operation, it takes no time to trace. JAX's own is a slow loop on a CPU."""
    return jax_internals.new_primitive("threefry", threefry, _result_types, _batched)


def _result_types(*operands: Any) -> list:
    return [functools.reduce(jax_internals.broadcast_type, operands)] * 2


def _batched(operands: Sequence, axes: Sequence) -> tuple:
    pairs = zip(operands, axes, strict=True)
    operands = [a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
    rank = max(a.ndim for a in operands)
    operands = [lax.expand_dims(a, range(a.ndim, rank)) for a in operands]
    return threefry_primitive().bind(*tree.varying(operands)), [0, 0]
