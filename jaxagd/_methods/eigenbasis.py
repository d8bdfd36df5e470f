"""A field of `adaptive`'s state that only version 0.2 used.

That version scaled a kernel's gradient in the eigenbasis of its leading axes, so its result
depended on how the kernel was stored. Checkpoint libraries restore a state into the layout that
`init` gives, so the field stays.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_LARGEST_SIDE = 256


class Basis(NamedTuple):
    covariance: Array
    vectors: Array

    @classmethod
    def of(cls, leaf: Array) -> "Basis | None":
        side = math.prod(leaf.shape[:-1])
        if not 1 < side <= _LARGEST_SIDE or any(jax.typeof(leaf).sharding.spec):
            return None
        return cls(jnp.zeros((side, side), leaf.dtype), jnp.eye(side, dtype=leaf.dtype))
