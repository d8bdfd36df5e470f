"""Linear solves whose failure shows: an answer that does not check out is NaN."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxagd._core import tree

LinearMap = Callable[[Array], Array]
_MOST_ITERATIONS = 100_000


def _eps(vector: Array) -> float:
    return float(jnp.finfo(vector.dtype).eps)


def _norm(vector: Array) -> Array:
    return jnp.sqrt(tree.squared_norm(vector))


def _is_small(error: Array, reference: Array) -> Array:
    """Below 2e-5 of the reference in float64, and 8e-3 in float32."""
    return _norm(error) <= _eps(error) ** 0.3 * _norm(reference)


def checked(matvec: LinearMap, solution: Array, rhs: Array) -> Array:
    return jnp.where(_is_small(matvec(solution) - rhs, rhs), solution, jnp.nan)


def direct(matvec: LinearMap, rhs: Array) -> Array:
    """By the SVD, which also solves a singular system that has a solution."""
    matrix = jax.vmap(matvec, out_axes=1)(jnp.eye(rhs.size, dtype=rhs.dtype))
    # With a unit diagonal, only dependence makes a singular value small, and units do not.
    diagonal = jnp.abs(jnp.diag(matrix))
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    left, values, right = jnp.linalg.svd(scale[:, None] * matrix * scale[None])
    inverses = jnp.where(values > 4 * _eps(rhs) * values[0], tree.ratio(1, values), 0)

    def solve(vector: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return scale * ((inverses * ((scale * vector) @ left)) @ right)

    solution = solve(rhs)
    solution += solve(rhs - matvec(solution))
    residual = rhs - matvec(solution)
    is_sound = _is_small(scale * residual, scale * rhs) & _is_small(solve(residual), solution)
    return jnp.where(is_sound, solution, jnp.nan)


def conjugate_gradients(matvec: LinearMap, rhs: Array, source: Array) -> Array:
    """For a positive semidefinite map. `rhs` carries the rounding error of `source`."""
    goal = (4 * _eps(rhs)) ** 2 * tree.squared_norm(source)

    def iterate(carry: tuple) -> tuple:
        turn, solution, residual, direction, energy = carry
        image = matvec(direction)
        curvature = tree.dot(direction, image)
        step = jnp.where(curvature > 0, tree.ratio(energy, curvature), 0)
        residual = residual - step * image
        left = jnp.where(curvature > 0, tree.squared_norm(residual), 0)
        return (
            turn + 1,
            solution + step * direction,
            residual,
            residual + left / energy * direction,
            left,
        )

    def is_unfinished(carry: tuple) -> Array:
        return (carry[0] < min(_MOST_ITERATIONS, 100 * rhs.size)) & (carry[-1] > goal)

    start = (jnp.int32(0), jnp.zeros_like(rhs), rhs, rhs, tree.squared_norm(rhs))
    return lax.while_loop(is_unfinished, iterate, tree.varying(start))[1]


def gmres(matvec: LinearMap, rhs: Array) -> Array:
    tol = _eps(rhs) ** 0.7
    solution = jax.scipy.sparse.linalg.gmres(matvec, rhs, tol=tol, restart=50, maxiter=200)[0]
    return checked(matvec, solution, rhs)
