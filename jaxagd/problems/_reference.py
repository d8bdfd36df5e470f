"""Optimal values in float64 from SciPy's direct solvers, independent of this library's methods."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import numpy as np
import scipy  # It loads its subpackages on first use.

from jaxagd._core.tracing.lifting import is_snapshot
from jaxagd.geometry._base import Geometry, euclidean
from jaxagd.problems._losses import Loss
from jaxagd.problems._objective import Terms
from jaxagd.problems._sparse import Sparse
from jaxagd.problems._table import transposed_times

_MOST_DENSE_WORK = 1e9
_MOST_ITERATIONS = 200_000
_MOST_NEWTON_STEPS = 500
_UNSETTLED = "The optimal value did not settle, so small gaps are unreliable."
Matrix: TypeAlias = np.ndarray
Vector: TypeAlias = np.ndarray


def least_squares_value(A: Matrix, b: Vector, geometry: Geometry) -> float:
    """The minimum of ‖Aw − b‖²/2 plus the geometry's term."""
    w = _minimise(A, b, geometry)
    return float(np.sum((A @ w - b) ** 2) / 2 + _penalty(w, geometry))


def linear_value(terms: Terms, x0: Any, geometry: Geometry, smoothness: Callable[[], Any]) -> float:
    X, geometry = terms.X, euclidean() if geometry.leaves_points_unconstrained else geometry
    is_large = isinstance(X, Sparse) and X.shape[0] * X.shape[1] ** 2 > _MOST_DENSE_WORK
    with _on_host_in_float64():
        terms, x0 = jax.tree.map(_widened, (terms, x0), is_leaf=is_snapshot)
        if is_large or x0.ndim > 1:
            return _iterated_value(terms, x0, geometry, smoothness)
        X = np.asarray(terms.X.toarray() if isinstance(X, Sparse) else terms.X)
        shares = np.asarray(np.ones(len(X)) if terms.weights is None else terms.weights) / len(X)
        X, y, shares = (np.asarray(part)[shares > 0] for part in (X, terms.y, shares))
        ridge = np.asarray(terms.ridge)
        if not terms.loss.is_squared_error:
            return _newton_value(terms.loss, X, y, ridge, shares, geometry, np.asarray(x0))
    root = np.sqrt(shares)
    return least_squares_value(*_with_ridge(root[:, None] * X, root * y, ridge), geometry)


def _widened(leaf: Any) -> Any:
    if is_snapshot(leaf):  # Its programs expect the dtypes that it captured.
        return jax.device_get(leaf)
    array = np.asarray(leaf)
    return array.astype(float) if array.dtype.kind == "f" else array


@jax.jit
def _derivatives(loss: Loss, predictions: Any, y: Any) -> tuple:
    """Each row's loss, its slope and second derivative, and the curvature that preconditions it."""
    slopes, seconds = jax.vmap(jax.value_and_grad(loss.slope))(predictions, y)
    values = jax.vmap(loss.__call__)(predictions, y)
    return values, slopes, seconds, loss.row_curvatures(predictions, y)


def _newton_value(
    loss: Loss, X: Matrix, y: Any, ridge: Vector, shares: Vector, geometry: Geometry, w: Vector
) -> float:
    """Proximal Newton: each step solves a weighted least-squares problem in the geometry.

    Such a solve does not square the condition number. Where the second derivative vanishes, as in
    Huber's loss, it is damped towards the loss's own curvature, as by Levenberg and Marquardt.
    """

    def value(w: Vector) -> float:
        losses = np.asarray(_derivatives(loss, X @ w, y)[0])
        return shares @ losses + (ridge * w) @ w / 2 + _penalty(w, geometry)

    best, damping = np.inf, 1.0  # A float32 start may be infeasible, so its value does not count.
    start = value(w)
    for _ in range(_MOST_NEWTON_STEPS):
        slopes, seconds, bounds = map(np.asarray, _derivatives(loss, X @ w, y)[1:])
        curvatures = np.maximum(seconds, damping * bounds)
        root = np.sqrt(np.maximum(curvatures, 1e-18 * max(curvatures.max(), 1e-280)) * shares)
        model = _with_ridge(root[:, None] * X, root * (X @ w) - slopes / root * shares, ridge)
        direction = _minimise(*model, geometry) - w
        halvings = next((n for n in range(40) if value(w + direction / 2**n) < best), None)
        if halvings is None:
            return float(best)
        w, damping = w + direction / 2**halvings, min(damping * 2.0 ** (halvings or -2), 1)
        previous, best = best, value(w)
        if previous - best < 1e-16 * max(abs(best), min(abs(start), 1)):
            return float(best)
    warnings.warn(_UNSETTLED, stacklevel=2)
    return float(best)


