"""The problem that an experiment's runs share, or the problem of each run."""

import functools
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import checks, devices, machine, tree
from jaxagd._core.tracing import vectorized
from jaxagd._core.tracing.lifting import programs_and_leaves
from jaxagd._core.tracing.snapshot import Snapshot
from jaxagd._core.tracing.vectorized import PerExperiment
from jaxagd._core.tree import PyTree
from jaxagd._run.bind import check_problem
from jaxagd._run.keys import problem_words, run_words
from jaxagd.noise._random import as_key
from jaxagd.problems._problem import (
    Problem,
    stated_optimal_value,
    with_array_constants,
    with_optimal_value,
)

_COPIES = 2  # of the runs' problems, while they are stacked


class Stack(NamedTuple):
    """Runs whose problems have one structure."""

    runs: np.ndarray | None  # ascending. None if every run has this problem.
    problem: Problem  # of the first
    leaves: dict[int, np.ndarray]  # those of `_parts(problem)` that differ, [run, ...]
    # Those that follow the vectorized axes. They are zero in `problem` and in `leaves`.
    varying: Mapping[int, PerExperiment] = {}

    @property
    def per_run_indices(self) -> list[int]:
        """Of the `leaves` that belong to the problem itself."""
        count = len(jax.tree.leaves(_parts(self.problem)[0])) if self.leaves else 0
        return [at for at in self.leaves if at < count]

    def per_run_leaves(self, runs: np.ndarray) -> dict[int, np.ndarray]:
        """What the problems of these runs have of their own."""
        own = (at for at in self.per_run_indices if at not in self.varying)
        return {at: self.leaves[at][self._rows(runs)] for at in own}

    def per_pair_leaves(self, runs: np.ndarray, experiments: np.ndarray) -> dict[int, np.ndarray]:
        """What they have of their own in each of these experiments, [run, experiment, ...]."""
        own = (at for at in self.per_run_indices if at in self.varying)
        return {at: self.varying[at].at(experiments, self._rows(runs)[:, None]) for at in own}

    def _rows(self, runs: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.runs, runs)  # type: ignore[arg-type]

    def alone(self, experiment: int) -> "Stack":
        """That of one experiment, as if no axis were vectorized."""
        if not self.varying:
            return self
        found = {at: leaf.at(np.array([experiment]))[0] for at, leaf in self.varying.items()}
        leaves = {at: found.get(at, leaf) for at, leaf in self.leaves.items()}
        first = found | {at: leaf[0] for at, leaf in leaves.items()}
        problem, stated = tree.with_leaves(_parts(self.problem), first)
        return Stack(self.runs, with_optimal_value(problem, stated), leaves)

    def whole(self) -> tuple[Problem, Any]:
        """The problem and its stated optimal value, with all the values of each leaf."""
        return tree.with_leaves(_parts(self.problem), {**self.leaves, **self.varying})

    def each(self) -> Iterator[tuple[Problem, Any]]:
        """Each run's problem, and its stated optimal value."""
        first = _parts(self.problem)
        for index in range(len(self.runs) if self.leaves else 1):  # type: ignore[arg-type]
            yield tree.with_leaves(first, {at: leaf[index] for at, leaf in self.leaves.items()})


def _parts(problem: Problem) -> tuple[Problem, Any]:
    return with_array_constants(problem), stated_optimal_value(problem)


def _content(*values: PyTree) -> Hashable:
    return tree.signature(values), tree.digest(*map(_values, jax.tree.leaves(values)))


def _values(leaf: Any) -> np.ndarray:
    """Plain numbers, also for a key or a vectorized leaf."""
    return np.asarray(tree.without_key_type(vectorized.on_grid(leaf)))


def _are_equal(left: Any, right: Any) -> bool:
    return left is right or np.array_equal(_values(left), _values(right))


def _is_first_row(column: Any, expected: Any) -> bool:
    """Under a trace, bad input becomes NaN. Built in Python, it gets its error."""
    values, expected = _values(column), _values(expected)
    first = values.take(0, vectorized.rank())
    rounding = 1e-5 * abs(first).max(initial=0) if jnp.issubdtype(column.dtype, jnp.inexact) else 0
    return np.allclose(first, expected, 0, rounding) and not np.isnan(values).any()


def _stack_of(column: tuple) -> Any:
    return (jnp if tree.is_traced(column) or tree.is_key(column[0]) else np).stack(column)


def _numbers(problem: Problem) -> Hashable:
    programs, leaves = programs_and_leaves(problem)
    return tuple(program.numbers for program in programs), tree.digest(*map(_values, leaves))


