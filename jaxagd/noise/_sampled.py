"""Gradients from some of the rows of a data problem."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import checks, tree
from jaxagd._core.cost import count_rows
from jaxagd._core.node import static
from jaxagd._core.tracing.tally import rare_cond
from jaxagd._core.tree import PyTree, Scalar
from jaxagd.noise import _random
from jaxagd.noise._base import ExactGradient, Facts, Noise, Objective

SAMPLINGS = ("independent", "replacement", "reshuffle", "shuffle_once", "poisson")


def row_count(problem: Objective, batch_size: int | None = None) -> int:
    if (rows := count_rows(problem.args)) is None:
        raise ValueError(
            "Minibatches and rows= need a problem with rows of data. Use "
            "Problem(fun, x0, args=(X, y)), where fun is a mean over the rows."
        )
    if batch_size is not None and batch_size > rows:
        raise ValueError(f"batch_size is {batch_size}, but the data has only {rows} rows.")
    return rows


def check_rows(problem: Objective, batch_size: int | None) -> int:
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


class Batches(NamedTuple):
    """How the rows of each gradient are chosen."""

    size: int
    sampling: str | None  # None draws each batch independently

    @classmethod
    def checked(cls, batch_size: int, sampling: str) -> "Batches":
        checks.choice("sampling", sampling, SAMPLINGS)
        size = checks.count("batch_size", batch_size)
        return cls(size, None if sampling == "independent" else sampling)

    @property
    def distinct(self) -> int | None:
        """The rows that the data must have, or None if they may repeat."""
        return None if self.sampling == "replacement" else self.size

    def draw(self, key: Array, problem: Objective) -> Any:
        """The rows. Poisson sampling gives a pair: more rows, and which of them count."""
        if self.sampling == "replacement":
            return _random.rows_with_replacement(key, row_count(problem), self.size)
        draw = _random.poisson_rows if self.sampling == "poisson" else _random.distinct_rows
        return draw(key, row_count(problem, self.size), self.size)

    def in_call_order(self, sample: Any, key: Array, call: Array, problem: Objective) -> Any:
        if self.sampling not in ("reshuffle", "shuffle_once"):
            return sample
        rows = row_count(problem, self.size)
        return _random.rows_of_epochs(key, call, rows, self.size, self.sampling == "reshuffle")

    def mean(self, of_row: Callable[[Array], PyTree], sample: Any) -> PyTree:
        """Under Poisson sampling the sum is divided by the expected size, which leaves no bias."""
        if self.sampling != "poisson":
            return jax.tree.map(lambda leaf: leaf.mean(0), jax.vmap(of_row)(sample))

        def total(leaf: Array) -> Array:
            return jnp.where(sample[1], leaf.T, 0).T.sum(0) / self.size

        return jax.tree.map(total, jax.vmap(of_row)(sample[0]))

    def of_batch(
        self, of_args: Callable[[tuple], PyTree], problem: Objective, sample: Any
    ) -> PyTree:
        """A mean over the rows, such as the loss, on this batch."""
        if self.sampling != "poisson":
            return of_args(problem.rows(sample))
        return self.mean(lambda row: of_args(problem.rows(row[None])), sample)


class Minibatch(Noise):
    batch_size: int = static()
    sampling: str | None = static(default=None)

    @property
    def _batches(self) -> Batches:
        return Batches(self.batch_size, self.sampling)

    def draw(self, key: Array, problem: Objective) -> Any:
        return self._batches.draw(key, problem)

    def sample_in_call_order(self, sample: Any, key: Array, call: Array, problem: Objective) -> Any:
        return self._batches.in_call_order(sample, key, call, problem)

    def gradient(self, problem: Objective, x: PyTree, sample: Any, step: Array) -> PyTree:
        return self._batches.of_batch(functools.partial(problem.gradient, x), problem, sample)

    def loss_under_sample(self, problem: Objective, x: PyTree, sample: Any) -> Array | None:
        return self._batches.of_batch(functools.partial(problem.loss, x), problem, sample)

    def facts_for(self, problem: Objective, step: Scalar = 1) -> Facts:
        """A Poisson batch is padded, so it is charged its expected size."""
        passes = self._share(problem) if self.sampling == "poisson" else None
        return Facts(problem.smoothness, passes=passes)

    def _share(self, problem: Objective) -> float:
        return self.batch_size / row_count(problem, self.batch_size)

    def is_exact(self, problem: Objective) -> bool:
        return check_rows(problem, self._batches.distinct) == self._batches.distinct


class Anchor(NamedTuple):
    point: PyTree
    gradient: PyTree  # on all the rows
    count: Array  # type: ignore[assignment]


class VarianceReduced(Minibatch):
    """Its state is the anchor."""

    row_smoothness: Scalar | None = None  # the largest L of a single row, where it is known

    def prepared_for_problem(self, problem: Objective) -> Noise:
        return dataclasses.replace(self, row_smoothness=problem.largest_row_smoothness())

    def draw(self, key: Array, problem: Objective) -> Any:
        """The rows, and whether the anchor moves before this step."""
        coin = _random.uniform(_random.fold_in(key, 0), np.zeros(()))
        return super().draw(key, problem), jnp.abs(coin) < self._share(problem)

    def initial_noise_state(self, key: Array | None, problem: Objective) -> Anchor:
        return Anchor(problem.x0, problem.gradient(problem.x0), jnp.int32(1))

    def noise_state_before_step(
        self, problem: Objective, state: Anchor, sample: Any, answer: PyTree
    ) -> tuple[Anchor, ExactGradient]:
        def moved() -> Anchor:
            return Anchor(answer, problem.gradient(answer), state.count + 1)

        new = rare_cond(sample[1], moved, lambda: state)
        return new, ExactGradient(new.gradient, sample[1])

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

    def loss_under_sample(self, problem: Objective, x: PyTree, sample: Any) -> None:
        return None

    def facts_for(self, problem: Objective, step: Scalar = 1) -> Facts:
        """A batch is less smooth than the whole."""
        chance, smoothness = self._share(problem), None
        if self.row_smoothness is not None and problem.smoothness is not None:
            smoothness = problem.smoothness + (1 - chance) * self.row_smoothness / self.batch_size
        return Facts(smoothness, anchor_chance=chance)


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


def minibatch(batch_size: int, sampling: str = "independent") -> Noise:
    """The gradient on `batch_size` rows of the data.

    The objective must be a mean over rows. The first array in the problem's `args` sets the number
    of rows, and every array in `args` of that length is sampled with it.

    Args:
        batch_size: The rows in each gradient.
        sampling: "independent" draws distinct rows afresh for each gradient. "replacement" draws
            each row by itself, so a batch may repeat one. "reshuffle" goes through the rows in a
            new random order in each epoch, and "shuffle_once" keeps one order; a batch that
            reaches the end of an epoch goes on into the next. "poisson" takes each row with a
            chance of batch_size/rows, and divides their sum by `batch_size`.

    >>> problem = ja.problems.least_squares(jnp.eye(4), [1, 2, 3, 4])
    >>> ja.solve(problem, ja.gd(), noise=minibatch(2, "reshuffle")).status.name
    'MAX_STEPS'
    """
    size, name = Batches.checked(batch_size, sampling)
    return Minibatch(size, sampling=name)
