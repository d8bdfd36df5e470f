"""The rule for training: AGD+'s form, with steps that it sizes from the distance travelled.

docs/training.md explains it. Its constants were chosen on the development tasks of
benchmarks/training.py.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxagd._core import checks, tree
from jaxagd._core.branch import when, when_on_cpu
from jaxagd._core.tree import PyTree, Scalar
from jaxagd._methods.base import Method, Setting
from jaxagd._methods.eigenbasis import Basis
from jaxagd.geometry import Geometry
from jaxagd.geometry._base import is_plain

_FIRST_DISTANCE = 1e-5
_STEP = 0.4  # of the distance
_VARIANCE_DECAY = 0.999
_MOST_APART = 10.0  # a leaf's distance, from that of the whole model
# The estimate is a lower bound that starts far too low, so at first it is trusted beyond itself.
_EARLY_BOOST, _EARLY_STEPS = 3.0, 100
_MOST_GROWTH = 2.0  # at one review
_MOST_AHEAD = 4.0  # the distance, over the mean travel of an entry
_NOTICED = 0.003  # of the distance: a tenth of what one step moves the query
_REVIEW_INTERVAL = 10
# The share of z in the query point: this, plus _DAMPING for each step's worth that z has strayed.
_LEAST_SHARE, _MOST_SHARE, _DAMPING = 0.08, 0.4, 0.2
_RECENT, _LONGEST_MEMORY = 0.25, 500  # the share of the steps that judge the straying
_LEAST_DEVIATION = 1e-5  # of a matrix's mean. Below it, a rotated gradient is rounding.


class Part(NamedTuple):
    """What is kept for each leaf."""

    distance: Array  # d
    progress: Array  # Σ step·⟨g, travel⟩
    floor: Array
    basis: Basis | None


class AdaptiveState(NamedTuple):
    y: PyTree
    z: PyTree
    travel: PyTree  # from z back to the start
    variance: PyTree  # of the gradient, in each leaf's basis
    parts: Any  # a tuple of `Part`s
    count: Array  # type: ignore[assignment]
    clock: Array  # the steps so far, each counted at its multiplier, up to 1
    total_weight: Array
    stray: Array  # a recent mean of ⟨g, z − y⟩
    descent: Array  # the same mean of ⟨g, step⟩


class Adaptive(Method):
    weight_decay: PyTree = None  # a number, or one for each leaf
    sizes_its_own_steps: ClassVar[bool] = True

    def init(self, x0: PyTree, setting: Setting) -> AdaptiveState:
        zero, rotates = jnp.zeros((), tree.dtype(x0)), is_plain(setting.geometry)
        parts = tuple(
            Part(zero + _FIRST_DISTANCE, zero, zero, Basis.of(leaf) if rotates else None)
            for leaf in jax.tree.leaves(x0)
        )
        # optax probes the layout with an empty tree, and a leaf there stands for any subtree.
        zeros = tree.zeros_like(x0)
        return AdaptiveState(x0, x0, zeros, zeros, parts or zero, jnp.int32(0), *[zero] * 4)

    def query(self, state: AdaptiveState, setting: Setting, phase: int) -> PyTree:
        share = _LEAST_SHARE + _DAMPING * tree.ratio(state.stray, state.descent)
        return tree.mix(state.y, state.z, jnp.clip(share, _LEAST_SHARE, _MOST_SHARE))

    def update(
        self, state: AdaptiveState, x: PyTree, gradient: PyTree, setting: Setting, phase: int
    ) -> AdaptiveState:
        if not jax.tree.leaves(x):
            return state
        clock = state.clock + tree.like(jnp.minimum(setting.step_size, 1), state.clock)
        state = state._replace(count=optax.safe_increment(state.count), clock=clock)
        state = _turned(state, gradient)
        k, rotated = state.count.astype(state.stray.dtype), _each(Basis.into, state, gradient)
        share = jnp.maximum(1 / k, 1 - _VARIANCE_DECAY)
        variance = tree.mix(state.variance, jax.tree.map(jnp.square, rotated), share)
        state = _reviewed(state._replace(variance=variance), gradient, rotated, setting)
        state = self._moved(state, x, gradient, rotated, setting)
        weight = jnp.sqrt(k) * self.weight(state, setting) ** 2
        total = state.total_weight + weight
        return state._replace(y=tree.mix(state.y, state.z, weight / total), total_weight=total)

    def _moved(
        self, state: AdaptiveState, x: PyTree, gradient: PyTree, rotated: PyTree, setting: Setting
    ) -> AdaptiveState:
        rates, variances = _rates(state, setting), _variances(state, setting.geometry)
        direction = _each(Basis.out_of, state, jax.tree.map(_normalised, rotated, variances))
        move, start = jax.tree.map(tree.scale, rates, direction), state.z
        if self.weight_decay is not None:
            decay = jax.tree.map(jnp.multiply, tree.spread(self.weight_decay, x), x)
            start = jax.tree.map(
                lambda z, rate, pull: tree.add_scaled(z, -rate, pull), start, rates, decay
            )
        if is_plain(setting.geometry):
            z, push = tree.sub(start, move), gradient
        else:
            deviations = jax.tree.map(tree.root, variances)
            z = _constrained(setting.geometry, start, move, gradient, rates, deviations)
            move = tree.sub(start, z)
            push = jax.tree.map(lambda m, s, r: tree.ratio(m * s, r), move, deviations, rates)
        gains = jax.tree.leaves(
            jax.tree.map(lambda r, p, t: r * _inner(p, t), rates, push, state.travel)
        )
        parts = (
            part._replace(progress=part.progress + gain)
            for part, gain in zip(state.parts, gains, strict=True)
        )
        return state._replace(
            z=z, travel=tree.add_scaled(state.travel, 1, move), parts=tuple(parts)
        )

    def dual_point_and_weight_sum(self, state: AdaptiveState, setting: Setting) -> tuple:
        return setting.geometry.to_dual(state.z), state.total_weight

    def state_after_outside_move(self, state: AdaptiveState, drift: PyTree) -> AdaptiveState:
        """Travel that a clip undid must not count, or the steps would grow without end."""

        def forget(part: Part, travel: Array, lead: Array, pull: Array) -> Array:
            return jnp.where(pull * jnp.sign(lead) < -_NOTICED * part.distance, 0, travel)

        leaves = map(jax.tree.leaves, (state.travel, tree.sub(state.z, state.y), drift))
        return state._replace(travel=_per_leaf(map(forget, state.parts, *leaves), state))

    def weight(self, state: AdaptiveState, setting: Setting) -> Array:
        """The geometric mean of the leaves' distances."""
        if not isinstance(state.parts, tuple):
            return state.parts
        return jnp.exp(jnp.log(_stacked(state, "distance")).mean())


