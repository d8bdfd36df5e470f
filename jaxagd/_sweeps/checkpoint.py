"""A directory of finished chunks, from which an interrupted sweep resumes."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxagd._core import tree
from jaxagd._core.weights import FromFunction
from jaxagd._drivers.job import Piece, Work
from jaxagd._drivers.runner import Runner, prepare
from jaxagd._sweeps import files
from jaxagd._sweeps.tally import Tally
from jaxagd.noise._random import as_key, fold_in, uniform

FORMAT_VERSION = 1
_MANIFEST = "manifest.json"
_NOISE = "noisy gradients"
# These may change between a run and its resumption. The constants are compared to rounding.
_NOT_COMPARED = ("backend", "versions", "objective", "smoothness", "strong_convexity")


class Checkpoint:
    def __init__(self, directory: str | os.PathLike) -> None:
        self.directory = Path(directory)

    def resume(self, work: Work, settings: dict[str, Any], tally: Tally) -> None:
        """Fills `tally` with the saved runs, or starts a new checkpoint."""
        manifest = {
            "format_version": FORMAT_VERSION,
            "settings": {**settings, "record": _digest(work.record), "data": _data_digest(work)},
            "behaviour": _behaviour(work),
        }
        if not (self.directory / _MANIFEST).exists():
            self._start(manifest)
            return
        self._check(json.loads(json.dumps(manifest)))
        for path in sorted(self.directory.glob("chunk-*.npz")):
            try:
                arrays = files.read_npz(path)
                tally.add(Piece(*(arrays[name] for name in Piece._fields)))  # type: ignore[arg-type]
            except (ValueError, KeyError, IndexError):
                continue  # A damaged chunk is computed again.

    def add(self, piece: Piece) -> None:
        name = f"chunk-{piece.method}-{piece.levels[0]}-{piece.runs[0]}.npz"
        files.write_npz(self.directory / name, piece._asdict())

    def _start(self, manifest: dict[str, Any]) -> None:
        if self.directory.is_file() or (
            self.directory.exists()
            and any(path.suffix != files.TEMPORARY_SUFFIX for path in self.directory.iterdir())
        ):
            raise self._refusal("holds something that is not a jaxagd checkpoint")
        with files.atomic_write(self.directory / _MANIFEST) as file:
            file.write(json.dumps(manifest, indent=1).encode())

    def _check(self, manifest: dict[str, Any]) -> None:
        try:
            saved = json.loads((self.directory / _MANIFEST).read_bytes())
            newer = saved["format_version"] > FORMAT_VERSION
            differences = [] if newer else _differences(saved, manifest)
        except (ValueError, KeyError, TypeError):
            raise self._refusal(f"has a damaged {_MANIFEST}") from None
        if newer:
            raise self._refusal("is in a newer format; upgrade jaxagd to resume it")
        if differences:
            raise self._refusal(f"is from a sweep that differs in {', '.join(differences)}")

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.directory} {reason}. It was left as it is; "
            "choose another directory, or delete this one to start afresh."
        )


def _differences(saved: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    names = [
        name
        for name, value in wanted["settings"].items()
        if name not in _NOT_COMPARED and saved["settings"][name] != value
    ]
    if names:
        return names
    exact = 1e-10 if wanted["settings"]["dtype"] == "float64" else 1e-4

    def agrees(name: str, value: list) -> bool:
        # Noise is drawn in float32, whose rounding differs between machines and versions of JAX.
        rounding = 1e-4 if name == _NOISE else exact
        old = saved["behaviour"][name]
        return np.shape(old) == np.shape(value) and np.allclose(old, value, rounding, 0, True)

    return [name for name, value in wanted["behaviour"].items() if not agrees(name, value)]


def _digest(*arrays: Any) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        digest.update(str(np.shape(array)).encode() + np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()


def _data_digest(work: Work) -> str:
    return _digest(*jax.tree.leaves((work.problem.args, work.problem.geometry, work.noises)))


def _behaviour(work: Work) -> dict[str, list]:
    """Numbers that change with the code of users' functions, or with what those close over."""
    problem = work.problem
    runners = [prepare(problem, work.methods[0], noise, work.steps) for noise in work.noises]
    probes = [_probe(runner, work.key_words) for runner in runners]
    weights = jax.tree.leaves(work.methods, is_leaf=lambda node: isinstance(node, FromFunction))
    some_steps = np.unique(np.geomspace(1, work.steps, 20).round())
    return {
        "smoothness": [float(problem.smoothness or 0), float(problem.strong_convexity)],
        "start, objective or geometry": np.asarray(probes[0][0]).tolist(),
        _NOISE: [np.asarray(gradients).tolist() for _, gradients in probes],
        "weights": [
            float(w.fn(jnp.asarray(k)))
            for w in weights
            if isinstance(w, FromFunction)
            for k in some_steps
        ],
    }


@jax.jit
def _probe(runner: Runner, key_words: jax.Array) -> tuple[jax.Array, jax.Array]:
    problem, key = runner.problem, as_key(key_words)
    direction = jax.tree.map(tree.like, uniform(fold_in(key, 1), problem.x0), problem.x0)
    sample = runner.draw(key, jnp.int32(1))[0]

    def at(distance: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = problem.geometry.descend(problem.x0, direction, distance)
        gradient = runner.gradient(x, sample, jnp.int32(2))
        offset = tree.squared_norm(tree.sub(x, direction))
        slope = tree.squared_norm(problem.gradient(x))
        return jnp.stack([problem.value(x), slope, offset]), tree.squared_norm(gradient)

    return jax.vmap(at)(jnp.array([1e-3, 0.1, 10], tree.dtype(problem.x0)))
