"""The parameters are the truth: when something else moves them, the method's state follows."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxagd._core import tree
from jaxagd._core.tree import PyTree
from jaxagd._methods.base import Method, Setting
from jaxagd.geometry._base import is_plain

_ROUNDING = 2  # units in the last place that adding an update may lose


def _drift(param: Any, query: Array, size: Array) -> Array:
    """How far a parameter is from where it was sent, if rounding does not explain that."""
    drift, kind = tree.like(param, query) - query, jnp.finfo(jnp.result_type(param))
    rounding = _ROUNDING * float(kind.eps) * (size + float(kind.tiny))
    return jnp.where(jnp.abs(drift) > rounding, drift, 0)


def followed(
    method: Method, state: Any, params: PyTree, query: PyTree, setting: Setting, trusted: Array
) -> tuple[Any, PyTree | None]:
    """The state whose query is at `params`, and the drift if the method knows nothing of it.

    `trusted` says that `query` is where the parameters were sent.
    """
    geometry = setting.geometry
    if is_plain(geometry):
        drift = jax.tree.map(lambda p, q: _drift(p, q, jnp.abs(q)), params, query)
        own = method.state_after_outside_move(state, jax.tree.map(tree.like, params, query), drift)
        if own is not None:
            return own, None
        # The points in any state are the leaves that move with its start.
        moves = jax.jvp(lambda x: method.init(x, setting), (query,), (drift,))[1]
        return jax.tree.map(_moved, state, moves), tree.scale(trusted, drift)
    # A dual point cannot be moved along, so under a constraint the method starts again.
    size = tree.max_norm((query, state.y))
    drift = jax.tree.map(lambda p, q: _drift(p, q, 4 * size), params, query)
    start = geometry.start(jax.tree.map(tree.like, params, query))
    fresh = jax.tree.map(tree.like, method.init(start, setting), state)
    return tree.where(trusted & (tree.max_norm(drift) > 0), fresh, state), None


def unresisted(gradient: PyTree, drift: PyTree, step_size: Array) -> PyTree:
    """The gradient, less the force with which something such as a clamp has just pushed back.

    Without this, momentum would build up against the clamp, and hold the answer beyond it.
    """

    def remainder(slope: Array, move: Array) -> Array:
        force = tree.like(tree.ratio(1, step_size), move) * move
        return slope - jnp.clip(force, jnp.minimum(slope, 0), jnp.maximum(slope, 0))

    return jax.tree.map(remainder, gradient, drift)


def _moved(leaf: Array, move: Array) -> Array:
    return leaf if move.dtype == jax.dtypes.float0 else leaf + tree.like(move, leaf)
