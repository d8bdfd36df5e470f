"""Branches and loops that stay cheap under vmap, and on an accelerator."""

from collections.abc import Callable

import jax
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
    otherwise = tree.varying(otherwise, flag)
    return lax.cond(
        _in_any_run(flag), lambda: tree.where(flag, compute(), otherwise), lambda: otherwise
    )


def when_on_cpu(flag: Array, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`when` on a CPU. Elsewhere a branch waits for the host, so `compute` runs every time."""
    return lax.platform_dependent(
        cpu=lambda: when(flag, compute, otherwise),
        default=lambda: tree.where(flag, compute(), otherwise),
    )


def reversible_while(
    proceed: Callable[[PyTree], Array], body: Callable[[PyTree], PyTree], start: PyTree, most: int
) -> PyTree:
    """A `while_loop` of at most `most` turns, usually none, that has a reverse derivative."""

    def turn(carry: PyTree, _: None) -> tuple[PyTree, None]:
        return when(proceed(carry), lambda: body(carry), carry), None

    @jax.checkpoint
    def loop(first: PyTree) -> PyTree:
        return when(proceed(first), lambda: lax.scan(turn, first, length=most)[0], first)

    return loop(start)
