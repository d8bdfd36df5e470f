"""Reading the answer out of an optimizer's state."""

import jax

from jaxagd._core import tree
from jaxagd._core.tree import PyTree
from jaxagd.optim._transform import State


def eval_params(state: PyTree, params: PyTree) -> PyTree:
    """The answer y_k, in the structure and dtypes of `params`: evaluate and export these weights.

    `state` may be nested in `chain`, `MultiSteps`, `inject_hyperparams`, `masked` or `partition`.
    Leaves that no jaxagd optimizer handles come from `params`.
    """
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, State))
    found = [node for node in nodes if isinstance(node, State)]
    if not found:
        raise ValueError(
            "state holds no jaxagd optimizer. The order is eval_params(state, params)."
        )
    answers = {path: y for node in found for path, y in jax.tree.leaves_with_path(node.method.y)}
    missing = answers.keys() - dict(jax.tree.leaves_with_path(params)).keys()
    if missing:
        names = sorted(map(jax.tree_util.keystr, missing))
        raise ValueError(f"params is not the tree that the optimizer was given: it lacks {names}.")
    return jax.tree.map_with_path(
        lambda path, leaf: (
            tree.like(answers[path], jax.numpy.asarray(leaf)) if path in answers else leaf
        ),
        params,
    )
