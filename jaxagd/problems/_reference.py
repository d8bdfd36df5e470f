"""Optimal values in float64 from SciPy's direct solvers, independent of this library's methods."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import numpy as np
from scipy import optimize, special

from jaxagd.geometry._base import Euclidean, Geometry
from jaxagd.geometry._box import Box
from jaxagd.geometry._l1_ball import L1Ball
from jaxagd.geometry._l1_penalty import L1Penalty
from jaxagd.geometry._l2_ball import L2Ball
from jaxagd.geometry._metric import Metric
from jaxagd.geometry._simplex import Simplex
from jaxagd.problems._losses import Logistic, Squares
from jaxagd.problems._problem import Problem, insight_into
from jaxagd.problems._sparse import Sparse
from jaxagd.problems._table import transposed_times

_MOST_DENSE_WORK = 1e9
_MOST_ITERATIONS = 200_000
_UNSETTLED = "The optimal value did not settle, so small gaps are unreliable."
Matrix: TypeAlias = np.ndarray
Vector: TypeAlias = np.ndarray


def least_squares_value(A: Matrix, b: Vector, geometry: Geometry) -> float:
    """The minimum of ‖Aw − b‖²/2 plus the geometry's term."""
    w = _minimise(A, b, geometry)
    return float(np.sum((A @ w - b) ** 2) / 2 + _penalty(w, geometry))


def linear_value(problem: Problem) -> float:
    X, loss, geometry = problem.args[0], insight_into(problem).loss, problem.geometry
    geometry = Euclidean() if isinstance(geometry, Metric) else geometry
    is_large = isinstance(X, Sparse) and X.shape[0] * X.shape[1] ** 2 > _MOST_DENSE_WORK
    if is_large or loss not in (Squares, Logistic):
        with _on_host_in_float64():
            return _iterated_value(problem, geometry)
    data = (X.toarray() if isinstance(X, Sparse) else X, *problem.args[1:3])
    X, y, ridge = (np.asarray(part, np.float64) for part in data)
    shares = np.asarray(problem.args[3] if problem.args[3:] else np.ones(len(y)), float) / len(y)
    if loss is Logistic:
        return _logistic_value(X, y, ridge, shares, geometry, np.asarray(problem.x0, float))
    root = np.sqrt(shares)
    return least_squares_value(*_with_ridge(root[:, None] * X, root * y, ridge), geometry)


def _iterated_value(problem: Problem, geometry: Geometry) -> float:
    """Where no direct solver applies: SciPy's trust-region Newton, or else proximal gradients."""

    def widen(leaf: Any) -> Any:
        return jax.numpy.asarray(np.asarray(leaf), float if leaf.dtype.kind == "f" else None)

    x0, args = jax.tree.map(widen, (problem.x0, problem.args))
    loss = insight_into(problem).loss
    value, gradient = (jax.jit(function) for function in (loss.value, loss.gradient))
    if not isinstance(geometry, Euclidean):
        step = (
            1 / float(problem.smoothness)
            if geometry.norm == "l2"
            else 1 / x0.size / problem.smoothness
        )
        x = _proximal_gradients(lambda w: gradient(w, *args), geometry, x0, step)
        return float(value(x, *args) + geometry.penalty(x))
    lengths = transposed_times(args[0], np.full(len(args[1]), 1 / len(args[1])), True) + args[2]
    scale = np.broadcast_to(np.where(lengths > 0, lengths, 1) ** -0.5, x0.shape[::-1]).T.ravel()
    curve = jax.jit(lambda w, v, args: jax.jvp(lambda u: loss.gradient(u, *args), (w,), (v,))[1])

    def point(z: Vector) -> Matrix:
        return (scale * z).reshape(x0.shape)

    found = optimize.minimize(
        lambda z: float(value(point(z), *args)),
        np.zeros(x0.size),
        jac=lambda z: scale * np.ravel(gradient(point(z), *args)),
        hessp=lambda z, v: scale * np.ravel(curve(point(z), point(v), args)),
        method="trust-ncg",
        options={"gtol": 1e-11, "maxiter": 2000, "max_trust_radius": np.inf},
    )
    if np.linalg.norm(found.jac) > 1e-6 * max(1, abs(found.fun) ** 0.5):
        warnings.warn(_UNSETTLED, stacklevel=2)
    return float(found.fun)


def _proximal_gradients(gradient: Callable, geometry: Geometry, x: Any, step: float) -> Any:
    prox, ahead, age = jax.jit(geometry.prox), np.asarray(x), 0
    for _ in range(_MOST_ITERATIONS):
        new = np.asarray(prox(ahead - step * np.asarray(gradient(ahead)), step))
        if np.linalg.norm(new - ahead) <= 1e-14 * np.linalg.norm(new):
            return new
        age = 0 if np.vdot(ahead - new, new - np.asarray(x)) > 0 else age + 1
        x, ahead = new, new + age / (age + 3) * (new - np.asarray(x))
    warnings.warn(_UNSETTLED, stacklevel=2)
    return x


def _logistic_value(
    X: Matrix, y: Vector, ridge: Vector, shares: Vector, geometry: Geometry, w: Vector
) -> float:
    """Proximal Newton: each step solves a weighted least-squares problem in the geometry."""
    X, y, shares = (part[shares > 0] for part in (X, y, shares))
    signed = np.where(y > 0, 1, -1)[:, None] * X

    def value(w: Vector) -> float:
        return shares @ np.logaddexp(0, -signed @ w) + (ridge * w) @ w / 2 + _penalty(w, geometry)

    best = np.inf  # A float32 start may be infeasible by rounding, so its value does not count.
    for _ in range(100):
        margins = signed @ w
        errors = special.expit(-margins)
        root = np.sqrt(np.maximum(errors * special.expit(margins), 1e-18) * shares)
        model = _with_ridge(root[:, None] * signed, root * margins + errors / root * shares, ridge)
        direction = _minimise(*model, geometry) - w
        trials = (w + direction / 2**halvings for halvings in range(30))
        w = next((trial for trial in trials if value(trial) < best), w)
        previous, best = best, value(w)
        if previous - best < 1e-16:
            break
    return float(best)


