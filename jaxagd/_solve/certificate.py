"""How far a feasible point can be from optimal, judged from one exact gradient."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxagd._core import tree
from jaxagd._core.tree import PyTree
from jaxagd.geometry._base import Euclidean, Geometry
from jaxagd.geometry._l1_penalty import L1Penalty
from jaxagd.geometry._metric import Metric
from jaxagd.problems._problem import Problem, insight_into


def certificate(problem: Problem, x: PyTree, gradient: PyTree) -> Array:
    """An upper bound on f(x) − f*, or infinity. Each candidate minimises a lower model of f."""
    geometry = problem.geometry
    bounds = [_over_set(geometry, x, gradient), _by_curvature(problem, x, gradient)]
    if isinstance(geometry, L1Penalty) and insight_into(problem).loss is not None:
        bounds.append(_over_level_set(problem, geometry, x, gradient))
    stacked = jnp.stack([jnp.asarray(bound, tree.dtype(x)) for bound in bounds])
    return jnp.maximum(jnp.min(jnp.where(jnp.isnan(stacked), jnp.inf, stacked)), 0)


def _with_rounding(*terms: Array) -> Array:
    """The sum, raised by what rounding may have taken from it."""
    stacked = jnp.stack(terms)
    return stacked.sum() + 2 * jnp.finfo(stacked.dtype).eps * jnp.abs(stacked).sum()


def _over_set(geometry: Geometry, x: PyTree, gradient: PyTree) -> Array | float:
    """The Frank–Wolfe gap."""
    support = geometry.support(tree.scale(-1, gradient))
    return jnp.inf if support is None else _with_rounding(tree.dot(gradient, x), support)


def _by_curvature(problem: Problem, x: PyTree, gradient: PyTree) -> Array | float:
    """The gap to the minimum of f(x) + ⟨g, u − x⟩ + μ‖u − x‖²/2 + h(u)."""
    geometry, mu = problem.geometry, problem.strong_convexity
    if geometry.norm == "custom" and not isinstance(geometry, Metric):
        return jnp.inf
    scale = 1 / jnp.where(mu > 0, mu, 1)
    if isinstance(geometry, Euclidean | Metric):
        return jnp.where(mu > 0, scale * tree.squared_norm(gradient) / 2, jnp.inf)
    target = tree.add_scaled(x, -scale, gradient)
    u = geometry.prox(target, scale)
    # The prox gives a subgradient s of h at u. Using it, not just u, keeps the bound true when
    # the step to the target is lost to rounding.
    subgradient = tree.scale(mu, tree.sub(target, u))
    gap = _with_rounding(
        scale * tree.squared_norm(tree.add_scaled(gradient, 1, subgradient)) / 2,
        tree.dot(subgradient, tree.sub(u, x)),
        geometry.penalty(x),
        -geometry.penalty(u),
    )
    return jnp.where(mu > 0, gap, jnp.inf)


def _over_level_set(problem: Problem, lasso: L1Penalty, x: PyTree, gradient: PyTree) -> Array:
    """With a non-negative loss, the penalty at a minimiser is at most the objective at x."""
    overshoot = jax.tree.map(lambda g, w: jnp.abs(g) / w - 1, gradient, lasso.weights(x))
    beyond = problem.value(x) * jnp.maximum(tree.largest(overshoot), 0)
    return _with_rounding(tree.dot(gradient, x), lasso.penalty(x), beyond)


def gradient_mapping(geometry: Geometry, x: PyTree, gradient: PyTree, step: Array) -> Array:
    """‖x − prox(x − step·g)‖/step, written so that a step lost to rounding does not read as 0."""
    if geometry.norm == "custom" and not isinstance(geometry, Metric):
        return (
            jnp.sqrt(geometry.squared_norm(tree.sub(x, geometry.descend(x, gradient, step)))) / step
        )
    target = tree.add_scaled(x, -step, gradient)
    correction = tree.sub(target, geometry.prox(target, step))
    return jnp.sqrt(tree.squared_norm(tree.add_scaled(gradient, 1 / step, correction)))
