"""A branch that stays a branch under vmap."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxagd._core import tree
from jaxagd._core.tree import PyTree


@custom_vmap
def _in_any_run(flag: Array) -> Array:
    return flag


@_in_any_run.def_vmap
def _reduce_over_runs(size: int, is_batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _in_any_run(jnp.any(flag)), False


def when(flag: Array, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`compute()` if the flag is set. Under vmap it is skipped unless some run needs it.

    A `lax.cond` on a batched flag would always compute it, on a copy of the data for each run.
    """
    return lax.cond(
        _in_any_run(flag), lambda: tree.where(flag, compute(), otherwise), lambda: otherwise
    )
