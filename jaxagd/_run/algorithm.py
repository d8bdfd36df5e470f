"""A user's algorithm: `init` and `step`, which ask an oracle."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxagd._core import checks, machine, tree
from jaxagd._core.devices import cached_by_signature
from jaxagd._core.node import Node, static
from jaxagd._core.tracing.bindings import picklable_fields, with_current_bindings
from jaxagd._core.tracing.lifting import original_leaves, traced_on_leaves
from jaxagd._core.tracing.snapshot import Snapshot
from jaxagd._core.tree import PyTree
from jaxagd._run.kernel import BoundAlgorithm, RunState
from jaxagd._run.keys import Source
from jaxagd._run.oracle import Inputs, Needs, Oracle
from jaxagd.noise import Noise
from jaxagd.noise._random import key_type
from jaxagd.problems._problem import Problem


class Algorithm(Node):
    """What `algorithm` returns."""

    init: Callable[[PyTree, Oracle], PyTree] = static()
    step: Callable[[PyTree, Oracle], PyTree] = static()
    answer: Callable[[PyTree], PyTree] | None = static(default=None)

    def __getstate__(self) -> dict:
        return picklable_fields(self)


def algorithm(
    init: Callable[[PyTree, Oracle], PyTree],
    step: Callable[[PyTree, Oracle], PyTree],
    *,
    answer: Callable[[PyTree], PyTree] | None = None,
) -> Algorithm:
    """Your own algorithm, which goes wherever a method does. It asks an `Oracle` for what it needs.

    Algorithms that differ only in the numbers that they capture share one compiled program.

    Args:
        init: `init(x0, oracle)` returns the first state, any pytree of arrays and numbers.
        step: `step(state, oracle)` returns the next, with the same structure and shapes.
        answer: `answer(state)` returns the current answer, like x0. By default it is `state.y`. An
            answer outside the problem's set ends the run as `DIVERGED`, so project it.

    The stochastic Polyak step, which needs a batch's value beside its gradient:

    >>> def step(x, oracle):
    ...     batch = oracle.sample()
    ...     gradient = oracle.gradient(x, batch)
    ...     return x - oracle.value(x, batch) / (gradient @ gradient + 1e-30) * gradient
    >>> polyak = algorithm(lambda x0, oracle: x0, step, answer=lambda x: x)
    >>> problem = ja.problems.least_squares(jnp.eye(4), [1, 2, 3, 4])
    >>> solution = ja.solve(problem, polyak, noise=ja.noise.minibatch(1), steps=200)
    >>> solution.x.round(4).tolist(), int(solution.gradient_calls), float(solution.passes)
    ([1.0, 2.0, 3.0, 4.0], 200, 100.0)
    """
    functions = (
        checks.signature("init", init, "x0", "oracle"),
        checks.signature("step", step, "state", "oracle"),
        None if answer is None else checks.signature("answer", answer, "state"),
    )
    return Algorithm(*with_current_bindings(*functions))


class Traced(BoundAlgorithm):
    """An `Algorithm`, with the numbers and arrays that its functions capture as leaves."""

    start: Snapshot
    move: Snapshot
    read: Snapshot
    draws: int = static()  # type: ignore[misc]
    drawn_ahead: int = static()  # type: ignore[misc]
    uses_key: bool = static()  # type: ignore[misc]
    uses_noise: bool = static()  # type: ignore[misc]
    has_own_noise: bool = static()  # type: ignore[misc]
    is_users_own: bool = static()  # type: ignore[misc]

    @classmethod
    def of(
        cls,
        given: Algorithm,
        problem: Problem,
        noise: Noise | None,
        horizon: Any,
        is_users_own: bool = True,
    ) -> "Traced":
        # JAX keeps the trace of a loop's body by its identity, so each helper needs a new one.
        given = Algorithm(*with_current_bindings(given.init, given.step, given.answer))
        inputs = Inputs(
            problem, noise, key_type(), horizon, memory=noise_state_shapes((problem, noise))
        )
        starting, stepping = _Asking(_started, given), _Asking(_stepped, given)
        start = traced_on_leaves(starting, inputs, problem.x0)
        state = start.output_shapes()[0]
        check_state_fits("The state that init returns", state)

        def traced_step(ahead: int) -> Snapshot:
            samples = sample_shapes(Source(problem, noise, stepping.draws, ahead))
            first_step = inputs._replace(step=np.int32(1), samples=samples)
            return traced_on_leaves(stepping, first_step, state)

        move = traced_step(ahead := 1)
        if stepping.needs.draws > 1:
            stepping.draws = stepping.needs.draws
            move = traced_step(ahead := max(stepping.needs.drawn_ahead, 1))
        for warning in dict.fromkeys(stepping.needs.warnings):
            warnings.warn(warning, stacklevel=2)
        read = Snapshot.live(functools.partial(_answer, given, _shapes(problem.x0)))
        uses_key = starting.needs.uses_key or stepping.needs.uses_key
        return cls(
            start=start,
            move=move,
            read=read.traced(state, lifts_numbers=True),
            draws=stepping.draws,
            drawn_ahead=ahead,
            uses_key=uses_key,
            uses_noise=starting.needs.uses_noise or stepping.needs.uses_noise,
            has_own_noise=uses_key or stepping.needs.chooses_rows or holds_key(state),
            is_users_own=is_users_own,
        )

    def init(self, x0: PyTree, oracle: Oracle) -> RunState:
        state, oracle._memory = self.start(_leaves(oracle), x0)
        return RunState(state)

    def step(self, state: RunState, oracle: Oracle) -> RunState:
        new, oracle._memory, oracle._first = self.move(_leaves(oracle), state.method)
        return RunState(new)

    def answer(self, state: Any) -> PyTree:
        return self.read(state)

    def __reduce__(self) -> tuple:
        """A traced program cannot be pickled, so `Stepper` binds the algorithm again."""
        return _as_given, (self.start.function().args[0].given,)  # type: ignore[attr-defined]


def check_state_fits(what: str, state: PyTree) -> None:
    """An accelerator refuses what it cannot hold. A host may swap, or kill the process."""
    if jax.default_backend() == "cpu" and jax.process_count() == 1:
        machine.check_memory(what, tree.bytes_of(state), "Keep less of the past, or fewer copies.")


def holds_key(state: PyTree) -> bool:
    """Typed, or as its raw words."""
    return any(
        tree.is_key(leaf) or (leaf.dtype == np.uint32 and leaf.shape in ((2,), (4,)))
        for leaf in jax.tree.leaves(state)
    )


def _as_given(given: Algorithm) -> Algorithm:
    return given


@dataclasses.dataclass(eq=False)
class _Asking:
    """Calls a function of the algorithm with an oracle, and keeps what it needed of that."""

    call: Callable
    given: Algorithm
    needs: Needs = dataclasses.field(default_factory=Needs)
    draws: int = 1

    def __call__(self, inputs: Inputs, first: PyTree) -> tuple:
        oracle = Oracle(inputs, self.draws)
        self.needs = oracle._needs
        return self.call(self.given, first, oracle)


def _leaves(oracle: Oracle) -> list:
    return original_leaves(oracle._inputs._replace(memory=oracle._memory))


def _started(given: Algorithm, x0: PyTree, oracle: Oracle) -> tuple:
    return checks.first_state(given.init(x0, oracle), tree.dtype(x0)), oracle._memory


def _stepped(given: Algorithm, state: PyTree, oracle: Oracle) -> tuple:
    # A step may write into a dict or a list that it was given.
    new = given.step(jax.tree.map(lambda leaf: leaf, state), oracle)
    return checks.next_state("step", new, state), oracle._memory, oracle._first


def _shapes(value: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), value)


def _answer(given: Algorithm, x0: PyTree, state: Any) -> PyTree:
    if given.answer is None and not hasattr(state, "y"):
        raise TypeError(
            "The state has no attribute y, so the answer is unknown. Pass answer= to "
            "jaxagd.algorithm, as in answer=lambda state: state[0]."
        )
    return checks.matches("answer", state.y if given.answer is None else given.answer(state), x0)


@cached_by_signature
def noise_state_shapes(parts: tuple[Problem, Any]) -> PyTree:
    problem, noise = parts
    return noise and jax.eval_shape(type(noise).initial_noise_state, noise, key_type(), problem)


@cached_by_signature
def sample_shapes(source: Source) -> tuple:
    return jax.eval_shape(Source.draw, source, key_type(), np.int32(1))
