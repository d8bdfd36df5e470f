"""What an algorithm may ask about its problem, and what each answer costs."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import branch, checks, tree
from jaxagd._core.cost import Price, charged, charged_as_value, metered
from jaxagd._core.node import Node, static
from jaxagd._core.tracing.jax_internals import current_trace
from jaxagd._core.tracing.tally import charged_if, rare_cond
from jaxagd._core.tree import PyTree
from jaxagd._run import keys
from jaxagd.noise._base import ExactGradient, Facts, Noise, facts_of
from jaxagd.noise._sampled import row_count
from jaxagd.problems._problem import Problem, has_gradient, traced_for_calls


class Sample(Node):
    """One draw of the noise model. Only the oracle can use it."""

    draw: PyTree
    step: Array
    shapes: tuple = static()
    is_of_a_stack: bool = static(default=False)

    def _refuse(self, *_: Any, **__: Any) -> Any:
        self._check_is_single()
        raise TypeError(
            "A sample is not an array of rows. Pass it whole, as in oracle.gradient(x, sample), or "
            "choose rows yourself and pass rows=."
        )

    __array__ = __getitem__ = _refuse

    def _check_is_single(self) -> None:
        if tuple(map(jnp.shape, jax.tree.leaves(self))) != self.shapes:
            raise ValueError("This is a stack of samples. Take them one by one, in scan or vmap.")


class Inputs(NamedTuple):
    """All that an oracle is made of, as a pytree."""

    problem: Problem
    noise: Noise | None
    key: Any  # of the run
    horizon: Any
    step: Any = None  # None before the first
    samples: tuple = ()  # one for each draw of the step, and perhaps one for a probe
    memory: PyTree = None  # the noise's state


@dataclasses.dataclass
class Needs:
    """What tracing an algorithm has shown of it."""

    draws: int = 0
    drawn_ahead: int = 0  # those that come before any stack
    uses_noise: bool = False
    uses_key: bool = False
    chooses_rows: bool = False
    warnings: list[str] = dataclasses.field(default_factory=list)


class Oracle:
    """What the `init` and `step` of an `algorithm` ask. It counts what each answer costs.

    Gradients and values are those of the problem's `fun`, without the geometry's penalty. A call
    with a sample or with rows is pure, so it works inside your own `scan`, `vmap` and loops. A new
    draw must be made directly in `init` or `step`, or in a branch of `cond`.
    """

    def __init__(self, inputs: Inputs, draws: int = 1) -> None:
        self._draws = draws  # in each step, once they have been counted
        self._has_drawn_a_stack = False
        self._inputs, self._problem, self._noise = inputs, inputs.problem, inputs.noise
        self._memory, self._needs = inputs.memory, Needs()
        self._outermost_trace = current_trace()
        self._drawing_trace = self._outermost_trace  # or that of a branch of `cond`
        self._first: tuple | None = None  # the step's first point and gradient
        self._anchor: ExactGradient | None = None

    def gradient(self, x: PyTree, sample: Sample | None = None, *, rows: Any = None) -> PyTree:
        """The noise model's next gradient at x, or the exact one if there is no noise.

        One such call a step sees the same noise as any method.

        Args:
            x: A point like the problem's start.
            sample: From `sample()`. The gradient is then under that draw, such as that batch's.
            rows: The indices of some rows of the data. The gradient is then theirs, with no noise.
        """
        x = self._point(x)
        if rows is not None:
            gradient = self._on_rows(x, sample, rows, is_value=False)
        elif sample is not None:
            gradient = self._noisy(self._under(x, sample), sample, self._memory)[0]
        else:
            gradient = self._next_gradient(x, self._next_sample())
        if self._first is None and current_trace() == self._outermost_trace:
            self._first = (x, gradient)
        return gradient

    def value(self, x: PyTree, sample: Sample | None = None, *, rows: Any = None) -> Array:
        """The loss at x under a sample, such as that batch's own, or on some rows."""
        if rows is not None:
            return self._on_rows(self._point(x), sample, rows, is_value=True)
        if sample is None:
            raise TypeError(
                "oracle.value needs a sample or rows=. For all the data, use exact_value."
            )
        value = self._loss(self._under(self._point(x), sample), sample, Price())
        if value is None:
            raise ValueError(
                "This noise model does not say which loss goes with its sample. Use exact_value or "
                "rows=, or give a subclass of Noise a loss_under_sample."
            )
        return value

    def sample(self, n: int | None = None) -> Sample:
        """The noise model's next draw, to use more than once. With `n`, its next n draws, stacked.

        `jax.vmap(oracle.gradient)(points, oracle.sample(8))` gives eight workers noise of their
        own, and costs eight gradient calls.
        """
        if self._has_memory():
            raise ValueError(
                "This noise model has memory, so a sample of it cannot be used twice. Call "
                "oracle.gradient(x) with no sample, or use a model such as minibatch or gaussian."
            )
        if n is None:
            return self._next_sample()
        return self._next_stack(checks.count("The number of samples", n, most=keys.MOST_DRAWS))

    def exact_gradient(self, x: PyTree) -> PyTree:
        """The gradient on all the data, with no noise."""
        return charged(_exact(self._problem, self._point(x), False), Price(1, 1))

    def exact_value(self, x: PyTree) -> Array:
        """The loss on all the data, with no noise."""
        return charged_as_value(_exact(self._problem, self._point(x), True), Price(0, 1))

    def cond(
        self, flag: Any, then: Callable[[], PyTree], otherwise: Callable[[], PyTree]
    ) -> PyTree:
        """`then()` if the flag is set, and `otherwise()` if not. Make `then` the rare one.

        On a CPU, a batch of runs computes `then` about as often as its runs take it. Each run is
        charged for its own branch. Draws in the two branches share their random numbers.
        """
        if jnp.shape(flag):
            raise ValueError(f"oracle.cond needs a single flag, got shape {jnp.shape(flag)}.")
        flag, can_draw = jnp.asarray(flag, bool), self._can_draw()
        memory, trace, draws = self._memory, self._drawing_trace, [self._needs.draws]

        def as_branch(name: str, function: Callable, is_taken: Array) -> Callable:
            def run() -> tuple:
                self._memory, self._needs.draws = memory, draws[0]
                self._drawing_trace = current_trace() if can_draw else trace
                result = checks.signature(name, function)()
                draws.append(self._needs.draws)
                return result, self._memory if can_draw else None

            return functools.partial(charged_if, is_taken, run)

        branches = as_branch("then", then, flag), as_branch("otherwise", otherwise, ~flag)
        result, remembered = rare_cond(flag, *branches)
        self._memory = remembered if can_draw else memory
        self._needs.draws = max(draws)
        self._drawing_trace = trace
        return result

    @property
    def key(self) -> Array:
        """A random key for this run and step, apart from those of the noise."""
        self._needs.uses_key = True
        return keys.step_key(self._inputs.key, self.step)

    @property
    def step(self) -> Array:
        """The number of this step, from 1. It is 0 in `init`."""
        return jnp.int32(0) if self._inputs.step is None else self._inputs.step

    @property
    def steps(self) -> Array:
        """The planned number of steps. It is traced, so that horizons share a program."""
        if self._inputs.horizon is None:
            raise ValueError("This algorithm reads oracle.steps. Pass steps= to stepper.")
        return self._inputs.horizon

    @property
    def problem(self) -> Problem:
        """The problem. Its gradients and values are counted, but your own use of `args` is not."""
        return metered(self._problem, gradients=1)[0]

    # The rest serves the calls above, and the adapters of `Method` and of optax.

    @functools.cached_property
    def _facts(self) -> Facts:
        return facts_of(self._noise, self._problem, self._noise_step)

    @property
    def _noise_step(self) -> Array:
        return np.int32(1) if self._inputs.step is None else self._inputs.step  # type: ignore[return-value]

    def _has_memory(self) -> bool:
        return tree.size(self._memory) > 0

    def _can_draw(self) -> bool:
        return current_trace() == self._drawing_trace

    def _point(self, x: PyTree) -> PyTree:
        x0 = self._problem.x0
        if not checks.is_like(x, x0):
            raise ValueError(
                f"The oracle takes one point like x0, of shape {checks.shapes(x0)}, got "
                f"{checks.shapes(x)}. For several points, use jax.vmap."
            )
        return jax.tree.map(tree.like, x, x0)

    def _when(
        self, flag: Array, compute: Callable, otherwise: PyTree, how: Callable = branch.when
    ) -> PyTree:
        return how(flag, functools.partial(charged_if, flag, compute), otherwise)

    def _sample(self, index: int) -> Sample:
        problem, noise, key, _, step, samples, _ = self._inputs
        if step is None:
            draw = keys.Source(problem, noise, 1).draw_before_start(key, index)
        else:  # With too few, this trace only counts the draws.
            draw = samples[min(index, len(samples) - 1)]
        return self._wrapped(draw)

    def _wrapped(self, draw: PyTree) -> Sample:
        shapes = tuple(map(jnp.shape, jax.tree.leaves((draw, self._noise_step))))
        return Sample(draw, self._noise_step, shapes)

    def _next_sample(self) -> Sample:
        if self._noise is None:
            return self._wrapped(None)
        if self._has_drawn_a_stack:
            return self._wrapped(jax.tree.map(lambda a: a[0], self._next_stack(1).draw))
        index = self._reserved(1)
        self._needs.drawn_ahead = max(self._needs.drawn_ahead, index + 1)
        return self._sample(index)

    def _next_stack(self, count: int) -> Sample:
        """It is drawn inside the step, so that the program does not grow with the count."""
        problem, noise, key, _, step, *_ = self._inputs
        first = 0 if noise is None else self._reserved(count)
        draws = keys.Source(problem, noise, self._draws).draw_stack(key, step, first, count)
        self._has_drawn_a_stack = True
        stack = draws, jnp.broadcast_to(self._noise_step, count)
        shapes = tuple(leaf.shape[1:] for leaf in jax.tree.leaves(stack))
        return Sample(*stack, shapes, is_of_a_stack=True)

    def _reserved(self, count: int) -> int:
        """The index of the first of so many new draws."""
        if not self._can_draw():
            raise ValueError(
                "A new draw cannot be made inside scan, vmap, grad, jit or lax.cond, where every "
                "turn would get the same one. For n turns with noise of their own, take "
                "samples = oracle.sample(n) outside, as in jax.vmap(oracle.gradient)(points, "
                "samples). To branch, use oracle.cond."
            )
        self._needs.draws += count
        checks.count("The number of draws in a step", self._needs.draws, most=keys.MOST_DRAWS)
        return self._needs.draws - count

    def _under(self, x: PyTree, sample: Any) -> PyTree:
        """x, for a call with a user's sample. Each of a stack pays, even at one shared point."""
        if not isinstance(sample, Sample):
            raise TypeError(
                f"sample must come from oracle.sample(), got {sample!r:.60}. For rows that you "
                "choose, write rows=."
            )
        sample._check_is_single()
        return tree.where(sample.step > 0, x, tree.zeros_like(x)) if sample.is_of_a_stack else x

    def _noisy(self, x: PyTree, sample: Sample, memory: PyTree) -> tuple[PyTree, PyTree]:
        if self._noise is None:
            return self.exact_gradient(x), memory
        self._needs.uses_noise = True
        arguments = (self._problem, self._noise, x, sample.draw, sample.step, memory)
        return _asked("gradient_with_noise_state", Price(1), *arguments)

    def _next_gradient(self, x: PyTree, sample: Sample) -> PyTree:
        gradient, self._memory = self._noisy(x, sample, self._memory)
        return gradient

    def _probe(self, x: PyTree, sample: Sample, memory: PyTree, usual: PyTree = None) -> PyTree:
        """A gradient that only measures. `usual` is the model's ordinary one, if it is at hand."""
        arguments = (self._problem, self._noise, x, sample.draw, sample.step, memory)
        own = None if self._noise is None else _asked("gradient_for_probe", Price(1), *arguments)
        if own is None and usual is None:
            return self._noisy(x, sample, memory)[0]
        return usual if own is None else own

    def _loss(self, x: PyTree, sample: Sample, price: Price | None) -> Array | None:
        """None if the model has none. With no price, it is the one that comes with a gradient."""
        if self._noise is None:
            value = _exact(self._problem, x, True)
            return value if price is None else charged_as_value(value, price._replace(passes=1))
        self._needs.uses_noise = True
        return _asked("loss_under_sample", price, self._problem, self._noise, x, sample.draw)

    def _on_rows(self, x: PyTree, sample: Any, rows: Any, is_value: bool) -> PyTree:
        if sample is not None:
            raise TypeError("Give the oracle a sample or rows=, and not both.")
        count = row_count(self._problem)
        index = _checked_rows(rows, count)
        self._needs.chooses_rows = True
        problem = traced_for_calls(self._problem, _value_and_gradient_on_rows, index)
        result, is_stray = _of_rows(problem, x, index, is_value)
        if tree.is_traced(rows):
            result = charged(result, Price(stray_rows=1), is_stray.astype(jnp.int32))
        if is_value:
            return charged_as_value(result, Price(0, len(index) / count))
        return charged(result, Price(1, len(index) / count))

    def _start_noise(self) -> None:
        if self._noise is not None:
            key = keys.noise_state_key(self._inputs.key)
            self._memory = self._noise.initial_noise_state(key, self._problem_for_noise())

    def _show_noise(self, answer: PyTree) -> None:
        if self._noise is not None:
            self._memory, self._anchor = self._noise.noise_state_before_step(
                self._problem_for_noise(), self._memory, self._inputs.samples[0], answer
            )

    def _problem_for_noise(self) -> Problem:
        return metered(self._problem)[0]


