"""Reading the answer out of an optimizer's state."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxagd._core import tree
from jaxagd._core.tree import PyTree

_FIELDS = {"iteration", "stage", "phase", "method"}  # by which an `optim.State` is known


def eval_params(state: PyTree, params: PyTree) -> PyTree:
    """The answer y_k, in the structure and dtypes of `params`: evaluate and export these weights.

    `state` may be nested in any optax wrapper, or restored as plain dicts. `params` may be a whole
    Equinox or Flax NNX model. Leaves that no jaxagd optimizer handles come from `params`, and so
    do all leaves before the first update.
    """
    if isinstance(params, optax.LookaheadParams):
        return optax.LookaheadParams(*(eval_params(state, part) for part in params))
    if not (found := own_states_in(state)):
        raise ValueError(
            "state holds no jaxagd optimizer. The order is eval_params(state, params)."
        )
    named, structure = jax.tree.flatten_with_path(params)
    leaves = {_names(path): leaf for path, leaf in named}
    for node in found:
        has_started = jax.tree.leaves(_field(node, "count"))[0] > 0
        for names, y in _answers(_field(node, "method"), leaves).items():
            given = jnp.asarray(leaves[names])
            started = jnp.reshape(
                has_started, jnp.shape(has_started) + (1,) * (y.ndim - jnp.ndim(has_started))
            )
            leaves[names] = jnp.where(started, tree.like(y, given), given)
    return jax.tree.unflatten(structure, leaves.values())


def own_states_in(state: PyTree) -> list:
    return list(filter(_is_ours, jax.tree.leaves(state, is_leaf=_is_ours)))


def _is_ours(node: Any) -> bool:
    return _FIELDS.issubset(node if isinstance(node, Mapping) else getattr(node, "_fields", ()))


def _field(node: Any, name: str) -> Any:
    return node[name] if isinstance(node, Mapping) else getattr(node, name)


def _names(path: tuple) -> tuple[str, ...]:
    """A path in a form that survives a checkpoint, and Flax's boxing of each array."""
    names = tuple(jax.tree_util.keystr((key,), simple=True) for key in path)
    is_boxed = path and isinstance(path[-1], jax.tree_util.GetAttrKey) and names[-1] == "value"
    return names[:-1] if is_boxed else names


def _answers(method: Any, leaves: dict[tuple, Any]) -> dict[tuple, Any]:
    while isinstance(method, Mapping) and "y" not in method:  # There, `y` was a property.
        method = method["inner"]
    answers = {_names(path): y for path, y in jax.tree.leaves_with_path(_field(method, "y"))}
    sizes = [np.size(leaf) for leaf in leaves.values()]
    if list(answers) == [()] and answers[()].shape == (sum(sizes),):  # from optax.flatten
        parts = jnp.split(answers[()], np.cumsum(sizes)[:-1])
        return {n: part.reshape(np.shape(leaves[n])) for n, part in zip(leaves, parts, strict=True)}
    answers = {
        n[:-1] if n not in leaves and n[-1:] == ("value",) else n: y for n, y in answers.items()
    }
    if missing := answers.keys() - leaves.keys():
        names = sorted("/".join(path) for path in missing)
        raise ValueError(f"params is not the tree that the optimizer was given: it lacks {names}.")
    return answers