def _per_leaf(values: Any, state: AdaptiveState) -> PyTree:
    return jax.tree.unflatten(jax.tree.structure(state.z), values)


def _stacked(state: AdaptiveState, field: str) -> Array:
    return jnp.stack([getattr(part, field) for part in state.parts])


def _each(change_basis: Any, state: AdaptiveState, arrays: PyTree) -> PyTree:
    pairs = zip(state.parts, jax.tree.leaves(arrays), strict=True)
    return _per_leaf((change_basis(p.basis, a) if p.basis else a for p, a in pairs), state)


def _rates(state: AdaptiveState, setting: Setting) -> PyTree:
    return _per_leaf((_STEP * setting.step_size * part.distance for part in state.parts), state)


def _inner(left: Array, right: Array) -> Array:
    """On a CPU, a product reads each array once, where a sum of products stores them first."""
    if any(jax.typeof(left).sharding.spec):
        return jnp.sum(left * right)
    return jnp.vdot(left, right, precision=lax.Precision.HIGHEST)


def _normalised(gradient: Array, variance: Array) -> Array:
    return gradient * lax.rsqrt(jnp.maximum(variance, jnp.finfo(variance.dtype).tiny))


def _variances(state: AdaptiveState, geometry: Geometry) -> PyTree:
    """A set that ties the entries together needs one scale for all, or its projection is wrong."""
    if not geometry.is_separable_by_coordinate:
        return tree.spread(tree.total(lambda v: v, state.variance) / tree.size(state.z), state.z)
    pairs = zip(state.parts, jax.tree.leaves(state.variance), strict=True)
    return _per_leaf((tree.shift(v, p.floor**2) if p.basis else v for p, v in pairs), state)


def _constrained(
    geometry: Geometry, z: PyTree, move: PyTree, gradient: PyTree, rates: PyTree, deviations: PyTree
) -> PyTree:
    steps = jax.tree.map(
        lambda rate, deviation: tree.like(tree.ratio(rate, deviation), deviation), rates, deviations
    )
    if not geometry.is_separable_by_coordinate:
        return geometry.descend(z, gradient, tree.largest(steps))
    # Where no gradient has come, only the penalty pulls.
    steps = jax.tree.map(lambda s, rate: jnp.where(s == 0, tree.like(rate, s), s), steps, rates)
    return geometry.prox_with_coordinate_scales(tree.sub(z, move), steps)


