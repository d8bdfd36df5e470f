"""How far a feasible point can be from optimal, judged from one exact gradient."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxagd._core import tree
from jaxagd._core.tree import PyTree
from jaxagd.geometry._base import Geometry, has_euclidean_prox
from jaxagd.problems._problem import Problem


def certificate(problem: Problem, x: PyTree, gradient: PyTree, error: PyTree = None) -> Array:
    """An upper bound on f(x) − f*, or infinity. Each candidate minimises a lower model of f.

    `error` bounds the rounding in each entry of the gradient.
    """
    candidates = (_over_set, _by_curvature, _over_level_set)
    bounds = [bound(problem, x, gradient, error) for bound in candidates]
    return jnp.maximum(functools.reduce(jnp.fmin, bounds, jnp.asarray(jnp.inf, tree.dtype(x))), 0)


def _with_rounding(*terms: Array) -> Array:
    """The sum, raised by what rounding may have taken from it."""
    stacked = jnp.stack(terms)
    return stacked.sum() + 2 * jnp.finfo(stacked.dtype).eps * jnp.abs(stacked).sum()


def _over_set(problem: Problem, x: PyTree, gradient: PyTree, error: PyTree) -> Array | float:
    """The Frank–Wolfe gap."""
    support = problem.geometry.support(tree.scale(-1, gradient))
    if support is None:
        return jnp.inf
    gap = _with_rounding(tree.dot(gradient, x), support)
    if error is None:
        return gap
    extents = (jnp.asarray(problem.geometry.support(sign * error)) for sign in (1, -1))
    return gap + tree.dot(error, jnp.abs(x)) + jnp.maximum(*map(jnp.abs, extents))


def _by_curvature(problem: Problem, x: PyTree, gradient: PyTree, error: PyTree) -> Array | float:
    """The gap to the minimum of f(x) + ⟨g, u − x⟩ + μ‖u − x‖²/2 + h(u)."""
    geometry, mu = problem.geometry, problem.strong_convexity
    if not has_euclidean_prox(geometry):
        return jnp.inf
    scale = 1 / jnp.where(mu > 0, mu, 1)

    def descent(slope: PyTree) -> Array:
        return scale * tree.squared_norm(_widened(slope, error)) / 2

    if geometry.leaves_points_unconstrained:
        return jnp.where(mu > 0, descent(gradient), jnp.inf)
    target = tree.add_scaled(x, -scale, gradient)
    u = geometry.prox(target, scale)
    # The prox gives a subgradient s of h at u. Using it, not just u, keeps the bound true when
    # the step to the target is lost to rounding.
    subgradient = tree.scale(mu, tree.sub(target, u))
    gap = _with_rounding(
        descent(tree.add_scaled(gradient, 1, subgradient)),
        tree.dot(subgradient, tree.sub(u, x)),
        geometry.penalty(x),
        -geometry.penalty(u),
    )
    return jnp.where(mu > 0, gap, jnp.inf)


def _widened(gradient: PyTree, error: PyTree) -> PyTree:
    return gradient if error is None else jnp.abs(gradient) + error


def _over_level_set(problem: Problem, x: PyTree, gradient: PyTree, error: PyTree) -> Array | float:
    """The penalty at a minimiser is at most the objective at x, less the least loss."""
    least = problem.lower_bound_of_loss()
    length = problem.geometry.penalty_dual_norm_of(_widened(gradient, error))
    if least is None or length is None:
        return jnp.inf
    beyond = (problem.value(x) - least) * jnp.maximum(length - 1, 0)
    beyond += 0 if error is None else tree.dot(error, jnp.abs(x))
    return _with_rounding(tree.dot(gradient, x), problem.geometry.penalty(x), beyond)


def gradient_mapping(geometry: Geometry, x: PyTree, gradient: PyTree, step: Array) -> Array:
    """‖x − prox(x − step·g)‖/step, written so that a step lost to rounding does not read as 0."""
    if not has_euclidean_prox(geometry):
        return (
            jnp.sqrt(geometry.squared_norm(tree.sub(x, geometry.descend(x, gradient, step)))) / step
        )
    target = tree.add_scaled(x, -step, gradient)
    correction = tree.sub(target, geometry.prox(target, step))
    return jnp.sqrt(tree.squared_norm(tree.add_scaled(gradient, 1 / step, correction)))
