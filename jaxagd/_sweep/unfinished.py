"""Keeping a chunk that is still running, so that one long run resumes."""

import contextlib
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxagd._core import tree
from jaxagd._core.tree import PyTree
from jaxagd._results import files
from jaxagd._sweep.plan import Plan

SECONDS_BETWEEN_SAVES = 60.0
_USER_DEFINED = 2  # as `dtype.isbuiltin` says it


class ChunkFile:
    """It holds an algorithm's private state, so its name covers the programs and their versions."""

    def __init__(self, path: Path) -> None:
        self.path, self._saved_at = path, time.monotonic()

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at >= SECONDS_BETWEEN_SAVES

    def keep(self, progress: PyTree, rows: PyTree, done: int) -> None:
        arrays = {f"array_{i}": _storable(a) for i, a in enumerate(_arrays(progress, rows))}
        files.write_npz(self.path, {"done": done, **arrays})
        self._saved_at = time.monotonic()

    def restored(self, progress: PyTree, rows: PyTree, plan: Plan) -> tuple[PyTree, int]:
        """The kept progress and its steps, with `rows` filled in; or the fresh one and 0."""
        with contextlib.suppress(OSError, ValueError, KeyError):
            saved, fresh = files.read_npz(self.path), _arrays(progress, rows)
            kept = [_with_dtype(saved[f"array_{i}"], a.dtype) for i, a in enumerate(fresh)]
            done = int(saved["done"])
            # A scan takes whole blocks, so it can only resume where one of its own ended.
            fits = plan.blocks is None or done % plan.steps == 0
            if fits and _types(kept) == _types(fresh):
                leaves, structure = jax.tree.flatten(progress)
                for target, array in zip(jax.tree.leaves(rows), kept[len(leaves) :], strict=True):
                    target[...] = array
                return jax.tree.unflatten(structure, map(_like, kept, leaves)), done
        return progress, 0


def _arrays(progress: PyTree, rows: PyTree) -> list[np.ndarray]:
    leaves = map(tree.without_key_type, jax.tree.leaves(progress))
    # A view would keep the buffer from being donated.
    return [*map(np.array, leaves), *jax.tree.leaves(rows)]


def _storable(array: np.ndarray) -> np.ndarray:
    """A type that is not NumPy's own, such as bfloat16, is stored as raw bytes."""
    return array.view(f"V{array.itemsize}") if array.dtype.isbuiltin == _USER_DEFINED else array


def _with_dtype(saved: np.ndarray, dtype: np.dtype) -> np.ndarray:
    is_raw = saved.dtype.kind == "V" and saved.dtype.itemsize == dtype.itemsize
    return saved.view(dtype) if is_raw else saved


def _types(arrays: list[np.ndarray]) -> list[tuple]:
    return [(array.shape, array.dtype) for array in arrays]


def _like(array: np.ndarray, leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray):
        return array
    value = jnp.array(array)
    if tree.is_key(leaf):
        value = jax.random.wrap_key_data(value, impl=jax.random.key_impl(leaf))
    return jax.device_put(value, leaf.sharding)
