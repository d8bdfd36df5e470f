"""Whether the logistic loss has a minimiser."""

import numpy as np

_ROWS_PER_COLUMN = 10


def is_separable(X: np.ndarray, y: np.ndarray, may_fall: np.ndarray, may_rise: np.ndarray) -> bool:
    """Whether some allowed direction raises a margin and lowers none, by a linear program."""
    largest = np.abs(X).max(axis=0)
    margins = np.where(y > 0, 1, -1)[:, None] * X / np.where(largest > 0, largest, 1)
    bounds = np.column_stack([-1.0 * may_fall, 1.0 * may_rise])
    # Rows that span all the others and cannot be separated settle it at a fraction of the cost.
    some = margins[:: max(1, len(X) // (_ROWS_PER_COLUMN * X.shape[1]))]
    spans = len(some) < len(X) and np.linalg.matrix_rank(some) == np.linalg.matrix_rank(margins)
    return (not spans or _has_direction(some, bounds)) and _has_direction(margins, bounds)


def _has_direction(margins: np.ndarray, bounds: np.ndarray) -> bool:
    from scipy.optimize import linprog

    direction = linprog(-margins.sum(0), -margins, np.zeros(len(margins)), bounds=bounds).x
    if direction is None:
        return False
    gains = margins @ direction
    return bool(gains.max() > 1e-6 and gains.min() > -1e-9 * gains.max())
