"""Minimisers of ‖Aw − b‖² in each geometry, from SciPy's direct solvers.

They give the optimal values of built-in problems, independently of this library's methods.
"""

from typing import TypeAlias

import numpy as np
import scipy  # It loads `scipy.optimize` on first use.

Matrix: TypeAlias = np.ndarray
Vector: TypeAlias = np.ndarray


def unconstrained(A: Matrix, b: Vector) -> Vector:
    lengths = np.linalg.norm(A, axis=0) + np.finfo(float).tiny
    return np.linalg.lstsq(A / lengths, b, rcond=1e-13)[0] / lengths


def in_box(A: Matrix, b: Vector, lower: Vector, upper: Vector) -> Vector:
    free, w = lower < upper, lower.copy()
    if free.any():
        rest, bounds = b - A[:, ~free] @ w[~free], (lower[free], upper[free])
        options = {"method": "bvls", "tol": 1e-15, "max_iter": 30 * len(w)}
        w[free] = scipy.optimize.lsq_linear(A[:, free], rest, bounds, **options).x
    return w


def _nnls_to_last_axis(top: Matrix, last_row: Vector) -> Vector:
    matrix = np.vstack([top, last_row])
    return scipy.optimize.nnls(
        matrix, np.append(np.zeros(len(top)), 1), maxiter=30 * len(last_row)
    )[0]


def in_hull(points: Matrix, b: Vector) -> Vector:
    """The convex combination of the columns that is nearest to b."""
    offsets = points - b[:, None]
    unit = np.linalg.norm(offsets, axis=0).min() or 1
    shares = _nnls_to_last_axis(offsets / unit, np.ones(points.shape[1]))
    return shares / shares.sum()


def lasso(A: Matrix, b: Vector, weights: Vector) -> Vector:
    """The dual is a least-distance problem, which reduces to non-negative least squares."""
    unit, both = np.linalg.norm(b) or 1, np.hstack([A, -A])
    gains = (b @ both - np.tile(weights, 2)) / unit
    solution = _nnls_to_last_axis(both, gains)
    positive, negative = np.split(unit * solution / (1 - gains @ solution), 2)
    return positive - negative


def in_ball(A: Matrix, b: Vector, radius: Vector) -> Vector:
    left, singular, right = np.linalg.svd(A, full_matrices=False)
    kept = singular > 1e-13 * singular[0]
    singular, right, pulls = singular[kept], right[kept], (singular * (b @ left))[kept]

    def excess(multiplier: float) -> float:
        return np.linalg.norm(pulls / (singular**2 + multiplier)) - radius

    most = 2 * np.linalg.norm(pulls) / radius
    multiplier = (
        scipy.optimize.brentq(excess, 0, most, xtol=1e-300, maxiter=999) if excess(0) > 0 else 0
    )
    return pulls / (singular**2 + multiplier) @ right
