"""`adaptive`, with orthogonalised steps for matrices, as in Muon (Jordan and others, 2024)."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxagd._core import tree
from jaxagd._core.devices import with_automatic_sharding
from jaxagd._core.node import static
from jaxagd._core.tree import PyTree
from jaxagd._methods.adaptive import Adaptive, AdaptiveState, Part
from jaxagd._methods.base import Method, Setting

# Muon's quintic, which brings singular values to between about 0.7 and 1.2.
_NEWTON_SCHULZ, _ITERATIONS = (3.4445, -4.7750, 2.0315), 5
# Chosen on the development tasks of benchmarks/real_training.py.
_MOMENTUM, _ROOT_MEAN_SQUARE = 0.9, 0.3
_LEAST_DISTANCE, _WARM_UP = 2.0, 100  # over the RMS of a matrix's first weights; steps


class SpectralState(NamedTuple):
    inner: AdaptiveState
    momentum: PyTree  # None for a leaf that takes plain steps

    @property
    def y(self) -> PyTree:
        return self.inner.y


def is_matrix(leaf: Array) -> bool:
    return sum(side > 1 for side in leaf.shape) > 1


class WithLessMomentum(Adaptive):
    """The matrices have a momentum of their own, so the query point lags less."""

    least_share: ClassVar[float] = 0.25


class Spectral(Method):
    inner: WithLessMomentum
    choose: Callable[[PyTree], PyTree] = static()  # from the parameters to a flag for each leaf
    sizes_its_own_steps: ClassVar[bool] = True

    def init(self, x0: PyTree, setting: Setting) -> SpectralState:
        def first_momentum(leaf: Array, is_chosen: bool) -> Array | None:
            return jnp.zeros_like(leaf) if is_chosen and is_matrix(leaf) else None

        inner = self.inner.init(x0, setting)
        if not jax.tree.leaves(x0):  # optax probes a state's layout with an empty tree.
            return SpectralState(inner, x0)
        parts = tuple(part._replace(basis=None) for part in inner.parts)
        momentum = jax.tree.map(first_momentum, x0, self.choose(x0))
        return SpectralState(inner._replace(parts=parts), momentum)

    def query(self, state: SpectralState, setting: Setting, phase: int) -> PyTree:
        return self.inner.query(state.inner, setting, phase)

    def update(
        self, state: SpectralState, x: PyTree, gradient: PyTree, setting: Setting, phase: int
    ) -> SpectralState:
        if not jax.tree.leaves(x):
            return state
        inner, gradient, direction = self.inner.observed(state.inner, gradient, setting)

        def with_momentum(plain: Array, old: Array | None, is_pruned: Array) -> Array | None:
            return None if old is None else jnp.where(is_pruned, 0, _MOMENTUM * old + plain)

        def step(plain: Array, momentum: Array | None, variance: Array, is_pruned: Array) -> Array:
            if momentum is None:
                return plain
            ahead = jnp.where(is_pruned, 0, plain + _MOMENTUM * momentum)
            mixed = with_automatic_sharding(orthogonalised, ahead, like=ahead)
            # Where no gradient has ever come, as under a mask, the plain step is zero.
            return jnp.where(is_pruned | (variance == 0), plain, mixed)

        pruned = jax.tree.map(_is_pruned, state.inner.y, state.inner.z, state.inner.variance)
        momentum = jax.tree.map(with_momentum, direction, state.momentum, pruned)
        direction = jax.tree.map(step, direction, momentum, inner.variance, pruned)
        inner = _with_least_distances(inner, momentum)
        return SpectralState(self.inner.moved(inner, x, gradient, direction, setting), momentum)

    def state_after_outside_move(self, state: SpectralState, params: PyTree, drift: PyTree) -> Any:
        return state._replace(inner=self.inner.state_after_outside_move(state.inner, params, drift))

    def weight(self, state: SpectralState, setting: Setting) -> Array:
        return self.inner.weight(state.inner, setting)


def _is_pruned(y: Array, z: Array, variance: Array) -> Array:
    """The gradient of such an entry never fades, so it must not be mixed into the others' steps."""
    return (y == 0) & (z == 0) & (variance > 0)


def _with_least_distances(state: AdaptiveState, momentum: PyTree) -> AdaptiveState:
    """Training from scratch moves a matrix by about its first size.

    Orthogonalised steps oscillate in the steepest directions, so its own estimate stays lower.
    """
    share = _LEAST_DISTANCE * jnp.minimum(state.clock / _WARM_UP, 1)

    def raised(part: Part, z: Array, travel: Array, momentum: Array | None) -> Part:
        if momentum is None:
            return part
        size = tree.like(tree.root(jnp.mean((z + travel) ** 2)), share)
        return part._replace(distance=jnp.maximum(part.distance, share * size))

    structure: Any = jax.tree.structure(state.z)
    leaves = map(structure.flatten_up_to, (state.z, state.travel, momentum))
    return state._replace(parts=tuple(map(raised, state.parts, *leaves)))


def orthogonalised(leaf: Array) -> Array:
    """Roughly U·Vᵀ of its SVD, scaled. The longer of its end axes is one side of the matrix.

    That is a convolution's output channels, whether they are stored first or last.
    """
    shape = [side for side in leaf.shape if side > 1]
    matrix = leaf.reshape((shape[0], -1) if shape[0] > shape[-1] else (-1, shape[-1]))
    is_tall, (a, b, c) = len(matrix) > matrix.shape[1], _NEWTON_SCHULZ
    matrix = matrix.T if is_tall else matrix
    matrix = tree.ratio(matrix, tree.root(jnp.sum(matrix**2)))

    def iterate(_: int, matrix: Array) -> Array:
        gram = matrix @ matrix.T
        return a * matrix + (b * gram + c * gram @ gram) @ matrix

    matrix = jax.lax.fori_loop(0, _ITERATIONS, iterate, matrix)
    matrix *= _ROOT_MEAN_SQUARE * matrix.shape[1] ** 0.5
    return (matrix.T if is_tall else matrix).reshape(leaf.shape)
