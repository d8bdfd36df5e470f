"""Users' functions, fixed as they are now, with the arrays that they capture made into arguments.

`jit` knows a function by its identity. It would run old data for a bound method whose object has
changed, and compile again for each new lambda. A snapshot is known by the program that it traces.
"""

import contextvars
import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxagd._core import tree
from jaxagd._core.node import Node, Opaque, static
from jaxagd._core.tracing.trace import NOT_POOLED, Trace, refusal, types_of
from jaxagd._core.tree import PyTree


class Request(NamedTuple):
    """A call of a snapshot, with shapes that it was not traced on."""

    traced_signature: Hashable  # by which the snapshot knows that it was the one called
    which: int
    examples: tuple


_requests: contextvars.ContextVar[list | None] = contextvars.ContextVar("requests", default=None)


class Snapshot(Opaque):
    """One or more functions of the same arguments, which share what they capture."""

    constants: tuple
    untraced: tuple[Callable | None, ...] = static()  # None for a function that has a trace
    traces: tuple[Trace, ...] = static(default=())
    numbers: tuple[dict[int, Any], ...] = ()  # for each trace, those that are its arguments
    # The same, for those that `with_differing_numbers_lifted` has made arguments.
    differing: tuple[dict[int, Any], ...] | None = None

    @classmethod
    def live(cls, *functions: Callable) -> "Snapshot":
        """For functions that capture nothing, or whose arguments are not yet known."""
        return cls((), functions)

    def is_traced(self, which: int = 0) -> bool:
        return self.untraced[which] is None

    def beside(self, function: Callable) -> "Snapshot":
        return dataclasses.replace(self, untraced=(*self.untraced, function))

    def traced(self, *examples: PyTree, lifts_numbers: bool = False) -> "Snapshot":
        """The snapshot with its functions traced on arguments like these.

        With `lifts_numbers`, real numbers become arguments as captured arrays do. Functions that
        differ only in those then share a program.
        """
        pool, traces, numbers = list(self.constants), list(self.traces), list(self.numbers)
        for which, function in enumerate(self.untraced):
            if function is None:
                continue
            trace = Trace.of(function, examples, which).pooled(pool)
            lifted = []
            if lifts_numbers:
                lifted = trace.program.indices_of_floats_outside_jit()
                trace = dataclasses.replace(trace.without_numbers(lifted), code=None)
            traces.append(trace)
            numbers.append(trace.numbers_at(lifted))
        return Snapshot(tuple(pool), (None,) * len(self.untraced), tuple(traces), tuple(numbers))

    def traced_for(self, requests: Sequence[Request]) -> "Snapshot":
        """With a trace for each of the `calls_on_other_shapes` that was made of this snapshot.

        Two functions may agree on one shape and differ on another, so `jit` must see them all.
        """
        pool, traces, numbers = list(self.constants), list(self.traces), list(self.numbers)
        for signature, which, examples in requests:
            called = self._index_of(which, signature)
            if called is None or self._index_of(which, tree.signature(examples)) is not None:
                continue
            trace, indices = self.traces[called].reshaped(examples), []
            for index, constant in zip(trace.indices, trace.constants, strict=True):
                if index == NOT_POOLED:
                    index = len(pool)
                    pool.append(constant)
                indices.append(index)
            self._refuse_stale_constants(self.traces[called], trace)
            traces.append(dataclasses.replace(trace, indices=tuple(indices)))
            numbers.append({})
        return Snapshot(tuple(pool), self.untraced, tuple(traces), tuple(numbers))

    def _first(self, which: int) -> Trace:
        return next(trace for trace in self.traces if trace.which == which)

    def _index_of(self, which: int, signature: Hashable) -> int | None:
        traces = enumerate(self.traces)
        return next((i for i, t in traces if t.which == which and t.signature == signature), None)

    def function(self, which: int = 0) -> Callable:
        """A function as it was given."""
        function = self.untraced[which]
        return self._first(which).function if function is None else function

    def __reduce__(self) -> tuple:
        """A traced program cannot be pickled."""
        return Snapshot.live, tuple(map(self.function, range(len(self.untraced))))

    def output_shapes(self, which: int = 0) -> PyTree:
        return self._first(which).program.output

    def __call__(self, *arguments: PyTree, which: int = 0) -> PyTree:
        if not self.is_traced(which):
            return self.function(which)(*arguments)
        index = self._index_of(which, tree.signature(arguments))
        if index is None:
            return self._on_other_shapes(which, arguments)(self.constants, arguments, {})
        numbers = self.numbers[index] | (self.differing[index] if self.differing else {})
        return self.traces[index](self.constants, arguments, numbers)

    def _on_other_shapes(self, which: int, arguments: tuple) -> Trace:
        first, requests = self._first(which), _requests.get()
        if requests is not None:
            requests.append(Request(first.signature, which, types_of(arguments)))
            return first.reshaped(arguments)
        if None in first.numbers:
            raise refusal("Your function is called on new shapes", "Keep to one shape")
        trace = first.reshaped(arguments)
        self._refuse_stale_constants(first, trace)
        return trace

    def _refuse_stale_constants(self, first: Trace, reshaped: Trace) -> None:
        """An array that NumPy derives from a captured one cannot follow it through `jit`."""
        pairs = zip(reshaped.indices, reshaped.constants, strict=True)
        derived = {np.shape(constant) for index, constant in pairs if index == NOT_POOLED}
        for index, constant in zip(first.indices, first.constants, strict=True):
            is_replaced = index not in reshaped.indices and np.shape(constant) in derived
            now = self.constants[index]
            if is_replaced and tree.is_traced(now) and now is not constant:
                raise refusal(
                    "Your function does NumPy arithmetic on an array that it captures, the Problem "
                    "is an argument of jit",
                    "Use jax.numpy there",
                )


def calls_on_other_shapes(function: Callable, *arguments: PyTree) -> tuple[Request, ...]:
    """The calls that `function` makes of snapshots with shapes that they were not traced on."""
    requests: list[Request] = []
    token = _requests.set(requests)
    try:
        jax.eval_shape(lambda *a: function(*a), *arguments)
    finally:
        _requests.reset(token)
    unique = {(r.traced_signature, r.which, tree.signature(r.examples)): r for r in requests}
    return tuple(unique.values())


class HoldsFunctions:
    """For a node whose fields are snapshots of a user's functions."""

    def traced_on(self: Any, **examples: tuple) -> Any:
        """A copy in which each named field has been traced on the given arguments."""
        fields = {name: getattr(self, name) for name in examples}
        traced = {name: field.traced(*examples[name]) for name, field in fields.items() if field}
        return dataclasses.replace(self, **traced)

    def __setstate__(self, state: dict) -> None:
        for name, value in state.items():
            is_bare = callable(value) and not isinstance(value, Node)  # in a pickle of version 0.1
            vars(self)[name] = Snapshot.live(value) if is_bare else value


class StaticFunction:
    """A function of one number, for a static field. It is equal to any that computes the same."""

    def __init__(self, function: Callable) -> None:
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        self._function, self._snapshots = function, {}
        for kind in sorted({np.dtype(np.float32), jax.dtypes.canonicalize_dtype(float)}):
            self._snapshots[kind] = Snapshot.live(function).traced(np.ones((), kind))
        self._key = tuple((s.traces, tree.digest(*s.constants)) for s in self._snapshots.values())

    def __call__(self, number: jax.Array) -> Any:
        return self._snapshots.get(number.dtype, self._function)(number)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StaticFunction) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple:
        return StaticFunction, (self._function,)
