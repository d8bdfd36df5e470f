"""Clipped gradients with added noise, as in differentially private learning."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxagd._core import checks, tree
from jaxagd._core.node import static
from jaxagd._core.tree import PyTree, Scalar
from jaxagd.geometry._l2_ball import L2Ball
from jaxagd.noise import _random
from jaxagd.noise._additive import gaussian_variance
from jaxagd.noise._base import Facts, Noise, Objective
from jaxagd.noise._correlated import Filter, FilterState
from jaxagd.noise._sampled import SAMPLINGS, Batches, check_rows, row_count


class Private(Noise):
    noise_multiplier: Scalar
    clip_norm: Scalar
    batch_size: int | None = static()
    sampling: str | None = static(default=None)
    filter: Filter | None = None

    def _batches(self, problem: Objective) -> Batches:
        return Batches(self.batch_size or row_count(problem), self.sampling)

    def _std(self, problem: Objective) -> Scalar:
        return self.noise_multiplier * self.clip_norm / self._batches(problem).size

    def draw(self, key: Array, problem: Objective) -> tuple[Any, PyTree]:
        if self.batch_size is None:
            return jnp.arange(row_count(problem)), _random.normal(key, problem.x0)
        rows = self._batches(problem).draw(_random.fold_in(key, 0), problem)
        return rows, _random.normal(key, problem.x0)

    def sample_in_call_order(self, sample: Any, key: Array, call: Array, problem: Objective) -> Any:
        return self._batches(problem).in_call_order(sample[0], key, call, problem), sample[1]

    def initial_noise_state(self, key: Array, problem: Objective) -> FilterState | None:
        return None if self.filter is None else self.filter.at_rest(problem.x0)

    def gradient(self, problem: Objective, x: PyTree, sample: PyTree, step: Array) -> PyTree:
        def clipped(row: Array) -> PyTree:
            return L2Ball(self.clip_norm).prox(problem.gradient(x, problem.rows(row[None])), 0)

        rows, normal = sample
        return tree.add_scaled(
            self._batches(problem).mean(clipped, rows), self._std(problem), normal
        )

    def gradient_with_noise_state(
        self, problem: Objective, x: PyTree, sample: PyTree, step: Array, state: Any
    ) -> tuple[PyTree, Any]:
        if self.filter is not None:
            state = self.filter.fed(state, sample[1])
            sample = (sample[0], state.output)
        return self.gradient(problem, x, sample, step), state

    def loss_under_sample(self, problem: Objective, x: PyTree, sample: PyTree) -> Array:
        return self._batches(problem).of_batch(
            functools.partial(problem.loss, x), problem, sample[0]
        )

    def facts_for(self, problem: Objective, step: Scalar = 1) -> Facts:
        """Each probe would spend privacy, so a bound stands in for an estimate of the variance."""
        std, size = self._std(problem), self._batches(problem).size
        added = stated = gaussian_variance(std, problem)
        if added is None:  # The norm is a user's own, so measure typical noise in it.
            typical = _random.normal(_random.as_key(jnp.zeros(2, jnp.uint32)), problem.x0)
            typical = tree.add_scaled(tree.zeros_like(problem.x0), std, typical)
            added = problem.geometry.squared_dual_norm(typical)
        elif self.filter is not None:
            added = stated = added * self.filter.energy(step)
        share = size / row_count(problem)
        unseen = 1 - share if self._batches(problem).distinct else 1
        return Facts(
            problem.smoothness,
            variance=stated if self.batch_size is None else None,
            variance_bound=added + unseen * self.clip_norm**2 / size,
            allows_probes=False,
            passes=share,
        )

    def is_exact(self, problem: Objective) -> bool:
        check_rows(problem, self.batch_size and self._batches(problem).distinct)
        return False


def private(
    noise_multiplier: Scalar,
    *,
    clip_norm: Scalar = 1.0,
    batch_size: int | None = None,
    sampling: str = "independent",
    ma: ArrayLike | None = None,
) -> Noise:
    """Per-example clipping plus Gaussian noise, as in differentially private learning.

    Each row's gradient is clipped to `clip_norm`, noise of standard deviation
    noise_multiplier·clip_norm is added to their sum, and the sum is divided by the batch size.
    `variance` leaves out the bias that clipping brings. A run takes only the gradients that its
    method asks for, and none to measure the noise or the smoothness.

    This simulates the setting. It does no privacy accounting and gives no privacy guarantee.

    Args:
        noise_multiplier: The noise, in units of `clip_norm`.
        clip_norm: The longest that one row's gradient may be.
        batch_size: The rows in each gradient. None takes them all.
        sampling: As in `minibatch`. Privacy accountants usually assume "poisson".
        ma: Correlates the added noise over the steps, as in `correlated`. That changes the
            sensitivity, which you must allow for in `noise_multiplier`.
    """
    size = name = None
    if batch_size is not None:
        size, name = Batches.checked(batch_size, sampling)
    elif checks.choice("sampling", sampling, SAMPLINGS) != "independent":
        raise ValueError(f"sampling={sampling!r} needs a batch_size.")
    return Private(
        checks.non_negative("noise_multiplier", noise_multiplier),
        checks.positive("clip_norm", clip_norm),
        size,
        name,
        None if ma is None else Filter.of(ma, 0.0),
    )
