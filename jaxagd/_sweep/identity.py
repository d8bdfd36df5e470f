"""What a checkpoint remembers of a sweep, to tell it from any other.

Arrays are compared by hash. Code cannot be, so it is compared by its results at a few points and,
under the same library versions, by the numbers in its traced program.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxagd._core import tree
from jaxagd._core.fingerprint import digest, literals, nested_constants
from jaxagd._core.jaxprs import outline
from jaxagd._core.node import is_opaque
from jaxagd._core.tree import PyTree
from jaxagd._core.version import __version__
from jaxagd._core.weights import FromFunction
from jaxagd._methods.base import Method, Setting
from jaxagd._methods.gd import gd
from jaxagd._run.prepare import is_exact, traced_for_noises
from jaxagd._run.record import read
from jaxagd._run.runner import Runner
from jaxagd._sweep.provenance import describe
from jaxagd._sweep.work import Work
from jaxagd.noise._random import as_key, fold_in, uniform
from jaxagd.problems._problem import Problem, has_gradient, with_array_constants

CONSTANTS, NOISE, ERROR = "smoothness", "noisy gradients", "the size of the noise"
OBJECTIVE = "start, objective or geometry"
_DISTANCES = (1e-3, 0.1, 10)
_PROBED_STEPS = 3


def data_digest(work: Work) -> str:
    return _held_digest((work.problem.args, work.problem.geometry, work.entries.noises[0]))


def _held_digest(parts: PyTree) -> str:
    return digest(*(leaf for leaf in jax.tree.leaves(parts, is_opaque) if not is_opaque(leaf)))


def hardware() -> str:
    """What decides how a result is rounded."""
    return (
        f"{jax.local_devices()[0].device_kind}, {jax.config.values['jax_default_matmul_precision']}"
    )


def behaviour(work: Work) -> dict[str, list]:
    exact, measured = _probe_objective(work.instances[0].problem, work.metrics, work.key_words)
    constants = [float(work.problem.smoothness or 0), float(work.problem.strong_convexity)]
    return {
        CONSTANTS: constants,
        OBJECTIVE: np.asarray(exact).tolist(),
        "metrics": [np.asarray(values).tolist() for values in measured.values()],
        **_noise_behaviour(work, 0),
    }


def _noise_behaviour(work: Work, row: int) -> dict[str, list]:
    noisy = np.array([_probe_noise(runner, work.key_words) for runner in _runners(work, row)])
    return {NOISE: noisy[:, 0].tolist(), ERROR: noisy[:, 1:].tolist()}


def _runners(work: Work, row: int) -> list[Runner]:
    """The problem is traced for this row's models alone, so that other entries change nothing."""
    noises = work.instances[0].noises[row]
    problem = traced_for_noises(with_array_constants(work.problem), noises)
    return [Runner(problem, gd(), noise, np.int32(work.steps)) for noise in noises]


def captured(work: Work) -> dict[str, dict[str, str]]:
    """Hashes of what the user's functions hold or close over."""
    problem = with_array_constants(work.problem)

    def objective(problem: Problem) -> PyTree:
        x = problem.x0
        return problem.value(x), problem.geometry.descend(x, x, 1.0)

    def metrics(functions: dict, x: PyTree) -> PyTree:
        return [function(x) for function in functions.values()]

    return {
        "objective or geometry": _hashes(objective, problem),
        "noise": _noise_hashes(work, 0),
        "metrics": _hashes(metrics, work.metrics, problem.x0),
    }


def _noise_hashes(work: Work, row: int) -> dict[str, str]:
    def gradients(runners: list[Runner], key: Array) -> list:
        noisy = (runner for runner in runners if runner.noise or has_gradient(runner.problem))
        return [runner.gradient_before_start(key)(runner.problem.x0) for runner in noisy]

    return _hashes(gradients, _runners(work, row), as_key(work.key_words))


def of_methods(work: Work) -> list[dict[str, Any]]:
    entries = work.entries
    noises = {row: _of_own_noise(work, row) for row in set(entries.rows) - {0}}
    described = zip(entries.labels, entries.methods, entries.rows, strict=True)
    return [
        _of_method(label, method, row, work) | {"noise": noises.get(row)}
        for label, method, row in described
    ]


def _of_own_noise(work: Work, row: int) -> dict[str, Any]:
    return {
        "description": list(map(describe, work.entries.noises[row])),
        "arrays": _held_digest(work.entries.noises[row]),
        "captured": _noise_hashes(work, row),
        "behaviour": _noise_behaviour(work, row)[NOISE],
    }


