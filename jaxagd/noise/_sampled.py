"""Gradients from some of the rows of a data problem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import checks, tree
from jaxagd._core.branch import when
from jaxagd._core.node import is_opaque, static
from jaxagd._core.tree import PyTree, Scalar
from jaxagd.noise import _random
from jaxagd.noise._additive import gaussian_variance
from jaxagd.noise._base import ExactGradient, Noise, Objective


def row_count(problem: Objective, batch_size: int | None = None) -> int:
    arrays = jax.tree.leaves(problem.args, is_leaf=is_opaque)
    lengths = [len(array) for array in arrays if getattr(array, "shape", ())]
    if not lengths:
        raise ValueError(
            "Noise that samples rows needs a problem with rows of data. Use "
            "Problem(fun, x0, args=(X, y)), where fun is a mean over the rows."
        )
    if batch_size is not None and batch_size > lengths[0]:
        raise ValueError(f"batch_size is {batch_size}, but the data has only {lengths[0]} rows.")
    return lengths[0]


def _check_rows(problem: Objective, batch_size: int | None) -> int:
    """An array that is as long as the data by chance would be sampled, and one row broadcasts."""
    rows = row_count(problem, batch_size)
    if rows > 1 and any(rows in leaf.shape for leaf in jax.tree.leaves(problem.x0)):
        try:
            index = np.zeros(rows + 1, np.int32)
            jax.eval_shape(lambda: problem.gradient(problem.x0, problem.rows(index)))
        except TypeError as error:
            raise ValueError(
                f"Every array in args with {rows} entries is sampled as data, and fun fails on "
                "that. Let fun capture those that are not data, or give them a leading axis of 1."
            ) from error
    return rows


class Minibatch(Noise):
    batch_size: int = static()

    def draw(self, key: Array, problem: Objective) -> Array:
        return _random.distinct_rows(key, row_count(problem, self.batch_size), self.batch_size)

    def gradient(self, problem: Objective, x: PyTree, sample: Array, step: Array) -> PyTree:
        return problem.gradient(x, problem.rows(sample))

    def data_share(self, problem: Objective) -> float:
        return self.batch_size / row_count(problem, self.batch_size)

    def is_exact(self, problem: Objective) -> bool:
        return _check_rows(problem, self.batch_size) == self.batch_size


class Private(Noise):
    noise_multiplier: Scalar
    clip_norm: Scalar
    batch_size: int | None = static()

    def _std(self, problem: Objective) -> Scalar:
        rows = row_count(problem, self.batch_size)
        return self.noise_multiplier * self.clip_norm / (self.batch_size or rows)

    def draw(self, key: Array, problem: Objective) -> tuple[Array, PyTree]:
        rows = row_count(problem, self.batch_size)
        if self.batch_size is None:
            return jnp.arange(rows), _random.normal(key, problem.x0)
        index = _random.distinct_rows(_random.fold_in(key, 0), rows, self.batch_size)
        return index, _random.normal(key, problem.x0)

    def gradient(self, problem: Objective, x: PyTree, sample: PyTree, step: Array) -> PyTree:
        def clipped(row: Array) -> PyTree:
            gradient = problem.gradient(x, problem.rows(row[None]))
            length = tree.root(tree.squared_norm(gradient))
            return tree.scale(self.clip_norm / jnp.maximum(length, self.clip_norm), gradient)

        index, normal = sample
        mean = jax.tree.map(lambda leaf: leaf.mean(0), jax.vmap(clipped)(index))
        return tree.add_scaled(mean, self._std(problem), normal)

    def data_share(self, problem: Objective) -> float:
        return self.batch_size / row_count(problem) if self.batch_size else 1.0

    def variance(self, problem: Objective, step: Scalar = 1) -> Scalar | None:
        if self.batch_size is not None:
            return None
        return gaussian_variance(self._std(problem), problem.geometry, problem.x0)

    def is_exact(self, problem: Objective) -> bool:
        _check_rows(problem, self.batch_size)
        return False


class Anchor(NamedTuple):
    point: PyTree
    gradient: PyTree  # on all the rows
    count: Array  # type: ignore[assignment]


class VarianceReduced(Minibatch):
    """Its state is the anchor."""

    row_smoothness: Scalar | None = None  # the largest L of a single row, where it is known

    def prepared_for_problem(self, problem: Objective) -> Noise:
        return VarianceReduced(self.batch_size, problem.largest_row_smoothness())

    def draw(self, key: Array, problem: Objective) -> Any:
        """The rows, and whether the anchor moves before this step."""
        coin = _random.uniform(_random.fold_in(key, 0), np.zeros(()))
        return super().draw(key, problem), jnp.abs(coin) < self.chance_of_exact_gradient(problem)

    def chance_of_exact_gradient(self, problem: Objective) -> float:
        return self.batch_size / row_count(problem)

    def initial_noise_state(self, key: Array | None, problem: Objective) -> Anchor:
        return Anchor(problem.x0, problem.gradient(problem.x0), jnp.int32(1))

    def noise_state_before_step(
        self, problem: Objective, state: Anchor, sample: Any, answer: PyTree
    ) -> tuple[Anchor, ExactGradient]:
        moves = sample[1]
        state = when(
            moves, lambda: Anchor(answer, problem.gradient(answer), state.count + 1), state
        )
        return state, ExactGradient(state.gradient, moves)

    def gradient_with_noise_state(
        self, problem: Objective, x: PyTree, sample: Any, step: Array, state: Anchor
    ) -> tuple[PyTree, Anchor]:
        rows = problem.rows(sample[0])
        change = tree.sub(problem.gradient(x, rows), problem.gradient(state.point, rows))
        return tree.add_scaled(state.gradient, 1, change), state

    def gradient(self, problem: Objective, x: PyTree, sample: Any, step: Array) -> PyTree:
        """With the anchor at the start."""
        state = self.initial_noise_state(None, problem)
        return self.gradient_with_noise_state(problem, x, sample, step, state)[0]

    def passes_beyond_gradients(self, state: Anchor) -> Array:
        return state.count

    def smoothness(self, problem: Objective) -> Scalar | None:
        """A batch is less smooth than the whole."""
        if self.row_smoothness is None or problem.smoothness is None:
            return None
        unsampled = 1 - self.chance_of_exact_gradient(problem)
        return problem.smoothness + unsampled * self.row_smoothness / self.batch_size

    def data_share(self, problem: Objective) -> float:
        return 2 * self.chance_of_exact_gradient(problem)


def variance_reduced(batch_size: int) -> Noise:
    """The loopless SVRG estimate: ∇f_batch(x) − ∇f_batch(w) + ∇f(w), for an anchor w.

    Before each step, with a chance of batch_size/rows, the anchor moves to the method's answer and
    takes a full gradient. The error vanishes as both near the optimum. Rows are sampled as in
    `minibatch`, and a step touches three batches of them on average.

    >>> X = jax.random.normal(jax.random.key(0), (200, 3))
    >>> problem = ja.problems.logistic(X, X[:, 0] > X[:, 1] ** 2, ridge=0.01)
    >>> ja.solve(problem, noise=variance_reduced(8), steps=3000, tol=1e-6).status.name
    'CONVERGED'
    """
    return VarianceReduced(checks.count("batch_size", batch_size))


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
