"""Keeping a chunk that is still running, so that one long run resumes."""

import contextlib
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxagd._core.fingerprint import digest
from jaxagd._core.tree import PyTree
from jaxagd._core.version import __version__
from jaxagd._results import files
from jaxagd._sweep.plan import Plan

SECONDS_BETWEEN_SAVES = 60.0


class ChunkFile:
    """The file of one chunk. It holds a method's private state, so only this release reads it."""

    def __init__(
        self, directory: Path, methods: Sequence[int], levels: Sequence[int], runs: np.ndarray
    ) -> None:
        self.path = directory / f"unfinished-{methods[0]}-{levels[0]}-{runs[0]}.npz"
        self._identity = f"{__version__} {digest(methods, levels, runs)}"
        self._saved_at = time.monotonic()

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at >= SECONDS_BETWEEN_SAVES

    def keep(self, lanes: PyTree, outcome: Sequence[np.ndarray], done: int) -> None:
        arrays = {f"array_{i}": a for i, a in enumerate(_arrays(lanes, outcome))}
        files.write_npz(self.path, {"identity": self._identity, "done": done, **arrays})
        self._saved_at = time.monotonic()

    def restored(
        self, lanes: PyTree, outcome: Sequence[np.ndarray], plan: Plan
    ) -> tuple[PyTree, int]:
        """The kept lanes and their steps, with `outcome` filled in; or the fresh ones and 0."""
        with contextlib.suppress(OSError, ValueError, KeyError):
            saved, fresh = files.read_npz(self.path), _arrays(lanes, outcome)
            kept, done = [saved[f"array_{i}"] for i in range(len(fresh))], int(saved["done"])
            # A scan takes whole blocks, so it can only resume where one of its own ended.
            fits = plan.blocks is None or done % plan.span == 0
            if fits and saved["identity"] == self._identity and _types(kept) == _types(fresh):
                leaves, structure = jax.tree.flatten(lanes)
                for target, array in zip(outcome, kept[len(leaves) :], strict=True):
                    target[...] = array
                return jax.tree.unflatten(structure, map(_like, kept, leaves)), done
        return lanes, 0


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _arrays(lanes: PyTree, outcome: Sequence[np.ndarray]) -> list[np.ndarray]:
    leaves = (jax.random.key_data(a) if _is_key(a) else a for a in jax.tree.leaves(lanes))
    # A view would keep the buffer from being donated.
    return [*map(np.array, leaves), *outcome]


def _types(arrays: list[np.ndarray]) -> list[tuple]:
    return [(array.shape, array.dtype) for array in arrays]


def _like(array: np.ndarray, leaf: Any) -> jax.Array:
    value = jnp.array(array)
    if _is_key(leaf):
        value = jax.random.wrap_key_data(value, impl=jax.random.key_impl(leaf))
    return jax.device_put(value, leaf.sharding)
