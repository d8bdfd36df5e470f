"""Sharing host arrays between the processes of a `jax.distributed` job."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np

from jaxagd._core.tree import PyTree

T = TypeVar("T")


def is_leader() -> bool:
    """Whether this is the process that writes files."""
    return jax.process_index() == 0


def from_process(source: int, arrays: PyTree) -> PyTree:
    """The arrays of one process, on all. The others pass arrays of the same shapes and dtypes."""
    if jax.process_count() == 1:
        return arrays
    from jax.experimental import multihost_utils

    # As bytes, the arrays come through exactly, whatever their dtype.
    raw = jax.tree.map(lambda a: np.ascontiguousarray(a).reshape(-1).view(np.uint8), arrays)
    # On JAX 0.12, a collective hangs unless all processes traced it from the same call stack.
    # A new thread has none of its caller's.
    with ThreadPoolExecutor(1) as thread:
        is_source = jax.process_index() == source
        shared = thread.submit(multihost_utils.broadcast_one_to_all, raw, is_source).result()

    def restore(data: np.ndarray, like: np.ndarray) -> np.ndarray:
        return np.array(data, np.uint8).view(like.dtype).reshape(like.shape)

    return jax.tree.map(restore, shared, arrays)


def from_leader(arrays: PyTree) -> PyTree:
    return from_process(0, arrays)


def on_leader(action: Callable[[], T]) -> T | None:
    """Runs `action` on process 0. If it fails, all processes raise instead of waiting for it."""
    if not is_leader():
        if from_leader(np.bool_(False)):
            raise RuntimeError("Process 0 stopped with an error; see its output.")
        return None
    failed = True
    try:
        result, failed = action(), False
    finally:
        from_leader(np.bool_(failed))
    return result
