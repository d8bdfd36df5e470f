"""Derivatives of a minimiser, from its optimality condition instead of the iterations.

The condition is x = P(x − s·∇f(x)), where P is the proximal map. With J the Jacobian of P and H
the Hessian, a change b in its right side moves x by the solution of (I − J + s·J·H)·dx = b.
The rules below are traced only when a derivative is asked for.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxagd._core import tree
from jaxagd._core.tree import PyTree
from jaxagd._solve import linear_system
from jaxagd._solve.linear_system import LinearMap
from jaxagd.geometry._base import has_euclidean_prox
from jaxagd.problems._problem import Problem

_LARGEST_DENSE_SYSTEM = 1000


@jax.custom_jvp
def minimiser(problem: Problem, x: PyTree, step: Array) -> PyTree:
    """x, as a function of the problem. A step of NaN makes the derivative NaN."""
    return x


@jax.custom_jvp
def minimum(problem: Problem, x: PyTree, step: Array, value: Array) -> Array:
    """The value at the minimiser x, as a function of the problem."""
    return value


def _minimiser_rule(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    problem, _, step = primals
    x = minimiser(*primals)
    step = _long_enough(problem, x, step)
    push = _along(tangents[0], problem, lambda p: _descend(p, x, p.gradient(x), step))
    flat, unravel = ravel_pytree(push)
    return x, unravel(_solve(problem, x, step, flat))


def _minimum_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The envelope theorem. It needs no linear solve, so the minimiser need not be unique."""
    problem, x, step, _ = primals
    gradient, step = problem.gradient(x), _long_enough(problem, x, step)

    def value(changed: Problem) -> Array:
        moved = tree.sub(*(_descend(p, x, gradient, step) for p in (changed, problem)))
        return changed.value(tree.add_scaled(x, 1, moved))

    return minimum(*primals), _along(tangents[0], problem, value)


minimiser.defjvp(_minimiser_rule, symbolic_zeros=True)
minimum.defjvp(_minimum_rule, symbolic_zeros=True)


def _along(tangent: Problem, problem: Problem, function: Callable[[Problem], PyTree]) -> PyTree:
    """The derivative of function(problem), through only the leaves that change."""
    leaves, structure = jax.tree.flatten(problem)
    changes = dict(enumerate(jax.tree.leaves(tangent)))
    changes = {i: change for i, change in changes.items() if not isinstance(change, SymbolicZero)}

    def of_changed(changed: dict) -> PyTree:
        return function(
            jax.tree.unflatten(structure, [changed.get(i, a) for i, a in enumerate(leaves)])
        )

    return jax.jvp(of_changed, ({i: leaves[i] for i in changes},), (changes,))[1]


def _descend(problem: Problem, x: PyTree, gradient: PyTree, step: Array) -> PyTree:
    if not has_euclidean_prox(problem.geometry):
        return problem.geometry.descend(x, gradient, step)
    return problem.geometry.prox(_target(problem, x, gradient, step), step)


def _visible_step(x: PyTree, gradient: PyTree) -> PyTree:
    """The step size at which the gradient moves x by far more than rounding."""
    share = float(jnp.finfo(tree.dtype(x)).eps) ** (2 / 3)
    return share * tree.ratio(tree.max_norm(x), tree.max_norm(gradient))


def _long_enough(problem: Problem, x: PyTree, step: Array) -> Array:
    """Any step will do, but one that rounding hides leaves P's active face in doubt.

    A penalty's P changes with the step, so the step grows. For a set, `_target` moves instead.
    """
    if not problem.geometry.has_penalty:
        return step
    return jnp.maximum(step, lax.stop_gradient(_visible_step(x, problem.gradient(x))))


def _target(problem: Problem, x: PyTree, gradient: PyTree, step: Array) -> PyTree:
    """x − step·gradient. Beyond a set it goes further, which does not change its projection."""
    geometry, target = problem.geometry, tree.add_scaled(x, -step, gradient)
    if geometry.has_penalty or geometry.leaves_points_unconstrained:
        return target
    x, gradient = lax.stop_gradient((x, gradient))

    def further(point: PyTree, slope: PyTree) -> PyTree:
        return tree.scale(jnp.maximum(_visible_step(point, slope) - step, 0), slope)

    if not geometry.is_separable_by_coordinate:
        return tree.sub(target, further(x, gradient))
    return tree.sub(target, jax.tree.map(jnp.vectorize(further), x, gradient))


def _solve(problem: Problem, x: PyTree, step: Array, rhs: Array) -> Array:
    flat, unravel = ravel_pytree(x)

    def linearised(function: Callable[[PyTree], PyTree], at: Array) -> LinearMap:
        return jax.linearize(lambda u: ravel_pytree(function(unravel(u)))[0], at)[1]

    is_small = rhs.size <= _LARGEST_DENSE_SYSTEM
    if not has_euclidean_prox(problem.geometry):
        image = linearised(lambda u: _descend(problem, u, problem.gradient(u), step), flat)
        general = linear_system.direct if is_small else linear_system.gmres
        return lax.custom_linear_solve(lambda v: v - image(v), rhs, general, general)
    target = ravel_pytree(_target(problem, x, problem.gradient(x), step))[0]
    hessian = linearised(problem.gradient, flat)
    jacobian = linearised(lambda u: problem.geometry.prox(u, step), target)

    def curvature(v: Array) -> Array:
        return step * hessian(v)

    # In this order, a small curvature is not lost beside the identity. Autodiff would transpose
    # the first into another.
    def matvec(v: Array) -> Array:
        return (v - jacobian(v)) + jacobian(curvature(v))

    def vecmat(v: Array) -> Array:
        return (v - jacobian(v)) + curvature(jacobian(v))

    def symmetric(w: Array) -> Array:
        """With dx = b + J·w, the system for w."""
        return jacobian(vecmat(w))

    def inverse(source: Array) -> Array:
        return jacobian(linear_system.conjugate_gradients(symmetric, jacobian(source), source))

    def solve(_: LinearMap, b: Array) -> Array:
        if is_small:
            return linear_system.direct(matvec, b)
        return linear_system.checked(matvec, b + inverse(b - curvature(b)), b)

    def solve_transposed(_: LinearMap, b: Array) -> Array:
        if is_small:
            return linear_system.direct(vecmat, b)
        pulled = inverse(b)
        return linear_system.checked(vecmat, b + pulled - curvature(pulled), b)

    return lax.custom_linear_solve(matvec, rhs, solve, solve_transposed)
