"""What a checkpoint remembers of an experiment, to tell it from any other."""

import itertools
import json
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxagd._core import devices, tree
from jaxagd._core.tracing.lifting import programs_and_leaves
from jaxagd._core.tracing.program import Program
from jaxagd._core.tree import PyTree
from jaxagd._core.version import __version__
from jaxagd._run.kernel import Kernel
from jaxagd._run.keys import Source
from jaxagd._sweep.bound import Experiments
from jaxagd._sweep.problems import Stack
from jaxagd.noise._random import key_type
from jaxagd.problems._problem import Problem, functions_of, inputs_of

Identity = dict[str, Any]
HAS_STOP = "having a rule that stops it"
_MOST_LISTED = 16  # entries of an array. A larger one is known by its projections.
_PROJECTIONS, _ROW = 4, 4096


def hardware() -> str:
    """What decides how a result is rounded."""
    precision = jax.config.values["jax_default_matmul_precision"]
    return f"{jax.local_devices()[0].device_kind}, {precision}"


def name_of(content: Any) -> str:
    return _hash(json.dumps(content, sort_keys=True))


def _hash(text: str) -> str:
    return tree.digest(np.bytes_(text))[:32]


class Describer:
    def __init__(self, experiments: Experiments, key_words: np.ndarray) -> None:
        self._experiments, self._key_words = experiments, key_words
        self._digest = tree.Digests()
        self._fingerprints: dict[str, Any] = {}
        self._problems: dict[Hashable, np.ndarray] = {}

    def identity(self, index: int) -> Identity:
        bound = self._experiments.bound[index][0]
        kernel, observer, problem = bound.kernel, bound.observer, bound.kernel.problem
        given, derived = inputs_of(problem)
        parts = {
            "data": self._part(given, None, derived),
            "objective or geometry": self._part(functions_of(problem), _of(problem, _objective)),
            "noise": self._part(kernel.noise, kernel.noise and _of(kernel.source, _noise)),
            "methods": self._part(kernel.algorithm, _of(kernel, _method)),
            "observations": self._part(observer, None),
        }
        if kernel.stop is not None:
            parts["rule that stops it"] = self._part(kernel.stop, None)
        settings = {
            "seed": self._key_words.tolist(),
            "steps": bound.horizon,
            "record": tree.digest(bound.record.asked_steps),
            "dtype": tree.dtype(problem.x0).name,
            "observed names": {name: list(shape) for name, shape in observer.shapes().items()},
            "having a problem for each run": bound.stack.runs is not None,
        }
        if kernel.stop is not None:
            settings[HAS_STOP] = True
        if any(part["uses_jax_random"] for part in parts.values()):
            settings["jax_threefry_partitionable"] = jax.config.values["jax_threefry_partitionable"]
        place = "data on a device" if devices.is_off_host(problem.args) else "data on the host"
        return {
            "label": self._experiments.label_of(index),
            "settings": settings,
            "versions": f"{__version__} {jax.__version__} {optax.__version__}",
            "hardware": f"{hardware()}, {place}",
            "revision": kernel.revision,
            "constants": [float(problem.smoothness or 0), float(problem.strong_convexity)],
            "parts": parts,
        }

    def _part(self, part: PyTree, caller: Any, derived: PyTree = None) -> dict[str, Any]:
        """`caller` is a program that uses the part, and so shows the code of a user's subclass.

        `code` and `all_numbers` hold only with the same versions and hardware. The rest hold with
        any. `arrays` is what version 0.4 stored in place of `fingerprints`.
        """
        programs, leaves = programs_and_leaves(part)
        as_released = leaves + [
            a for each in programs for a in each.inner_constants(of_solvers=False)
        ]
        leaves += [array for each in programs for array in each.inner_constants()]
        scalars = [float(leaf) for leaf in leaves if not _is_array(leaf)]
        numbers = scalars + [n for each in programs for n in each.summary.numbers_outside_jit]
        summaries = [each.summary for each in [*programs, caller] if each]
        every = scalars + [n for each in summaries for n in each.numbers]
        all_numbers, order = np.unique(every, return_inverse=True)
        return {
            "code": _hash(repr([[each.structure for each in summaries], order.tolist()])),
            "all_numbers": all_numbers.tolist(),
            "numbers": sorted({n for n in numbers if np.isfinite(n)} - {0, 1, -1}),
            "arrays": _hash(repr([self._digest(a) for a in as_released if _is_array(a)])),
            "fingerprints": [self._fingerprint(leaf) for leaf in leaves if _is_array(leaf)],
            "derived": list(map(float, map(_checksum, jax.tree.leaves(derived)))),
            "derived_fingerprints": list(map(self._fingerprint, jax.tree.leaves(derived))),
            "has_callback": any(each.has_callback for each in summaries),
            "uses_jax_random": any(each.uses_jax_random for each in summaries),
        }

    def _fingerprint(self, array: Any) -> dict[str, Any]:
        """Arrays that differ only by rounding have the same `kind`, and `values` that are close."""
        if (digest := self._digest(array)) not in self._fingerprints:
            is_real = jnp.issubdtype(jnp.result_type(array), jnp.floating)
            self._fingerprints[digest] = _fingerprint(array) if is_real else {"kind": digest}
        return self._fingerprints[digest]

    def problems(self, index: int) -> np.ndarray:
        """A row for each run that has a problem of its own. See `_sums_of_problem`."""
        stacks = self._experiments.stacks[index]
        if (key := tuple(map(id, stacks))) not in self._problems:
            found = dict(itertools.chain(*map(_sums_of_stack, stacks)))
            self._problems[key] = np.array([found[run] for run in sorted(found)], float)
        return self._problems[key]


