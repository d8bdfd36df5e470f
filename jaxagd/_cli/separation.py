"""Whether the logistic loss has a minimiser."""

import numpy as np

from jaxagd._cli import options
from jaxagd._cli.design import Design

_ROWS_PER_COLUMN = 10
_MOST_CELLS_OF_MANY_CLASSES = 2**24


def require_minimiser(design: Design, y: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    X, (classes, own) = design.for_study(), np.unique(y, return_inverse=True)
    if X is None or (len(classes) > 2 and X.size * len(classes) ** 2 > _MOST_CELLS_OF_MANY_CLASSES):
        options.note("If any class is separable, no minimiser exists. A --ridge makes sure of one.")
        return
    largest = np.abs(X).max(axis=0)
    X = X / np.where(largest > 0, largest, 1)
    if len(classes) == 2:
        margins, copies = np.where(own, 1, -1)[:, None] * X, 1
    else:  # A margin for each row and each rival class.
        one_hot, copies = np.eye(len(classes)), len(classes)
        contrasts = one_hot[own][:, None] - one_hot[(own[:, None] + np.arange(1, copies)) % copies]
        margins = np.einsum("if,irc->irfc", X, contrasts).reshape(-1, X.shape[1] * copies)
    if _is_separable(margins, *(np.isinf(limit).repeat(copies) for limit in (lower, upper))):
        raise ValueError(
            "The classes are separable, wholly or in part, so no minimiser of the logistic loss "
            "exists: the weights would grow for ever. Add a penalty, such as --ridge 0.001."
        )


def _is_separable(margins: np.ndarray, may_fall: np.ndarray, may_rise: np.ndarray) -> bool:
    """Whether some allowed direction raises a margin and lowers none, by a linear program."""
    bounds = np.column_stack([-1.0 * may_fall, 1.0 * may_rise])
    # Rows that span all the others and cannot be separated settle it at a fraction of the cost.
    some = margins[:: max(1, len(margins) // (_ROWS_PER_COLUMN * margins.shape[1]))]
    spans = len(some) < len(margins) and np.linalg.matrix_rank(some) == np.linalg.matrix_rank(
        margins
    )
    return (not spans or _has_direction(some, bounds)) and _has_direction(margins, bounds)


def _has_direction(margins: np.ndarray, bounds: np.ndarray) -> bool:
    from scipy.optimize import linprog

    direction = linprog(-margins.sum(0), -margins, np.zeros(len(margins)), bounds=bounds).x
    if direction is None:
        return False
    gains = margins @ direction
    return bool(gains.max() > 1e-6 and gains.min() > -1e-9 * gains.max())