def _with_ridge(A: Matrix, b: Vector, ridge: Vector) -> tuple[Matrix, Vector]:
    if not ridge.any():
        return A, b
    columns = A.shape[1]
    return np.vstack([A, np.sqrt(ridge) * np.eye(columns)]), np.append(b, np.zeros(columns))


@contextlib.contextmanager
def _on_host_in_float64() -> Iterator[None]:
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out.
        device = jax.local_devices()[0]
    with jax.enable_x64(True), jax.default_device(device):
        yield


def _penalty(w: Vector, geometry: Geometry) -> float:
    if isinstance(geometry, L1Penalty):
        return np.sum(np.asarray(geometry.weight) * np.abs(w))
    if not geometry.has_penalty:
        return 0.0
    with _on_host_in_float64():
        return float(geometry.penalty(jax.numpy.asarray(w)))


def _minimise(A: Matrix, b: Vector, geometry: Geometry) -> Vector:
    if len(A) > A.shape[1] + 1:
        triangle: Any = np.linalg.qr(np.column_stack([A, b]), mode="r")
        A, b = triangle[:-1, :-1], triangle[:-1, -1]
    columns = A.shape[1]
    match geometry:
        case Euclidean():
            lengths = np.linalg.norm(A, axis=0) + np.finfo(float).tiny
            return np.linalg.lstsq(A / lengths, b, rcond=1e-13)[0] / lengths
        case Box():
            lower, upper = (np.broadcast_to(v, columns) for v in (geometry.lower, geometry.upper))
            return _in_box(A, b, lower.astype(float), upper.astype(float))
        case Simplex():
            return _in_hull(A, b)
        case L1Ball():
            radius = np.asarray(geometry.radius, float)
            shares = _in_hull(radius * np.hstack([A, -A]), b)
            return radius * (shares[:columns] - shares[columns:])
        case L2Ball():
            return _in_ball(A, b, np.asarray(geometry.radius, float))
        case L1Penalty():
            return _lasso(A, b, np.broadcast_to(geometry.weight, columns))
    return _douglas_rachford(A, b, geometry)


def _in_box(A: Matrix, b: Vector, lower: Vector, upper: Vector) -> Vector:
    free, w = lower < upper, lower.copy()
    if free.any():
        rest, bounds = b - A[:, ~free] @ w[~free], (lower[free], upper[free])
        options = {"method": "bvls", "tol": 1e-15, "max_iter": 30 * len(w)}
        w[free] = optimize.lsq_linear(A[:, free], rest, bounds, **options).x
    return w


def _nnls_to_last_axis(top: Matrix, last_row: Vector) -> Vector:
    matrix = np.vstack([top, last_row])
    return optimize.nnls(matrix, np.append(np.zeros(len(top)), 1), maxiter=30 * len(last_row))[0]


def _in_hull(points: Matrix, b: Vector) -> Vector:
    """The convex combination of the columns that is nearest to b."""
    offsets = points - b[:, None]
    unit = np.linalg.norm(offsets, axis=0).min() or 1
    shares = _nnls_to_last_axis(offsets / unit, np.ones(points.shape[1]))
    return shares / shares.sum()


def _lasso(A: Matrix, b: Vector, weights: Vector) -> Vector:
    """The dual is a least-distance problem, which reduces to non-negative least squares."""
    unit, both = np.linalg.norm(b) or 1, np.hstack([A, -A])
    gains = (b @ both - np.tile(weights, 2)) / unit
    solution = _nnls_to_last_axis(both, gains)
    positive, negative = np.split(unit * solution / (1 - gains @ solution), 2)
    return positive - negative


def _in_ball(A: Matrix, b: Vector, radius: Vector) -> Vector:
    left, singular, right = np.linalg.svd(A, full_matrices=False)
    kept = singular > 1e-13 * singular[0]
    singular, right, pulls = singular[kept], right[kept], (singular * (b @ left))[kept]

    def excess(multiplier: float) -> float:
        return np.linalg.norm(pulls / (singular**2 + multiplier)) - radius

    most = 2 * np.linalg.norm(pulls) / radius
    multiplier = optimize.brentq(excess, 0, most, xtol=1e-300, maxiter=999) if excess(0) > 0 else 0
    return pulls / (singular**2 + multiplier) @ right


def _douglas_rachford(A: Matrix, b: Vector, geometry: Geometry) -> Vector:
    """For a user's projection or proximal map, of which nothing else is known."""
    spectrum, basis = np.linalg.eigh(A.T @ A)
    largest = spectrum[-1] or 1
    scale = 1 / np.sqrt(largest * max(spectrum[0], 1e-4 * largest))
    resolvent, pull = basis / (1 + scale * spectrum) @ basis.T, scale * b @ A
    z = np.zeros(A.shape[1])
    with _on_host_in_float64():
        prox = jax.jit(geometry.prox)
        for _ in range(_MOST_ITERATIONS):
            w = np.asarray(prox(z, scale))
            move = resolvent @ (2 * w - z + pull) - w
            z = z + move
            if np.linalg.norm(move) <= 1e-13 * (np.linalg.norm(z) + np.linalg.norm(w)):
                return w
    warnings.warn(_UNSETTLED, stacklevel=2)
    return w
