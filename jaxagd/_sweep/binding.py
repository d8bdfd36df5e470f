"""The first stage of a study: tracing each experiment, as soon as it has been built."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxagd._core import devices, tree
from jaxagd._core.tracing import lifting
from jaxagd._methods.base import Method
from jaxagd._run import bind, divergence
from jaxagd._run.kernel import Kernel
from jaxagd._run.record import Observer, Record, count_records, recorded_steps
from jaxagd._sweep import totals
from jaxagd._sweep.bound import Bound, Experiments
from jaxagd._sweep.experiment import Experiment
from jaxagd._sweep.options import Options, refuse_if_traced
from jaxagd._sweep.problems import Problems, Stack
from jaxagd.noise import Noise
from jaxagd.problems._problem import Problem

_NARROWEST = np.dtype(np.float32)


def bind_all(
    labels: list[str],
    experiments: Iterable[Experiment | None],
    observe: Observer | Callable,
    record: Any,
    options: Options,
) -> Experiments:
    """`experiments` must build each when it is asked for, since the next may change what it reads.

    One that is None is left out.
    """
    totals.check_memory(len(labels) * options.runs, 2, _NARROWEST)
    binder, traced, stacks = _Binder(observe, options), {}, {}
    for index, (label, experiment) in enumerate(zip(labels, experiments, strict=True)):
        if experiment is not None:
            where = f" That is in the experiment {label}." if len(labels) > 1 else ""
            with _adding_to_errors(where):
                problems = binder.problems_of(experiment.problem)
                traced[index] = where, binder.traced(experiment, problems)
                stacks[index] = problems.stacks
    if not traced:
        raise ValueError("setup returned None for every combination. Return a jaxagd.Experiment.")
    record_of = _records(record, binder.horizons, len(labels) * options.runs)
    bound = {
        index: [
            Bound(index, where, kernel, observer, stack, record_of(kernel))
            for kernel, observer, stack in parts
        ]
        for index, (where, parts) in traced.items()
    }
    return Experiments(labels, bound, stacks)


@contextlib.contextmanager
def _adding_to_errors(sentence: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (error.args[0] + sentence,)
        raise


def _records(record: Any, horizons: set[int], runs: int) -> Callable[[Kernel], Record]:
    """Each experiment records the steps within its horizon."""
    longest = max(horizons)
    totals.check_memory(runs, 2 * max(count_records(record, longest), len(horizons)), _NARROWEST)
    listed = recorded_steps(record, longest)

    @functools.cache
    def record_of(steps: int, noise_is_unknown: bool) -> Record:
        if isinstance(record, str):
            return Record.of(recorded_steps(record, steps), noise_is_unknown)
        return Record.of(np.append(listed[listed < steps], steps), noise_is_unknown)

    return lambda kernel: record_of(int(kernel.horizon), divergence.is_noise_unknown(kernel))


class _Binder:
    """It traces the user's functions for each experiment, and shares all that holds none."""

    def __init__(self, observe: Observer | Callable, options: Options) -> None:
        self.horizons: set[int] = set()
        self._observe, self._options = observe, options
        self._problems: dict[Hashable, tuple[Problems, Any]] = {}
        self._stacks: dict[Hashable, Stack] = {}
        self._noisy: dict[Hashable, tuple] = {}
        self._states: dict[Hashable, Any] = {}
        self._digest = tree.Digests()

    def problems_of(self, given: Any) -> Problems:
        if isinstance(given, Problems):
            return given
        key: Hashable = id(given)
        leaves, structure = jax.tree.flatten(given)
        if isinstance(given, Problem):  # `setup` may have assigned to its attributes.
            key = key, structure, *map(id, leaves)
        if key in self._problems:
            return self._problems[key][0]
        problems = Problems(given, self._options.key_words, self._options.runs, self._stacks)
        refuse_if_traced(problems.first)
        # A function with a state of its own would give the next experiment other problems.
        if not problems.differ or problems.are_from_a_state():
            self._problems[key] = problems, (given, leaves)  # Holding them keeps their ids.
        return problems

    def traced(
        self, experiment: Experiment, problems: Problems
    ) -> list[tuple[Kernel, Observer, Stack]]:
        self.horizons.add(experiment.steps)
        for problem in problems.with_differing_constants:
            bind.check_method("method", experiment.method, problem, experiment.steps)
            bind.is_exact(experiment.noise, problem)
        stacks = problems.stacks
        kernels = [self._kernel(experiment, stack.problem) for stack in stacks]
        pairs = zip(kernels, stacks, strict=True)
        if any(s.leaves and self._reads_data(experiment, k, s.problem) for k, s in pairs):
            stacks = problems.one_by_one
            kernels = [self._kernel(experiment, stack.problem) for stack in stacks]
        return list(zip(kernels, map(self._observer, kernels), stacks, strict=True))

    def _kernel(self, experiment: Experiment, problem: Problem) -> Kernel:
        noise = None if bind.is_exact(experiment.noise, problem) else experiment.noise
        problem, noise = self._with_noise(problem, noise)
        method = devices.off_any_mesh(experiment.method)
        kernel = bind.kernel_of(problem, method, noise, experiment.steps)
        refuse_if_traced(kernel.algorithm)
        return kernel

    def _with_noise(self, problem: Problem, noise: Noise | None) -> tuple[Problem, Noise | None]:
        refuse_if_traced(noise)
        if lifting.snapshots_in(noise):
            bound = bind.bound_noise(problem, devices.off_any_mesh(noise))
            refuse_if_traced(bound)
            return bound
        leaves, structure = jax.tree.flatten((problem, noise))
        count = len(leaves) - len(jax.tree.leaves(noise))
        key = structure, *map(id, leaves[:count]), *map(self._digest, leaves[count:])
        if key not in self._noisy:
            self._noisy[key] = bind.bound_noise(problem, devices.off_any_mesh(noise)), leaves
        return self._noisy[key][0]

    def _observer(self, kernel: Kernel) -> Observer:
        if isinstance(self._observe, Observer):
            return self._observe
        if (key := lifting.signature_without_numbers(kernel)) not in self._states:
            self._states[key] = kernel.state_shapes()
        return Observer.of_function(self._observe, kernel.problem, self._states[key])

    def _reads_data(self, experiment: Experiment, kernel: Kernel, given: Problem) -> bool:
        """Whether binding computes something from a problem's numbers, so runs cannot share it."""
        problem, found = self._with_noise(given, None)[0], []

        def prepare(problem: Any) -> None:
            noise = kernel.noise and experiment.noise
            parts: list = [noise and noise.prepared_for_problem(problem)]
            if isinstance(experiment.method, Method):
                parts.append(bind.bound_method(experiment.method, problem, parts[0]))
            found.append(tree.is_traced(parts))

        try:
            jax.eval_shape(prepare, problem)
        except jax.errors.JAXTypeError:
            return True
        has_derived_arrays = len(jax.tree.leaves(kernel.problem)) > len(jax.tree.leaves(problem))
        return found[0] or has_derived_arrays