def _of_method(label: str, method: Method, row: int, work: Work) -> dict[str, Any]:
    noises = (n for n in work.entries.noises[row] if not is_exact(n, work.problem))
    adapted = [method.adapted_to_noise(noise, work.problem) for noise in noises]
    # Preparing the method would move the numbers that it captures out of the traced program.
    cast = tree.cast_numbers(method, tree.dtype(work.problem.x0))
    runner = Runner(with_array_constants(work.problem), cast, None, np.int32(work.steps))
    return {
        "label": label,
        "description": describe(method),
        "revision": max(rule.revision_of_rule for rule in (method, *adapted)),
        "arrays": digest(*(leaf for leaf in jax.tree.leaves(method) if np.ndim(leaf))),
        "captured": _hashes(_probe_method.__wrapped__, runner, work.key_words),  # type: ignore[attr-defined]
        "behaviour": [*weights([method], work.steps), float(_probe_method(runner, work.key_words))],
    }


def checksums(work: Work) -> list[float]:
    """For each run with a problem of its own, a weighted sum of that problem's numbers."""
    sums = np.zeros(work.runs if work.has_problem_per_run else 0)
    for part in work.instances if work.has_problem_per_run else ():
        own = part.leaves_of(part.runs)
        for place, leaf in enumerate(jax.tree.leaves(part.problem)):
            rows = np.asarray(own.get(place, [leaf]), float)
            rows = np.nan_to_num(np.abs(rows), posinf=0).reshape(len(rows), np.size(leaf))
            sums[part.runs] += rows @ np.linspace(1, 2, np.size(leaf))
    return sums.tolist()


def weights(methods: Sequence[Method], steps: int) -> list[float]:
    found = jax.tree.leaves(methods, is_leaf=lambda node: isinstance(node, FromFunction))
    some_steps = np.unique(np.geomspace(1, steps, 20).round())
    functions = [node.fn for node in found if isinstance(node, FromFunction)]
    return [float(fn(jnp.asarray(k))) for fn in functions for k in some_steps]


def _hashes(function: Callable, *arguments: PyTree) -> dict[str, str]:
    traced = jax.make_jaxpr(lambda *a: function(*a))(*arguments)
    snapshots = [node for node in jax.tree.leaves(arguments, is_opaque) if is_opaque(node)]
    arrays = [*jax.tree.leaves(snapshots), *nested_constants(traced)]
    return {
        "arrays": digest(*map(np.bytes_, sorted(set(map(digest, arrays))))),
        "numbers": digest(literals(traced.jaxpr, nested=True)),
        "operations": outline(traced.jaxpr),
        "versions": f"{__version__} {jax.__version__}",
    }


def _points(problem: Problem, key_words: Array) -> tuple[PyTree, PyTree]:
    """Feasible points, stacked, and the direction in which they lie."""
    direction = uniform(fold_in(as_key(key_words), 1), problem.x0)
    direction = jax.tree.map(tree.like, direction, problem.x0)
    distances = jnp.array(_DISTANCES, tree.dtype(problem.x0))
    step = jax.vmap(problem.geometry.descend, (None, None, 0))
    return step(problem.x0, direction, distances), direction


def _exact(problem: Problem, x: PyTree) -> PyTree:
    return problem.gradient(x) if has_gradient(problem) else tree.zeros_like(x)


@jax.jit
def _probe_objective(problem: Problem, metrics: dict, key_words: Array) -> tuple[Array, dict]:
    points, direction = _points(problem, key_words)

    def at(x: PyTree) -> tuple[Array, dict]:
        value, measured = read(problem, metrics, x)
        slope, offset = map(tree.squared_norm, (_exact(problem, x), tree.sub(x, direction)))
        return jnp.stack([value, slope, offset]), measured

    return jax.vmap(at)(points)


@jax.jit
def _probe_noise(runner: Runner, key_words: Array) -> tuple[Array, Array, Array]:
    """‖noisy gradient‖², ‖error‖, and the distance between two draws."""
    samples = [runner.source.draw(as_key(key_words), jnp.int32(step))[0] for step in (1, 2)]
    state = runner.source.initial_state(as_key(key_words))

    def at(x: PyTree) -> tuple[Array, Array, Array]:
        gradient = again = _exact(runner.problem, x)
        if runner.noise is not None:
            gradient, again = (runner.gradient(x, s, jnp.int32(2), state)[0] for s in samples)
        error, spread = (
            jnp.sqrt(tree.squared_norm(tree.sub(gradient, other)))
            for other in (_exact(runner.problem, x), again)
        )
        return tree.squared_norm(gradient), error, spread

    return jax.vmap(at)(_points(runner.problem, key_words)[0])


@jax.jit
def _probe_method(runner: Runner, key_words: Array) -> Array:
    """How far a few steps move under a fixed gradient."""
    problem, x0 = runner.problem, runner.problem.x0
    method = runner.method_of_run(as_key(key_words))
    gradient, size = _points(problem, key_words)[1], jnp.asarray(0.1, tree.dtype(x0))
    setting = Setting(problem.geometry, size, problem.strong_convexity, size, None, runner.horizon)

    def step(_: Array, state: Any) -> Any:
        for phase in range(method.phases):
            x = method.query(state, setting, phase)
            state = method.update(state, x, gradient, setting, phase)
        return state

    end = jax.lax.fori_loop(0, _PROBED_STEPS, step, method.init(x0, setting))
    return tree.squared_norm(tree.sub(end.y, x0))
