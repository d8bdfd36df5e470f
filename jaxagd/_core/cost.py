"""What a run has cost. Each call is marked with its price, and the marks are added up.

What every step pays is known from the traced step alone, so only calls in a branch or an open
loop need a counter in the run's state.
"""

import copy
import dataclasses
import math
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import tree
from jaxagd._core.node import Node, is_opaque, static
from jaxagd._core.tracing.marks import Amounts, Mark, marked
from jaxagd._core.tracing.tally import Counter
from jaxagd._core.tree import PyTree

_MOST_ROWS = 2**30


class Price(NamedTuple):
    gradients: Any = 0
    passes: Any = 0
    stray_rows: Any = 0  # calls with a row that is out of range


def charged(value: PyTree, price: Price, times: Any = None) -> PyTree:
    """`value`, marked. Each product with its derivative costs the same again."""
    return _charged(value, price, None, times)


def charged_as_value(value: Array, price: Price, gradients: int = 1) -> Array:
    """For a value of f. Once differentiated, it counts as this many gradients."""
    return _charged(value, price, gradients, None)


def _charged(value: PyTree, price: Price, gradients: int | None, times: Any) -> PyTree:
    if tree.is_traced(price.passes):
        weight = price.passes * (1 if times is None else times)
        value = _charged(value, Price(passes=1), None if gradients is None else 0, weight)
        price = price._replace(passes=0)
    gradient_price = None if gradients is None else _amounts(price._replace(gradients=gradients))
    return marked(value, Mark(_amounts(price), gradient_price), times)


def _amounts(price: Price) -> Amounts:
    return tuple(math.inf if math.isnan(part) else float(part) for part in price)


def count_rows(args: PyTree) -> int | None:
    """The length of the first array."""
    arrays = jax.tree.leaves(args, is_leaf=is_opaque)
    return next((len(array) for array in arrays if getattr(array, "shape", ())), None)


def metered(problem: Any, gradients: int = 0) -> tuple[Any, list]:
    """A copy whose gradients and losses are charged their rows, and a list of those calls."""
    copied, calls = copy.copy(problem), list[float]()

    def passes_over(args: tuple | None) -> float:
        rows = args is not None and count_rows(args)
        calls.append(rows / (count_rows(problem.args) or rows) if rows else 1.0)
        return calls[-1]

    def gradient(x: PyTree, args: tuple | None = None) -> PyTree:
        result = problem.gradient(x) if args is None else problem.gradient(x, args)
        return charged(result, Price(gradients, passes_over(args)))

    def loss(x: PyTree, args: tuple | None = None) -> Array:
        result = problem.loss(x) if args is None else problem.loss(x, args)
        return charged_as_value(result, Price(0, passes_over(args)), gradients)

    copied.gradient, copied.loss = gradient, loss
    return copied, calls


def without_nan(cost: Array) -> Array:
    """With −1 for unknown, since `jax_debug_nans` lets no NaN out of a compiled program."""
    return jnp.where(jnp.isnan(cost), -1, cost)


def with_nan(result: Any) -> Any:
    """A result whose costs came from `without_nan`, with NaN for those that are unknown."""
    costs = {name: getattr(result, name) for name in ("gradient_calls", "passes")}
    with jax.debug_nans(False):
        restored = {
            name: jnp.where(cost < 0, jnp.nan, cost)
            for name, cost in costs.items()
            if jnp.issubdtype(cost.dtype, jnp.floating)
        }
    return dataclasses.replace(result, **restored)


class Cost(Node):
    counts: dict[Counter, Array]
    start: Amounts = static()
    per_step: Amounts = static()

    def plus(self, counts: dict[Counter, Array]) -> "Cost":
        added = {
            key: old + counts[key] if key in counts else old for key, old in self.counts.items()
        }
        return Cost(added, self.start, self.per_step)

    def after(self, steps: Any, kind: Any = float) -> Price:
        """Floats, in NumPy's float64 if no argument is a JAX array. NaN where it is unknown."""
        is_on_device = any(isinstance(a, jax.Array) for a in (steps, *self.counts.values()))
        xp: Any = jnp if is_on_device else np
        totals = [xp.zeros_like(steps, kind)] * len(Price._fields)
        for price, count in self._terms(steps):
            times = xp.asarray(count, kind)
            for index, part in enumerate(price):
                if part:
                    each = xp.nan if part == math.inf else part
                    with jax.debug_nans(False):
                        totals[index] = totals[index] + xp.where(count == 0, 0, each * times)
        return Price(*totals)

    @property
    def may_stray(self) -> bool:
        return any(Price(*price).stray_rows for price, _ in self.counts)

    def gradient_calls(self, steps: Array) -> Any:
        """An exact integer, or NaN."""
        terms = [(Price(*price).gradients, count) for price, count in self._terms(steps)]
        if any(each == math.inf for each, _ in terms):
            return jnp.full(jnp.shape(steps), jnp.nan)
        return sum((int(each) * count for each, count in terms if each), 0 * steps)

    def exact_passes(self, steps: Array) -> Array:
        """Rounded only once, so that 49 steps of 1/49 of a pass are at least 1 in any dtype."""
        terms = [(Price(*price).passes, count) for price, count in self._terms(steps)]
        if any(each == math.inf for each, _ in terms):
            return jnp.full(jnp.shape(steps), jnp.nan)
        shares = (Fraction(each).limit_denominator(_MOST_ROWS) for each, _ in terms)
        rows = min(math.lcm(*(share.denominator for share in shares)), _MOST_ROWS)
        read = sum(float(f"{each * rows:.13g}") * jnp.asarray(n, float) for each, n in terms)
        # Compilers would multiply by the reciprocal of a constant.
        return read / jnp.where(steps >= 0, float(rows), 1)

    def _terms(self, steps: Any) -> list[tuple[Amounts, Any]]:
        counted = ((price, count) for (price, _), count in self.counts.items())
        return [(self.start, 1), (self.per_step, steps), *counted]
