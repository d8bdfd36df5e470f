"""The basis in which a matrix's gradients are uncorrelated, as in SOAP (arXiv 2409.11321)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

_LARGEST_SIDE = 256
_DECAY = 0.99


def _dot(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


class Basis(NamedTuple):
    """For the input side of a kernel: all its axes but the last."""

    covariance: Array
    vectors: Array

    @classmethod
    def of(cls, leaf: Array) -> "Basis | None":
        """None where it would be dear: for a long side, or a kernel that is split over devices."""
        side = math.prod(leaf.shape[:-1])
        if not 1 < side <= _LARGEST_SIDE or any(jax.typeof(leaf).sharding.spec):
            return None
        return cls(jnp.zeros((side, side), leaf.dtype), jnp.eye(side, dtype=leaf.dtype))

    def _rows(self, leaf: Array) -> Array:
        return leaf.reshape(len(self.vectors), -1)

    def into(self, leaf: Array) -> Array:
        return _dot(self.vectors.T, self._rows(leaf)).reshape(leaf.shape)

    def out_of(self, leaf: Array) -> Array:
        return _dot(self.vectors, self._rows(leaf)).reshape(leaf.shape)

    def observe(self, gradient: Array) -> "Basis":
        rows = self._rows(gradient)
        return self._replace(covariance=_DECAY * self.covariance + _dot(rows, rows.T))

    def refreshed(self, variances: Array) -> tuple["Basis", Array]:
        """One power iteration, and the variances of the entries in the new basis."""
        size = jnp.trace(self.covariance)
        image = _dot(self.covariance / jnp.where(size > 0, size, 1), self.vectors)
        # The shift holds still the directions that no gradient has reached.
        vectors = jnp.linalg.qr(image + jnp.finfo(image.dtype).eps * self.vectors)[0]
        carried = _dot(_dot(vectors.T, self.vectors) ** 2, self._rows(variances))
        return self._replace(vectors=vectors), carried.reshape(variances.shape)
