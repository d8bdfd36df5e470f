"""From one experiment to its kernel and observer, for each stack of its problems."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxagd._core import devices, tree
from jaxagd._core.tracing import lifting
from jaxagd._core.tracing.program import Program
from jaxagd._core.tree import PyTree
from jaxagd._methods.base import Method
from jaxagd._run import bind
from jaxagd._run.kernel import Kernel
from jaxagd._run.record import Observer
from jaxagd._run.stop import Stop
from jaxagd._sweep.experiment import Experiment
from jaxagd._sweep.options import Options, refuse_if_traced
from jaxagd._sweep.problems import Problems, Stack
from jaxagd.noise import Noise
from jaxagd.noise._random import key_type
from jaxagd.problems._problem import Problem


class Tracer:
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
        observers = list(map(self._observer, kernels))
        if experiment.stop is not None:
            kernels = [
                _with_stop(experiment, *each) for each in zip(kernels, observers, strict=True)
            ]
        return list(zip(kernels, observers, stacks, strict=True))

    def _kernel(self, experiment: Experiment, problem: Problem) -> Kernel:
        noise = None if bind.is_exact(experiment.noise, problem) else experiment.noise
        problem, noise = self._with_noise(problem, noise)
        method = devices.off_any_mesh(experiment.method)
        kernel = bind.kernel_of(problem, method, noise, experiment.steps)
        refuse_if_traced(kernel.algorithm)
        return kernel

    def _with_noise(self, problem: Problem, noise: Noise | None) -> tuple[Problem, Noise | None]:
        refuse_if_traced(noise)
        if lifting.snapshots_in(noise) or tree.is_traced(noise):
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
        problem = self._with_noise(given, None)[0]

        def prepare(problem: Any) -> list:
            noise = kernel.noise and experiment.noise
            parts: list = [noise and noise.prepared_for_problem(problem)]
            if isinstance(experiment.method, Method):
                parts.append(bind.bound_method(experiment.method, problem, parts[0]))
            return list(filter(tree.is_traced, jax.tree.leaves(parts)))

        try:
            is_read = Program.of(prepare, problem)[0].reads()
        except jax.errors.JAXTypeError:
            return True
        has_derived_arrays = len(jax.tree.leaves(kernel.problem)) > len(jax.tree.leaves(problem))
        return any(is_read) or has_derived_arrays


def _with_stop(experiment: Experiment, kernel: Kernel, observer: Observer) -> Kernel:
    assert experiment.stop is not None
    start = jax.eval_shape(Kernel.init, kernel, key_type())

    def read(state: PyTree) -> PyTree:
        return kernel.algorithm.answer(state), observer.observed(kernel, state)

    stop = Stop.of(experiment.stop, start.method, start.cost, experiment.steps, read)
    refuse_if_traced(stop)
    return dataclasses.replace(kernel, stop=stop)