def _is_array(leaf: Any) -> bool:
    return np.ndim(leaf) > 0 or tree.is_key(leaf)


def _fingerprint(array: Any) -> dict[str, Any]:
    array = np.asarray(array)
    flat, kind, dtype = array.ravel(), str(array.shape), array.dtype.name
    if flat.size <= _MOST_LISTED:
        return {"kind": kind, "dtype": dtype, "values": flat.astype(float).tolist()}
    rng, projections, norm = np.random.RandomState(0), np.zeros(_PROJECTIONS), 0.0
    weights = rng.standard_normal((_ROW, _PROJECTIONS))
    for start in range(0, flat.size, _ROW):
        row = flat[start : start + _ROW].astype(float)
        if not (is_finite := np.isfinite(row)).all():
            kind = _hash(kind + tree.digest(np.where(is_finite, 0, row)))
            row = np.where(is_finite, row, 0)
        # These sums must not depend on the threads of BLAS, as a matrix product's would.
        sums = np.einsum("i,ij->j", row, weights[: len(row)])
        projections += sums * rng.standard_normal(_PROJECTIONS)
        norm = np.hypot(norm, np.sqrt(np.sum(row**2)))
    return {"kind": kind, "dtype": dtype, "values": projections.tolist(), "norm": float(norm)}


def _sums_of_stack(stack: Stack) -> Any:
    if stack.runs is None:
        return ()
    sums = [_sums_of_problem(problem) for problem, _ in stack.each()]
    return zip(stack.runs, itertools.cycle(sums))


def _sums_of_problem(problem: Problem) -> tuple[float, float, float]:
    """A hash of its code, a checksum with the numbers in that code, and one of all its arrays."""
    programs, leaves = programs_and_leaves((inputs_of(problem), functions_of(problem)))
    inner = [array for each in programs for array in each.inner_constants()]
    code = int(_hash(repr([each.structure for each in programs]))[:12], 16)
    numbers = [n for each in programs for n in each.summary.numbers_outside_jit]
    of_leaves = sum(map(_checksum, leaves))
    return code, of_leaves + sum(map(_checksum, numbers)), of_leaves + sum(map(_checksum, inner))


def _checksum(array: Any) -> float:
    return float(checksums(tree.without_key_type(array), 0))


def checksums(array: Any, rank: int) -> np.ndarray:
    """Sums of positive terms, which tell signs and positions apart. The first dimensions stay."""
    flat = np.asarray(array, float).reshape(*np.shape(array)[:rank], -1)
    flat = np.nan_to_num(flat, posinf=0, neginf=0)
    return np.sum((np.abs(flat) + flat / 2) * np.linspace(1, 2, flat.shape[-1]), -1)


@devices.cached_by_signature
def _of(part: PyTree, function: Callable) -> Program:
    return Program.of(function, part, key_type())[0]


def _objective(problem: Problem, _: jax.Array) -> PyTree:
    x = problem.x0
    return problem.value(x), problem.geometry.descend(x, x, 1.0)


def _noise(source: Source, key: jax.Array) -> PyTree:
    problem, noise = source.problem, source.noise
    assert noise is not None
    sample, state = source.draw(key, jnp.int32(1))[0], noise.initial_noise_state(key, problem)
    return noise.gradient_with_noise_state(problem, problem.x0, sample, jnp.int32(1), state)


def _method(kernel: Kernel, key: jax.Array) -> PyTree:
    first = jnp.int32(1)
    return kernel.step(kernel.init(key), first, kernel.source.draw(key, first), key)
