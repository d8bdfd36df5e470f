"""A network as a start. Some of its leaves are settings, such as an activation, and not weights."""

from typing import Any

import jax

from jaxagd._core import tree
from jaxagd._core.tree import PyTree


# Each acts as the value that it holds, but is a pytree with no leaves.
@jax.tree_util.register_static
class _Flag(int):
    pass


@jax.tree_util.register_static
class _Number(float):
    pass


@jax.tree_util.register_static
class _Text(str):
    pass


def with_settings_fixed(model: PyTree) -> PyTree:
    """The same model, with those in its structure. Only an attribute can be a setting."""

    def fixed(path: tuple, node: Any) -> Any:
        if _is_equinox_dropout(node):
            node = jax.tree.map(lambda p: _Number(p) if isinstance(p, float) else p, node)
            return jax.tree.map(lambda flag: _Flag(flag) if isinstance(flag, int) else flag, node)
        if tree.is_key(node):
            raise TypeError(
                f"x0{jax.tree_util.keystr(path)} is a random key, which cannot be trained. Start "
                "from the weights alone, as nnx.split(model, nnx.Param, ...) gives them, and let "
                "fun put the model together."
            )
        if not any(isinstance(key, jax.tree_util.GetAttrKey) for key in path):
            return node
        if callable(node):
            return jax.tree_util.Partial(node)
        if isinstance(node, bool):
            return _Flag(node)
        return _Text(node) if isinstance(node, str) else node

    return jax.tree.map_with_path(fixed, model, is_leaf=_is_equinox_dropout)


def _is_equinox_dropout(node: Any) -> bool:
    """Its rate is a leaf, which would be trained as any other number is."""
    return type(node).__name__ == "Dropout" and type(node).__module__.startswith("equinox.")