@functools.partial(jax.jit, static_argnames="is_value")
def _exact(problem: Problem, x: PyTree, is_value: bool) -> PyTree:
    return problem.loss(x) if is_value else problem.gradient(x)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _asked(
    hook: str, price: Price | None, problem: Problem, noise: Noise, *arguments: Any
) -> PyTree:
    """A noise model's answer, charged the passes that it states or that it takes."""
    stated, is_value = noise.facts_for(problem).passes, hook == "loss_under_sample"
    counting, calls = metered(problem)
    result = getattr(noise, hook)(
        counting if price is not None and stated is None else problem, *arguments
    )
    if result is None or price is None:
        return result
    passes = stated if stated is not None else 0 if calls else math.nan
    return (charged_as_value if is_value else charged)(result, price._replace(passes=passes))


def _checked_rows(rows: Any, count: int) -> Any:
    if isinstance(rows, Sample):
        raise TypeError("rows= takes indices. Pass a sample as in oracle.gradient(x, sample).")
    rows = np.arange(count)[rows] if isinstance(rows, slice) else rows
    xp: Any = jnp if tree.is_traced(rows) else np
    index = xp.atleast_1d(xp.asarray(rows))
    if index.dtype.kind not in "iu" or index.ndim > 1 or not index.size:
        raise TypeError(
            f"rows must be one or more integer indices, got {index.dtype} of shape {index.shape}. "
            "For several batches, use jax.vmap."
        )
    wanted = f"in range for the problem's {count} rows"
    return checks.entries("rows", index, lambda i: (i >= -count) & (i < count), wanted)


def _value_and_gradient_on_rows(problem: Problem, index: Array) -> None:
    problem.loss(problem.x0, problem.rows(index))
    if has_gradient(problem):
        problem.gradient(problem.x0, problem.rows(index))


@functools.partial(jax.jit, static_argnames="is_value")
def _of_rows(problem: Problem, x: PyTree, index: Array, is_value: bool) -> tuple[PyTree, Array]:
    count = row_count(problem)
    index = jnp.where(index < 0, index.astype(int) + count, index)
    result = (problem.loss if is_value else problem.gradient)(x, problem.rows(index))
    return result, jnp.any((index < 0) | (index >= count))
