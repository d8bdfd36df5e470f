"""The problems of a sweep's runs, with its methods and noise models prepared for them."""

import contextlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxagd._core import checks, tree
from jaxagd._core.snapshot import Snapshot
from jaxagd._core.tree import PyTree
from jaxagd._methods.base import Method
from jaxagd._run import prepare
from jaxagd._sweep.entries import Entries
from jaxagd.noise import Noise
from jaxagd.noise._random import as_key, key_type
from jaxagd.problems._problem import Problem, stated_optimal_value, with_array_constants

Factory = Callable[[Array], Problem]


class Instances(NamedTuple):
    """Runs whose problems have one structure, so that they can share a compiled program."""

    runs: np.ndarray  # ascending
    problem: Problem  # of the first
    methods: Sequence[Method]
    noises: Sequence[Sequence[Noise | None]]  # as in `Entries`
    stated: Any  # the first's stated optimal value
    own: dict[int, np.ndarray]  # the leaves of (problem, stated) that differ, [run, ...]

    @classmethod
    def shared(cls, problem: Problem, entries: Entries, runs: np.ndarray) -> "Instances":
        stated, problem = stated_optimal_value(problem), with_array_constants(problem)
        noises = [[n and prepare.prepared(n, problem) for n in row] for row in entries.noises]
        problem = prepare.traced_for_noises(problem, [noise for row in noises for noise in row])
        methods = [prepare.prepared(method, problem) for method in entries.methods]
        return cls(runs, problem, methods, noises, stated, {})

    def leaves_of(self, runs: np.ndarray) -> dict[int, np.ndarray]:
        """What the problems of these runs have of their own."""
        count = len(jax.tree.leaves(self.problem)) if self.own else 0
        index = self.runs.searchsorted(runs)
        return {place: leaf[index] for place, leaf in self.own.items() if place < count}

    def optimal_value(self, index: int) -> float | None:
        own = {place: leaf[index] for place, leaf in self.own.items()}
        problem, stated = tree.with_leaves((self.problem, self.stated), own)
        return problem.optimal_value if stated is None else stated


def optimal_values(instances: Sequence[Instances]) -> np.ndarray | None:
    found = {run: part.optimal_value(i) for part in instances for i, run in enumerate(part.runs)}
    values = [found[run] for run in sorted(found)]
    return None if any(value is None for value in values) else np.array(values, float)


def drawn(factory: Factory, words: np.ndarray) -> Problem:
    problem = factory(as_key(words))
    return checks.instance("What problem(key) returns", problem, Problem, "jaxagd.Problem(fun, x0)")


def for_each_run(
    factory: Factory, words: np.ndarray, first: Problem, entries: Entries
) -> list[Instances]:
    """`words` are those of each run's key, and `first` is the problem of run 0."""
    runs = np.arange(len(words))
    start = Instances.shared(first, entries, runs)

    def built(problem: Problem) -> tuple[Problem, Any]:
        noises = [noise for row in start.noises for noise in row]
        cast = prepare.traced_for_noises(with_array_constants(problem), noises)
        return cast, stated_optimal_value(problem)

    reads_data = _preparation_reads_data(start.problem, entries)
    if not reads_data and (own := _in_one_call(lambda key: built(factory(key)), words, start)):
        return [start._replace(own=own)]
    classes: dict[Hashable, tuple[Instances, list[int], list[list]]] = {}
    for run in runs.tolist():
        problem = drawn(factory, words[run]) if run else first
        if tree.dtype(problem.x0) != tree.dtype(first.x0):
            raise ValueError(f"The problems of runs 0 and {run} have different dtypes.")
        parts = built(problem)
        if (key := run if reads_data else tree.signature(parts)) not in classes:
            classes[key] = (Instances.shared(problem, entries, runs) if run else start, [], [])
        _, members, rows = classes[key]
        leaves = list(map(np.asarray, jax.tree.leaves(parts)))
        if rows:  # Data that the runs share is held once.
            leaves = [
                a if np.array_equal(a, b) else b for a, b in zip(rows[0], leaves, strict=True)
            ]
        members.append(run)
        rows.append(leaves)
    return [
        part._replace(runs=np.array(members), own=_differing(rows))
        for part, members, rows in classes.values()
    ]


def _differing(rows: list[list]) -> dict[int, np.ndarray]:
    columns = enumerate(zip(*rows, strict=True))
    return {i: np.stack(leaves) for i, leaves in columns if any(a is not leaves[0] for a in leaves)}


def _preparation_reads_data(problem: Problem, entries: Entries) -> bool:
    """Whether a part computes something from a problem's numbers, so that runs cannot share it."""
    found = []

    def prepare_all(problem: Problem) -> None:
        rows = [[n and n.prepared_for_problem(problem) for n in row] for row in entries.noises]
        for method, row in zip(entries.methods, entries.rows, strict=True):
            method = method.prepared_for_problem(problem)
            adapted = [method.adapted_to_noise(noise, problem) for noise in rows[row]]
            found.append(checks.is_traced((adapted, rows[row])))

    with contextlib.suppress(jax.errors.JAXTypeError):
        jax.eval_shape(prepare_all, problem)
        return any(found)
    return True


def _in_one_call(build: Callable, words: np.ndarray, start: Instances) -> dict | None:
    """Building each problem in Python takes milliseconds, so trace the factory where that is right.

    It is right if it gives run 0 the problem that calling the factory gave.
    """
    expected, shared = (start.problem, start.stated), {}

    def own_leaves(key: Array) -> dict:
        if tree.signature(parts := build(key)) != tree.signature(expected):
            return {}
        leaves = dict(enumerate(jax.tree.leaves(parts)))
        shared.update({place: a for place, a in leaves.items() if not checks.is_traced(a)})
        return {place: leaf for place, leaf in leaves.items() if place not in shared}

    try:
        traced = Snapshot.live(own_leaves).taken(key_type())
    except (TypeError, ValueError):  # It needs a real key, as NumPy code does.
        return None
    if not traced.output_shapes():
        return None
    own, leaves = jax.device_get(_mapped(traced, words)), jax.tree.leaves(expected)
    is_right = all(np.array_equal(leaf, leaves[place]) for place, leaf in shared.items())
    for place, stack in own.items():
        is_right &= np.allclose(stack[0], leaves[place], 0, 1e-5 * np.abs(stack[0]).max(initial=0))
    # Under a trace, bad input becomes NaN. Built in Python, it gets its error.
    return own if is_right and not any(np.isnan(a).any() for a in own.values()) else None


@jax.jit
def _mapped(function: Snapshot, words: Array) -> PyTree:
    return jax.lax.map(lambda pair: function(as_key(pair)), words)