class Problems:
    """Those of one experiment. `known` has the stacks of earlier ones, to share if equal."""

    def __init__(self, given: Any, key_words: np.ndarray, runs: int, known: dict) -> None:
        self._factory, self._key_words, self._runs, self._known = given, key_words, runs, known
        self.differ = callable(given) and not isinstance(given, Problem)
        if not self.differ or str(getattr(given, "__module__", "")).startswith("jaxagd."):
            check_problem(given)  # One of ours was not called.
        if self.differ:
            checks.signature("problem", given, "key")
            given = self._drawn(self._words(1)[0])
        self.first: Problem = given if self.differ else devices.off_any_mesh(given)
        self._built = [self.first]
        self._is_from_key: bool | None = None  # whether a trace has shown that, or the opposite

    def _words(self, runs: int) -> np.ndarray:
        return problem_words(run_words(self._key_words, np.arange(runs)))

    def _drawn(self, words: Any) -> Problem:
        problem, example = self._factory(as_key(words)), "jaxagd.Problem(fun, x0)"
        return checks.instance("What problem(key) returns", problem, Problem, example)

    @functools.cached_property
    def stacks(self) -> list[Stack]:
        if not self.differ:
            return [Stack(None, self.first, {})]
        if self._runs > 1 and (stack := self._in_one_call()):
            return [stack]
        classes: dict[Hashable, list[int]] = {}
        for run, problem in enumerate(self._all()):
            classes.setdefault(tree.signature(_parts(problem)), []).append(run)
        return list(map(self._stacked, classes.values()))

    @functools.cached_property
    def one_by_one(self) -> list[Stack]:
        return [self._stacked([run]) for run in range(len(self._all()))]

    def separated(self, stack: Stack) -> Stack:
        """With its vectorized leaves in `varying`. Experiments that share it still do."""
        if not tree.is_traced(stack):
            return stack
        if (key := ("separated", id(stack))) not in self._known:
            leaves, _ = vectorized.separated(stack.leaves)
            varying = vectorized.separated(stack.whole())[1]
            found = Stack(stack.runs, vectorized.separated(stack.problem)[0], leaves, varying)
            self._known[key] = found, stack  # Holding it keeps its id.
        return self._known[key][0]

    def are_from_a_state(self) -> bool:
        """Whether the function keeps a generator or a count, and so would not draw them again."""
        first, *others = self.stacks
        if self._is_from_key is not None:
            return not self._is_from_key and bool(others or first.leaves)
        try:
            again = self._drawn(self._words(1)[0])
        except (StopIteration, LookupError):  # It has run out.
            return True
        return _numbers(again) != _numbers(self.first)

    @functools.cached_property
    def with_differing_constants(self) -> list[Problem]:
        """The problems on which a method's or a noise model's checks could differ."""
        found = []
        for stack in self.stacks:
            flagged, _ = tree.with_leaves(_parts(stack.problem), dict.fromkeys(stack.leaves, "own"))
            constants = (flagged.geometry, flagged.strong_convexity, flagged.smoothness)
            differ = any(isinstance(leaf, str) for leaf in jax.tree.leaves(constants))
            found += [problem for problem, _ in stack.each()] if differ else [stack.problem]
        return found

    def _all(self) -> list[Problem]:
        for run, words in enumerate(self._words(self._runs)[1:], 1):
            if run == len(self._built):
                self._built.append(self._drawn(words))
            if tree.dtype(self._built[run].x0) != tree.dtype(self.first.x0):
                raise ValueError(f"The problems of runs 0 and {run} have different dtypes.")
            if run.bit_count() == 1:
                held = {id(a): a for each in self._built[: run + 1] for a in jax.tree.leaves(each)}
                added = tree.bytes_of(list(held.values())) - tree.bytes_of(self.first)
                self._check_memory(max(added, 0) / run)
        return self._built

    def _check_memory(self, each: float) -> None:
        what, fix = "A problem for each run", "Use fewer runs, or let them share their data."
        machine.check_memory(what, _COPIES * each * self._runs, fix)

    def _stacked(self, runs: list[int]) -> Stack:
        rows = (jax.tree.leaves(_parts(self._built[run])) for run in runs)
        leaves = {
            index: _stack_of(column)
            for index, column in enumerate(zip(*rows, strict=True))
            if not all(_are_equal(leaf, column[0]) for leaf in column)
        }
        stack = Stack(np.array(runs), self._built[runs[0]], leaves)
        return self._known.setdefault(_content(stack), stack)

    def _in_one_call(self) -> Stack | None:
        """Building each problem in Python takes milliseconds, so trace the function if that works.

        It works if it gives run 0 the problem that calling the function gave.
        """
        called = []

        def traced_leaves(words: Array) -> dict:
            called.append(problem := self._drawn(words))
            leaves = enumerate(jax.tree.leaves(problem))
            return {index: leaf for index, leaf in leaves if not vectorized.is_known(leaf)}

        words = self._words(self._runs)
        try:
            traced = Snapshot.live(traced_leaves).traced(words[0], lifts_numbers=True)
        except (TypeError, ValueError):  # It needs a real key, as NumPy code does.
            return None
        (template,), indices = called, traced.output_shapes()
        if not traced.traces[0].program.reads()[0]:
            # It may have a state, so this call must not be wasted. It was that of run 1.
            self._built.append(tree.with_leaves(template, traced(words[1])))
            self._is_from_key = False
            return None
        constant = tree.with_leaves(template, dict.fromkeys(indices, 0))
        if (key := _content(traced, constant, self.first)) not in self._known:
            self._check_memory(tree.bytes_of(indices))
            stack = self._checked_stack(template, jax.tree.map(_on_host, _mapped(traced, words)))
            if stack is None:
                return None
            self._known[key] = stack
        self._is_from_key = True
        return self._known[key]

    def _checked_stack(self, template: Problem, stacked: dict[int, np.ndarray]) -> Stack | None:
        """None unless its first problem is the one that was built in Python."""
        first = tree.with_leaves(template, {index: a[0] for index, a in stacked.items()})
        if tree.signature(_parts(first)) != tree.signature(_parts(self.first)):
            return None
        found = jax.tree.leaves(_parts(tree.with_leaves(template, stacked)))
        leaves = {}
        for index, expected in enumerate(jax.tree.leaves(_parts(self.first))):
            if np.ndim(found[index]) == np.ndim(expected):
                is_right = _are_equal(found[index], expected)
            else:
                leaves[index] = found[index]
                is_right = _is_first_row(found[index], expected)
            if not is_right:
                return None
        return Stack(np.arange(self._runs), self.first, leaves)


def _on_host(leaf: Array) -> Any:
    return leaf if tree.is_traced(leaf) or tree.is_key(leaf) else np.asarray(leaf)


@jax.jit
def _mapped(function: Snapshot, words: Array) -> PyTree:
    return jax.lax.map(function, words)