def _turned(state: AdaptiveState, gradient: PyTree) -> AdaptiveState:
    """With each basis told of the gradient, and now and then refreshed."""
    leaves, variances = jax.tree.leaves(gradient), jax.tree.leaves(state.variance)
    pairs = {
        i: (p.basis.observe(leaves[i]), variances[i]) for i, p in enumerate(state.parts) if p.basis
    }
    if not pairs:
        return state
    is_due = (state.count < _REVIEW_INTERVAL) | (state.count % _REVIEW_INTERVAL == 0)
    pairs = when(is_due, lambda: {i: b.refreshed(v) for i, (b, v) in pairs.items()}, pairs)
    parts = list(state.parts)
    for index, (basis, variances[index]) in pairs.items():
        parts[index] = parts[index]._replace(basis=basis)
    return state._replace(parts=tuple(parts), variance=_per_leaf(variances, state))


def _reviewed(
    state: AdaptiveState, gradient: PyTree, rotated: PyTree, setting: Setting
) -> AdaptiveState:
    """With new distances and a new query share. These take sums over the model, so are rare."""
    distances, floors = _stacked(state, "distance"), _stacked(state, "floor")
    kept = (jnp.stack([distances, floors]), state.stray, state.descent)
    is_due = (state.count <= _EARLY_STEPS) | (state.count % _REVIEW_INTERVAL == 0)
    review = functools.partial(_review, state, gradient, rotated, setting)
    numbers, stray, descent = when_on_cpu(is_due, review, kept)
    parts = (
        part._replace(distance=distance, floor=floor)
        for part, distance, floor in zip(state.parts, *numbers, strict=True)
    )
    return state._replace(parts=tuple(parts), stray=stray, descent=descent)


def _review(state: AdaptiveState, gradient: PyTree, rotated: PyTree, setting: Setting) -> tuple:
    def sums(term: Any, *trees: PyTree) -> Array:
        totals = jax.tree.map(functools.partial(tree.total, term), *trees)
        return tree.like(jnp.stack(jax.tree.leaves(totals)), k)

    k = state.count.astype(state.stray.dtype)
    deviations = jax.tree.map(tree.root, _variances(state, setting.geometry))
    old, progress = _stacked(state, "distance"), _stacked(state, "progress")
    # Σ step·g is about deviation·travel, so convexity gives progress ≤ distance·reach.
    reach = sums(lambda s, t: s * jnp.abs(t), deviations, _each(Basis.into, state, state.travel))
    mass = sums(lambda s: s, deviations)
    whole = _distance(progress.sum(), reach.sum(), mass.sum())
    own = _distance(progress, reach, mass)
    apart = _MOST_APART if setting.geometry.is_separable_by_coordinate else 1
    boost = 1 + _EARLY_BOOST * jnp.exp(-state.clock / _EARLY_STEPS)
    estimate = jnp.clip(own, whole / apart, whole * apart) * boost
    distances = jnp.clip(estimate, old, _MOST_GROWTH * old)

    sizes = [
        leaf.size * bool(p.basis)
        for p, leaf in zip(state.parts, jax.tree.leaves(state.z), strict=True)
    ]
    floors = _LEAST_DEVIATION * tree.ratio(mass, jnp.array(sizes, k.dtype))
    descent = tree.dot(
        _STEP * setting.step_size * old,
        sums(lambda g, s: g * tree.ratio(g, s), rotated, deviations),
    )
    stray = tree.dot(gradient, tree.sub(state.z, state.y))
    elapsed = jnp.where(state.count <= _EARLY_STEPS, 1, _REVIEW_INTERVAL)
    share = jnp.minimum(elapsed / jnp.minimum(_RECENT * k, _LONGEST_MEMORY), 1)
    means = tree.mix((state.stray, state.descent), (stray, descent), share)
    return jnp.stack([distances, floors]), *means


def _distance(progress: Array, reach: Array, mass: Array) -> Array:
    return jnp.minimum(tree.ratio(progress, reach), _MOST_AHEAD * tree.ratio(reach, mass))


def adaptive(weight_decay: Scalar = 0.0) -> Adaptive:
    """The rule of `optim.auto()`, for training. It uses no smoothness, rate or horizon.

    z moves along the gradient, scaled to unit size in each entry, by 0.4 of an estimate of the
    distance to the optimum. The answer y averages z, and gradients are taken between the two.
    On a convex problem in `solve` or `sweep`, `auto` is the better choice.

    Args:
        weight_decay: Decoupled from the gradient's scale, as in AdamW.

    >>> round(float(ja.solve(ja.problems.cycle(10), adaptive()).value), 3)
    -0.45
    """
    weight_decay = checks.non_negative("weight_decay", weight_decay)
    return Adaptive(weight_decay if checks.is_traced(weight_decay) or weight_decay else None)
