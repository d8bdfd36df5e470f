"""Derivatives of a minimiser, from its optimality condition instead of the iterations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxagd._core import tree
from jaxagd._core.tree import PyTree
from jaxagd.geometry._base import Euclidean
from jaxagd.problems._problem import Problem

_LARGEST_DENSE_SYSTEM = 1000
LinearMap = Callable[[Array], Array]


def with_implicit_derivative(problem: Problem, x: PyTree, step: Array) -> PyTree:
    """x, differentiable as the solution of x = prox(x − step·∇f(x))."""
    flat, unravel = ravel_pytree(x)
    geometry = problem.geometry

    def residual(point: Array) -> Array:
        u = unravel(point)
        gradient = problem.gradient(u)
        if isinstance(geometry, Euclidean):
            return ravel_pytree(tree.scale(step, gradient))[0]
        if geometry.norm == "custom":
            return point - ravel_pytree(geometry.descend(u, gradient, step))[0]
        return point - ravel_pytree(geometry.prox(tree.add_scaled(u, -step, gradient), step))[0]

    return unravel(lax.custom_root(residual, flat, lambda _, known: known, _solve_linear))


def _solve_linear(matvec: LinearMap, rhs: Array) -> Array:
    solve = _dense if rhs.size <= _LARGEST_DENSE_SYSTEM else _iterative
    return lax.custom_linear_solve(matvec, rhs, solve, solve)


def _dense(matvec: LinearMap, rhs: Array) -> Array:
    # Least squares gives a finite answer where the minimiser is not unique.
    matrix = jax.vmap(matvec, out_axes=1)(jnp.eye(rhs.size, dtype=rhs.dtype))
    with jax.default_matmul_precision("highest"):
        return jnp.linalg.lstsq(matrix, rhs)[0]


def _iterative(matvec: LinearMap, rhs: Array) -> Array:
    tol = float(jnp.finfo(rhs.dtype).eps) ** 0.7
    return jax.scipy.sparse.linalg.gmres(matvec, rhs, tol=tol, restart=50, maxiter=200)[0]
