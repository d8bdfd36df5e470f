"""The problem that an experiment's runs share, or the problem of each run."""

import functools
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxagd._core import checks, devices, machine, tree
from jaxagd._core.tracing.lifting import programs_and_leaves
from jaxagd._core.tracing.snapshot import Snapshot
from jaxagd._core.tree import PyTree
from jaxagd._run.bind import check_problem
from jaxagd._run.keys import problem_words, run_words
from jaxagd.noise._random import as_key
from jaxagd.problems._problem import (
    Problem,
    functions_of,
    stated_optimal_value,
    with_array_constants,
)

_COPIES = 2  # of the runs' problems, while they are stacked


class Stack(NamedTuple):
    """Runs whose problems have one structure."""

    runs: np.ndarray | None  # ascending. None if every run has this problem.
    problem: Problem  # of the first
    leaves: dict[int, np.ndarray]  # those of `_parts(problem)` that differ, [run, ...]

    def per_run_leaves(self, runs: np.ndarray) -> dict[int, np.ndarray]:
        """What the problems of these runs have of their own."""
        count = len(jax.tree.leaves(_parts(self.problem)[0])) if self.leaves else 0
        index = np.searchsorted(self.runs, runs) if count else None  # type: ignore[arg-type]
        return {at: leaf[index] for at, leaf in self.leaves.items() if at < count}

    def each(self) -> Iterator[tuple[Problem, Any]]:
        """Each run's problem, and its stated optimal value."""
        first = _parts(self.problem)
        for index in range(len(self.runs) if self.leaves else 1):  # type: ignore[arg-type]
            yield tree.with_leaves(first, {at: leaf[index] for at, leaf in self.leaves.items()})


def _parts(problem: Problem) -> tuple[Problem, Any]:
    return with_array_constants(problem), stated_optimal_value(problem)


def _content(*values: PyTree) -> Hashable:
    return tree.signature(values), tree.digest(*jax.tree.leaves(values))


def _numbers(problem: Problem) -> Hashable:
    programs, leaves = programs_and_leaves(problem)
    return tuple(program.numbers for program in programs), tree.digest(*leaves)


def optimal_value(stacks: list[Stack]) -> Any:
    """f*, for each run if their problems differ, or None if any is unknown."""
    if stacks[0].runs is None:
        return stacks[0].problem.optimal_value
    values = np.empty(sum(len(stack.runs) for stack in stacks if stack.runs is not None), object)
    for stack in stacks:
        values[stack.runs] = [p.optimal_value if at is None else at for p, at in stack.each()]
    return None if any(value is None for value in values) else values.astype(float)


def objective_key(stacks: list[Stack], digest: tree.Digests) -> Hashable:
    """Equal for problems that have the same optimum in each run, wherever they start."""
    keys: list[Any] = []
    for stack in stacks:
        problem, stated = tree.with_leaves(_parts(stack.problem), stack.leaves)
        programs, leaves = programs_and_leaves((problem.args, functions_of(problem), stated))
        code = [(program.structure, program.numbers) for program in programs]
        runs = None if stack.runs is None else stack.runs.tobytes()
        keys.append((runs, type(problem), type(problem.geometry), *code, *map(digest, leaves)))
    return tuple(keys)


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
            index: np.stack(column)
            for index, column in enumerate(zip(*rows, strict=True))
            if any(a is not column[0] and not np.array_equal(a, column[0]) for a in column)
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
            return {i: a for i, a in enumerate(jax.tree.leaves(problem)) if tree.is_traced(a)}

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
            stack = self._checked_stack(template, jax.device_get(_mapped(traced, words)))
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
                is_right = np.array_equal(found[index], expected)
            else:
                leaves[index] = column = found[index]
                is_right = np.allclose(column[0], expected, 0, 1e-5 * abs(column[0]).max(initial=0))
                # Under a trace, bad input becomes NaN. Built in Python, it gets its error.
                is_right = is_right and not np.isnan(column).any()
            if not is_right:
                return None
        return Stack(np.arange(self._runs), self.first, leaves)


@jax.jit
def _mapped(function: Snapshot, words: Array) -> PyTree:
    return jax.lax.map(function, words)
