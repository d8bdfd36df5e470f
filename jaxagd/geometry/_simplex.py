"""The probability simplex with the Euclidean mirror map."""

import numpy as np
from jax import Array

from jaxagd._core import tree
from jaxagd._core.tree import PyTree, Scalar
from jaxagd.geometry import _least_squares
from jaxagd.geometry._base import ConvexSet
from jaxagd.geometry._pivot import lower_to_mass, positive_part, with_mass


class Simplex(ConvexSet):
    """The dual point is kept less its threshold, which would grow like k² and cancel."""

    def prox(self, x: PyTree, scale: Scalar) -> PyTree:
        return with_mass(positive_part(lower_to_mass(x, 1.0, guess=x)[0]), 1.0)

    def advance(self, dual: PyTree, gradient: PyTree, step: Scalar) -> PyTree:
        return lower_to_mass(tree.add_scaled(dual, -step, gradient), 1.0, guess=dual)[0]

    def to_primal(self, dual: PyTree) -> PyTree:
        return positive_part(dual)

    def support(self, direction: PyTree) -> Array:
        return tree.largest(direction)

    def max_divergence(self, x0: PyTree) -> Scalar:
        return 1.0

    def least_squares_minimiser(self, A: np.ndarray, b: np.ndarray) -> np.ndarray:
        return _least_squares.in_hull(A, b)


def simplex() -> ConvexSet:
    """The set x ≥ 0, Σx = 1.

    >>> ja.geometry.simplex().project([1, 1, 0]).tolist()
    [0.5, 0.5, 0.0]
    """
    return Simplex()
