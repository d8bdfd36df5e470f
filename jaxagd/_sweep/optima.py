"""The optimum from which each run's gap is measured."""

import functools
from typing import Any

import jax
import numpy as np

from jaxagd._core import tree
from jaxagd._core.tracing import jax_internals
from jaxagd._core.tracing.lifting import programs_and_leaves, snapshots_in
from jaxagd._core.tracing.vectorized import PerExperiment
from jaxagd._core.tree import PyTree
from jaxagd._sweep.bound import Experiments
from jaxagd._sweep.groups import grouped_by
from jaxagd._sweep.problems import Stack
from jaxagd.problems._problem import functions_of


class Optima:
    """Each is found once, when it is first needed."""

    def __init__(self, experiments: Experiments) -> None:
        self._grid, self._found = experiments.grid, dict[int, Any]()
        self._stacks = {i // experiments.per_call: own for i, own in experiments.stacks.items()}
        self._sharing = _by_objective(self._stacks)

    def find_those_that_vary(self) -> None:
        """A reference solver may trace a user's loss again, so the axes must still be traced."""
        with jax_internals.outside_transformations():
            for first, *_ in self._sharing:
                if any(stack.varying for stack in self._stacks[first]):
                    self._of_call(first)

    def _of_call(self, call: int) -> Any:
        if call not in self._found:
            self._found[call] = _optimal_values(self._stacks[call], self._grid)
        return self._found[call]

    def gaps(self, values: np.ndarray) -> tuple[np.ndarray, bool]:
        """For values [experiment, run, record], and whether every f* is known."""
        by_call = values.reshape(-1, *self._grid, *values.shape[1:])
        gaps, knows_all = np.full_like(by_call, np.nan), True
        for calls in self._sharing:
            stacks = self._stacks[calls[0]]
            if (optimum := self._of_call(calls[0])) is None:
                optimum, knows_all = self._lowest([by_call[call] for call in calls], stacks), False
            for call in calls:
                np.subtract(by_call[call], np.asarray(optimum, values.dtype)[..., None], gaps[call])
        return gaps.reshape(values.shape), knows_all

    def _lowest(self, values: list[np.ndarray], stacks: list[Stack]) -> np.ndarray:
        """The lowest value that was seen on each problem."""
        shape = (*_shape_of_objective(stacks, self._grid), 1 if stacks[0].runs is None else None, 1)
        shared = tuple(dim for dim, length in enumerate(shape) if length == 1)
        each = (np.fmin.reduce(array, shared, keepdims=True) for array in values)
        lowest = functools.reduce(np.fmin, each)[..., 0]
        return np.where(np.isfinite(lowest), lowest, 0)


def optimal_value(stacks: list[Stack]) -> Any:
    """f*, for each run if their problems differ, or None if any is unknown."""
    if stacks[0].runs is None:
        return stacks[0].problem.optimal_value
    values = np.empty(sum(len(stack.runs) for stack in stacks if stack.runs is not None), object)
    for stack in stacks:
        values[stack.runs] = [p.optimal_value if at is None else at for p, at in stack.each()]
    return None if any(value is None for value in values) else values.astype(float)


def _optimal_values(stacks: list[Stack], grid: tuple[int, ...]) -> Any:
    """The same for a grid of experiments. It broadcasts to [*grid, run]."""
    if len(stacks) == 1 and stacks[0].varying and (stated := stacks[0].whole()[1]) is not None:
        if not isinstance(stated, PerExperiment):
            return stated
        return stated.values if stated.values.ndim > len(grid) else stated.values[..., None]
    shape, found = _shape_of_objective(stacks, grid), []
    for cell in np.ndindex(shape):  # A built-in problem is solved for each of its settings.
        experiment = int(np.ravel_multi_index(cell, grid)) if grid else 0
        if (optimum := optimal_value([stack.alone(experiment) for stack in stacks])) is None:
            return None
        found.append(optimum)
    return np.reshape(found, (*shape, -1))


def _objective(stack: Stack) -> PyTree:
    """All that decides the optimum. The start does not."""
    problem, stated = stack.whole()
    return problem.args, functions_of(problem), stated


def _shape_of_objective(stacks: list[Stack], grid: tuple[int, ...]) -> tuple[int, ...]:
    """The grid, with a length of 1 along the axes that leave the objective alone."""
    leaves = jax.tree.leaves([_objective(stack) for stack in stacks if stack.varying])
    shapes = (a.values.shape[: len(grid)] for a in leaves if isinstance(a, PerExperiment))
    return np.broadcast_shapes((1,) * len(grid), *shapes)


def _by_objective(stacks: dict[int, list[Stack]]) -> list[list[int]]:
    """The calls of `setup` that share an optimum. It may build the same problem many times."""
    sharing = grouped_by(stacks, lambda call: tuple(map(id, stacks[call])))
    if len(sharing) == 1:  # The data need not be read.
        return sharing
    digest = tree.Digests()

    def key_of(stack: Stack) -> tuple:
        problem, objective = stack.problem, _objective(stack)
        programs, leaves = programs_and_leaves(objective)
        code = [(program.structure, program.numbers) for program in programs]
        # A built-in problem's functions are not traced. They hold its loss.
        built_in = [snapshot.untraced[0] for snapshot in snapshots_in(objective)]
        kinds = type(problem), type(problem.geometry), tree.signature(problem.x0)
        arrays = (digest(a.values if isinstance(a, PerExperiment) else a) for a in leaves)
        runs = None if stack.runs is None else stack.runs.tobytes()
        return runs, *kinds, *built_in, *code, *arrays

    alike = grouped_by(sharing, lambda calls: tuple(map(key_of, stacks[calls[0]])))
    return [sorted(call for calls in each for call in calls) for each in alike]
