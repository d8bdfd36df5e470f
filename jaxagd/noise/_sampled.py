"""Gradients from some of the rows of a data problem."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxagd._core import checks, tree
from jaxagd._core.node import static
from jaxagd._core.tree import PyTree, Scalar
from jaxagd.noise import _random
from jaxagd.noise._additive import gaussian_variance
from jaxagd.noise._base import Noise, Objective


def _row_count(problem: Objective, batch_size: int | None) -> int:
    lengths = [len(leaf) for leaf in jax.tree.leaves(problem.args) if jnp.ndim(leaf)]
    if not lengths:
        raise ValueError(
            "minibatch and private noise need a problem with rows of data. Use "
            "Problem(fun, x0, args=(X, y)), where fun is a mean over the rows."
        )
    if batch_size is not None and batch_size > lengths[0]:
        raise ValueError(f"batch_size is {batch_size}, but the data has only {lengths[0]} rows.")
    return lengths[0]


def _take(problem: Objective, index: Array) -> tuple:
    rows = _row_count(problem, None)

    def take(leaf: Array) -> Array:
        return jnp.asarray(leaf)[index] if jnp.shape(leaf)[:1] == (rows,) else leaf

    return jax.tree.map(take, problem.args)


class Minibatch(Noise):
    batch_size: int = static()

    def draw(self, key: Array, problem: Objective) -> Array:
        return _random.distinct_rows(key, _row_count(problem, self.batch_size), self.batch_size)

    def gradient(self, problem: Objective, x: PyTree, sample: Array, step: Array) -> PyTree:
        return problem.gradient(x, _take(problem, sample))

    def is_exact(self, problem: Objective) -> bool:
        return _row_count(problem, self.batch_size) == self.batch_size


class Private(Noise):
    noise_multiplier: Scalar
    clip_norm: Scalar
    batch_size: int | None = static()

    def _std(self, problem: Objective) -> Scalar:
        rows = _row_count(problem, self.batch_size)
        return self.noise_multiplier * self.clip_norm / (self.batch_size or rows)

    def draw(self, key: Array, problem: Objective) -> tuple[Array, PyTree]:
        rows = _row_count(problem, self.batch_size)
        if self.batch_size is None:
            return jnp.arange(rows), _random.normal(key, problem.x0)
        index = _random.distinct_rows(_random.fold_in(key, 0), rows, self.batch_size)
        return index, _random.normal(key, problem.x0)

    def gradient(self, problem: Objective, x: PyTree, sample: PyTree, step: Array) -> PyTree:
        def clipped(row: Array) -> PyTree:
            gradient = problem.gradient(x, _take(problem, row[None]))
            length = jnp.sqrt(tree.squared_norm(gradient))
            return tree.scale(self.clip_norm / jnp.maximum(length, self.clip_norm), gradient)

        index, normal = sample
        mean = jax.tree.map(lambda leaf: leaf.mean(0), jax.vmap(clipped)(index))
        return tree.add_scaled(mean, self._std(problem), normal)

    def variance(self, problem: Objective, step: Scalar = 1) -> Scalar | None:
        if self.batch_size is not None:
            return None
        return gaussian_variance(self._std(problem), problem.geometry, problem.x0)


def minibatch(batch_size: int) -> Noise:
    """The gradient on `batch_size` distinct rows, drawn afresh at each step.

    The objective must be a mean over rows. The first array in the problem's `args` sets the number
    of rows, and every array in `args` of that length is sampled with it.

    >>> problem = ja.problems.least_squares(jnp.eye(4), [1, 2, 3, 4])
    >>> solution = ja.solve(problem, noise=minibatch(2))
    """
    return Minibatch(checks.count("batch_size", batch_size))


def private(
    noise_multiplier: Scalar, *, clip_norm: Scalar = 1.0, batch_size: int | None = None
) -> Noise:
    """Per-example clipping plus Gaussian noise, as in differentially private learning.

    Each row's gradient is clipped to `clip_norm`, noise of standard deviation
    noise_multiplier·clip_norm is added to their sum, and the sum is divided by the batch size
    (every row by default). `variance` leaves out the bias that clipping brings.

    This simulates the setting. It does no privacy accounting and gives no privacy guarantee.
    """
    return Private(
        checks.non_negative("noise_multiplier", noise_multiplier),
        checks.positive("clip_norm", clip_norm),
        None if batch_size is None else checks.count("batch_size", batch_size),
    )
