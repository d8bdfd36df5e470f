"""`adaptive`, with orthogonalised steps for matrices, as in Muon (Jordan and others, 2024)."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from optax.contrib import MuonDimensionNumbers

from jaxagd._core import tree
from jaxagd._core.devices import with_automatic_sharding
from jaxagd._core.node import static
from jaxagd._core.tree import PyTree
from jaxagd._methods.adaptive import Adaptive, AdaptiveState, Part, mean_square, normalised
from jaxagd._methods.base import Method, Setting

# Muon's quintic, which brings singular values to between about 0.7 and 1.2.
_NEWTON_SCHULZ, _ITERATIONS = (3.4445, -4.7750, 2.0315), 5
# Chosen on the development tasks of benchmarks/training.
_MOMENTUM, _ROOT_MEAN_SQUARE = 0.9, 0.3
# A matrix's least distance peaks at this step. It is then the smaller of these multiples, of
# 1/√(its longer side) and of the RMS of its first weights.
_WARM_UP, _PEAK_FOR_SHAPE, _PEAK_FOR_SIZE = 100, 0.5, 4.0
_DECAY = 1 / 3  # It then falls like 1/step to this power.


class SpectralState(NamedTuple):
    inner: AdaptiveState
    momentum: PyTree  # None for a leaf that takes plain steps

    @property
    def y(self) -> PyTree:
        return self.inner.y


class Spectral(Method):
    inner: Adaptive
    # From the parameters to a flag, or to the axes of the matrices, for each leaf.
    choose: Callable[[PyTree], PyTree] = static()
    sizes_its_own_steps: ClassVar[bool] = True

    def init(self, x0: PyTree, setting: Setting) -> SpectralState:
        def first_momentum(leaf: Array, choice: Any) -> Array | None:
            return jnp.zeros_like(leaf) if choice and _axes(leaf, choice) else None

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
        old, choices = state.inner, self.choose(x)
        structure: Any = jax.tree.structure(x)
        columns = (old.y, old.z, old.variance, gradient, state.momentum, choices)
        turned = functools.partial(_turned, (old.count + 1).astype(old.clock.dtype))
        rows = map(turned, old.parts, *map(structure.flatten_up_to, columns))
        direction, momentum = map(structure.unflatten, zip(*rows, strict=True))
        least = functools.partial(_least_distances, momentum, choices)
        inner = self.inner.stepped(old, x, gradient, setting, direction, least)
        return SpectralState(inner, momentum)

    def state_after_outside_move(self, state: SpectralState, params: PyTree, drift: PyTree) -> Any:
        return state._replace(inner=self.inner.state_after_outside_move(state.inner, params, drift))

    def weight(self, state: SpectralState, setting: Setting) -> Array:
        return self.inner.weight(state.inner, setting)


def _turned(k: Array, part: Part, *leaf: Any) -> tuple[Array | None, Array | None]:
    """A leaf's direction, and its new momentum."""
    y, z, old, gradient, momentum, choice = leaf
    if momentum is None:
        return None, None
    variance = mean_square(old, gradient, part, k)
    plain = normalised(gradient, variance)
    # The gradient of a pruned entry never fades, so it must not be mixed into the others' steps.
    is_pruned = (y == 0) & (z == 0) & (old > 0)
    momentum = jnp.where(is_pruned, 0, _MOMENTUM * momentum + plain)
    ahead = jnp.where(is_pruned, 0, plain + _MOMENTUM * momentum)
    mixed = with_automatic_sharding(lambda a: orthogonalised(a, choice), ahead, like=ahead)
    # Where no gradient has ever come, as under a mask, the plain step is zero.
    return jnp.where(is_pruned | (variance == 0), plain, mixed), momentum


def _least_distances(momentum: PyTree, choices: PyTree, state: AdaptiveState) -> Array:
    """Orthogonalised steps oscillate in the steepest directions, which keeps the estimate too low.

    So matrices get a schedule too, which warms up and then falls slowly. As in Muon, it sets the
    spectral norm of a step. A matrix that starts smaller than that may have to stay small.
    """

    def peak(z: Array, travel: Array, momentum: Array | None, choice: Any) -> Array:
        if momentum is None:
            return jnp.zeros_like(state.clock)
        side = max(_sizes(z, _axes(z, choice))[1:])
        size = tree.like(tree.root(jnp.mean((z + travel) ** 2)), state.clock)
        return jnp.minimum(_PEAK_FOR_SHAPE / side**0.5, _PEAK_FOR_SIZE * size)

    structure: Any = jax.tree.structure(state.z)
    leaves = map(structure.flatten_up_to, (state.z, state.travel, momentum, choices))
    time = state.clock / _WARM_UP
    return jnp.minimum(time, jnp.maximum(time, 1) ** -_DECAY) * jnp.stack(list(map(peak, *leaves)))


def _sizes(leaf: Array, groups: Any) -> list[int]:
    """The number of its matrices, and their two sides."""
    return [math.prod(leaf.shape[axis] for axis in group) for group in groups]


def _axes(leaf: Array, choice: Any) -> tuple[list[int], list[int], list[int]] | None:
    """Those that stack matrices, and those of their two sides. None if the leaf has no matrix."""
    long = [axis for axis, side in enumerate(leaf.shape) if side > 1]
    if len(long) < 2:
        return None
    if not isinstance(choice, MuonDimensionNumbers):
        # The longer end axis is a convolution's output, whether that is stored first or last.
        output = long[0] if leaf.shape[long[0]] > leaf.shape[long[-1]] else long[-1]
        return [], [axis for axis in range(leaf.ndim) if axis != output], [output]
    given = [np.atleast_1d(axes).tolist() for axes in choice]
    inputs, outputs = (
        [a % leaf.ndim for a in axes if -leaf.ndim <= a < leaf.ndim] for axes in given
    )
    if len({*inputs, *outputs}) < sum(map(len, given)):
        raise ValueError(
            f"spectral has {choice} for a parameter of shape {leaf.shape}. Name distinct axes "
            "that it has, or give None for plain steps."
        )
    return [axis for axis in range(leaf.ndim) if axis not in inputs + outputs], inputs, outputs


def orthogonalised(leaf: Array, choice: Any = True) -> Array:
    """Roughly U·Vᵀ of the SVD of each of its matrices, scaled."""
    groups: Any = _axes(leaf, choice)
    order = [axis for group in groups for axis in group]
    arranged = leaf.transpose(order)
    matrices = arranged.reshape(_sizes(leaf, groups))
    # A lone matrix keeps to plain products, which a CPU does faster than batched ones.
    mixed = jax.vmap(_polar_factor)(matrices) if groups[0] else _polar_factor(matrices[0])
    return mixed.reshape(arranged.shape).transpose(np.argsort(order))


def _polar_factor(matrix: Array) -> Array:
    is_tall, (a, b, c) = len(matrix) > matrix.shape[1], _NEWTON_SCHULZ
    matrix = matrix.T if is_tall else matrix
    matrix = tree.ratio(matrix, tree.root(jnp.sum(matrix**2)))

    def iterate(_: int, matrix: Array) -> Array:
        gram = matrix @ matrix.T
        return a * matrix + (b * gram + c * gram @ gram) @ matrix

    matrix = jax.lax.fori_loop(0, _ITERATIONS, iterate, matrix)
    matrix *= _ROOT_MEAN_SQUARE * matrix.shape[1] ** 0.5
    return matrix.T if is_tall else matrix