def _iterated_value(terms: Terms, x0: Any, geometry: Geometry, smoothness: Callable) -> float:
    """Where no direct solver applies: SciPy's trust-region Newton, or else proximal gradients."""
    terms = jax.device_put(terms)
    value, gradient = (functools.partial(jax.jit(f), terms) for f in (Terms.value, Terms.gradient))
    if not geometry.leaves_points_unconstrained:
        step = 1 / float(smoothness() or 1e-6) / (1 if geometry.norm == "l2" else x0.size)
        x = _proximal_gradients(lambda w: np.asarray(gradient(w)), geometry, x0, step)
        return float(value(x) + geometry.penalty(x))
    rows = len(terms.y)
    shares = (np.ones(rows) if terms.weights is None else terms.weights) / rows
    lengths = transposed_times(terms.X, shares, True) + terms.ridge
    scale = np.broadcast_to(np.where(lengths > 0, lengths, 1) ** -0.5, x0.shape[::-1]).T.ravel()
    curve = jax.jit(lambda terms, w, v: jax.jvp(terms.gradient, (w,), (v,))[1])

    def point(z: Vector) -> Matrix:
        return (scale * z).reshape(x0.shape)

    found = scipy.optimize.minimize(
        lambda z: float(value(point(z))),
        np.zeros(x0.size),
        jac=lambda z: scale * np.ravel(gradient(point(z))),
        hessp=lambda z, v: scale * np.ravel(curve(terms, point(z), point(v))),
        method="trust-ncg",
        options={"gtol": 1e-11, "maxiter": 2000, "max_trust_radius": np.inf},
    )
    if np.linalg.norm(found.jac) > 1e-6 * max(1, abs(found.fun) ** 0.5):
        warnings.warn(_UNSETTLED, stacklevel=2)
    return float(found.fun)


def _proximal_gradients(gradient: Callable, geometry: Geometry, x: Any, step: float) -> Any:
    prox, ahead, age = jax.jit(geometry.prox), x, 0
    for _ in range(_MOST_ITERATIONS):
        slope = gradient(ahead)
        new = np.asarray(prox(ahead - step * slope, step))
        move = new - ahead
        if np.linalg.norm(move) <= 1e-14 * np.linalg.norm(new):
            return new
        if not step * np.vdot(gradient(new) - slope, move) <= 1.1 * np.vdot(move, move):
            step /= 2
            continue
        age = 0 if np.vdot(move, x - new) > 0 else age + 1
        x, ahead = new, new + age / (age + 3) * (new - x)
    warnings.warn(_UNSETTLED, stacklevel=2)
    return x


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
    if not geometry.has_penalty:
        return 0.0
    with _on_host_in_float64():
        return float(geometry.penalty(jax.numpy.asarray(w)))


def _minimise(A: Matrix, b: Vector, geometry: Geometry) -> Vector:
    if len(A) > A.shape[1] + 1:
        triangle: Any = np.linalg.qr(np.column_stack([A, b]), mode="r")
        A, b = triangle[:-1, :-1], triangle[:-1, -1]
    w = geometry.least_squares_minimiser(A, b)
    return _douglas_rachford(A, b, geometry) if w is None else w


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
