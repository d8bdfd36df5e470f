"""The rule for training: AGD+'s form, with steps that it sizes from the distance travelled.

docs/concepts/training-rule.md explains it. It was chosen on the development part of
benchmarks/training/suite.py.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxagd._core import checks, tree
from jaxagd._core.branch import when_on_cpu
from jaxagd._core.tree import PyTree, Scalar
from jaxagd._methods import outside_moves
from jaxagd._methods.base import Method, Setting
from jaxagd._methods.eigenbasis import Basis
from jaxagd.geometry import Geometry
from jaxagd.geometry._base import is_plain

_FIRST_DISTANCE = 1e-5
_STEP = 0.5  # of the distance
_LEAST_SHARE = 0.2  # of z in the query point
_RECENT, _LONGEST_MEMORY = 0.25, 1000  # of the moving means: a share of the steps, and steps
_SPREAD = 4.0  # how far a leaf's distance may be from the model's mean, as a factor
# The estimate is a lower bound that starts far too low, so at first it is trusted beyond itself.
_EARLY_BOOST, _EARLY_STEPS = 3.0, 100
_MOST_GROWTH = 2.0  # at one review
_MOST_DECAY = 0.75  # the distance falls no faster than 1/step to this power
_REVIEW_INTERVAL = 10
# A step that is too long makes ⟨g, travel⟩ alternate in sign. The distances are then cut by a share
# at each step. Noise alone gives the correlation a standard deviation of 0.1.
_CORRELATION_MEMORY, _LEAST_CORRELATION, _CUT = 50, -0.2, 0.005
_MOST_GRADIENT, _MOST_NORMALISED = 30.0, 5.0  # in root mean squares
_SMALL = 4096  # entries, in a leaf
_FLOOR_UNIT = 1e-5  # It is part of the stored state's meaning.


class Part(NamedTuple):
    """What is kept for each leaf."""

    distance: Array  # d
    progress: Array  # a recent sum of step·⟨g, travel⟩
    floor: Array  # _FLOOR_UNIT times the mean, over the entries, of the gradient's RMS
    basis: Basis | None


class AdaptiveState(NamedTuple):
    y: PyTree
    z: PyTree
    travel: PyTree  # from z back to the start
    variance: PyTree  # the mean square of each entry of the gradient
    parts: Any  # a tuple of `Part`s
    count: Array  # type: ignore[assignment]
    clock: Array  # the steps so far, each counted at its multiplier, up to 1
    total_weight: Array
    # Stored states fix these two names.
    stray: Array  # the sign of the last ⟨g, travel⟩
    descent: Array  # a recent mean of its product with the sign before


class _Leaf(NamedTuple):
    """All that the step of one leaf reads."""

    part: Part
    y: Array
    z: Array
    travel: Array
    variance: Array
    x: Array
    gradient: Array
    direction: Array | None
    decay: Any


class Adaptive(Method):
    weight_decay: PyTree = None  # a number, or one for each leaf
    sizes_its_own_steps: ClassVar[bool] = True
    revision_of_rule: ClassVar[int] = 2

    def init(self, x0: PyTree, setting: Setting) -> AdaptiveState:
        zero, has_bases = jnp.zeros((), tree.dtype(x0)), is_plain(setting.geometry)
        parts = tuple(
            Part(zero + _FIRST_DISTANCE, zero, zero, Basis.of(leaf) if has_bases else None)
            for leaf in jax.tree.leaves(x0)
        )
        # optax probes the layout with an empty tree, and a leaf there stands for any subtree.
        zeros = tree.zeros_like(x0)
        return AdaptiveState(x0, x0, zeros, zeros, parts or zero, jnp.int32(0), *[zero] * 4)

    def query(self, state: AdaptiveState, setting: Setting, phase: int) -> PyTree:
        return tree.mix(state.y, state.z, self._query_share(state))

    def _query_share(self, state: AdaptiveState) -> Array:
        """Early gradients come from z itself, or the distance would overshoot unseen."""
        return jnp.maximum(jnp.exp(-state.clock / _EARLY_STEPS), _LEAST_SHARE)

    def update(
        self, state: AdaptiveState, x: PyTree, gradient: PyTree, setting: Setting, phase: int
    ) -> AdaptiveState:
        return self.stepped(state, x, gradient, setting, jax.tree.map(lambda _: None, x))

    def stepped(
        self,
        state: AdaptiveState,
        x: PyTree,
        gradient: PyTree,
        setting: Setting,
        given: PyTree,
        least_distances: Callable[[AdaptiveState], Scalar] = lambda _: 0.0,
    ) -> AdaptiveState:
        """`given` holds a direction for each leaf, or None for its gradient at unit size."""
        if not jax.tree.leaves(x):
            return state
        clock = state.clock + tree.like(jnp.minimum(setting.step_size, 1), state.clock)
        state = state._replace(count=optax.safe_increment(state.count), clock=clock)
        k = state.count.astype(clock.dtype)
        structure: Any = jax.tree.structure(x)
        decay = jax.tree.map(lambda _: None, x)
        if self.weight_decay is not None:
            decay = jax.tree.broadcast(self.weight_decay, x)
        columns = (state.y, state.z, state.travel, state.variance, x, gradient, given, decay)
        leaves = list(map(_Leaf, state.parts, *map(structure.flatten_up_to, columns)))
        weight = jnp.sqrt(k) * _mean_distance(state) ** 2
        total = state.total_weight + weight
        if is_plain(setting.geometry):
            rows = [_free_step(leaf, k, weight / total, setting) for leaf in leaves]
        else:
            rows = _constrained_step(leaves, k, weight / total, setting, structure)
        *arrays, gains = zip(*rows, strict=True)
        y, z, travel, variance = map(structure.unflatten, arrays)
        state = state._replace(y=y, z=z, travel=travel, variance=variance, total_weight=total)
        state = _with_progress(state, jnp.stack(gains).astype(k.dtype))
        # A given direction may lag behind the gradient, so a boost would overshoot unseen.
        boosted = [leaf.direction is None for leaf in leaves]
        return _reviewed(state, lambda: _review(state, setting, boosted, least_distances(state)))

    def dual_point_and_weight_sum(self, state: AdaptiveState, setting: Setting) -> tuple:
        return setting.geometry.to_dual(state.z), state.total_weight

    def state_after_outside_move(
        self, state: AdaptiveState, params: PyTree, drift: PyTree
    ) -> AdaptiveState:
        share = self._query_share(state)

        def followed(part: Part, *arrays: Array) -> tuple:
            leaf, rate = outside_moves.Leaf(*arrays), _STEP * part.distance

            def work() -> tuple:
                new = outside_moves.amended(leaf, share, part.distance)
                return *new[:3], outside_moves.undone(new, share, _MOST_NORMALISED * rate)

            unmoved = (*leaf[:3], jnp.zeros(3, leaf.z.dtype))
            return _as_branch(outside_moves.has_moved(leaf, rate), work, unmoved, (part, leaf))

        columns = (state.y, state.z, state.travel, state.variance, params, drift)
        rows = map(followed, state.parts, *map(jax.tree.leaves, columns))
        *arrays, sums = zip(*rows, strict=True)
        y, z, travel = (_per_leaf(column, state) for column in arrays)
        lost = tree.like(outside_moves.lost_progress(jnp.stack(sums)), state.clock)
        progress = _stacked(state, "progress") - lost
        return _with_parts(state._replace(y=y, z=z, travel=travel), progress=progress)

    def weight(self, state: AdaptiveState, setting: Setting) -> Array:
        return _mean_distance(state) if isinstance(state.parts, tuple) else state.parts


def _mean_distance(state: AdaptiveState) -> Array:
    return jnp.exp(jnp.log(_stacked(state, "distance")).mean())


def _per_leaf(values: Any, state: AdaptiveState) -> PyTree:
    return jax.tree.unflatten(jax.tree.structure(state.z), values)


def _stacked(state: AdaptiveState, field: str) -> Array:
    return jnp.stack([getattr(part, field) for part in state.parts])


def _share_of_news(k: Array) -> Array:
    """In the moving means. They forget the first steps, whose gradients may be far larger."""
    return 1 / jnp.clip(_RECENT * k, 1, _LONGEST_MEMORY)


def mean_square(old: Array, gradient: Array, part: Part, k: Array) -> Array:
    """A spike is clipped, since it would stall the entry for thousands of steps.

    Exact zeros do not count, or a rarely seen row would get steps many times too long.
    """
    limit = _MOST_GRADIENT**2 * jnp.maximum(old, tree.like((part.floor / _FLOOR_UNIT) ** 2, old))
    square = jnp.where(limit > 0, jnp.minimum(gradient**2, limit), gradient**2)
    mean = jnp.where(old == 0, square, tree.mix(old, square, _share_of_news(k)))
    return jnp.where(square == 0, old, mean)


def normalised(gradient: Array, variance: Array) -> Array:
    is_seen = variance > 0
    scaled = jnp.where(is_seen, gradient, 0 * gradient) * lax.rsqrt(jnp.where(is_seen, variance, 1))
    return jnp.clip(scaled, -_MOST_NORMALISED, _MOST_NORMALISED)


def _variances(own: PyTree, geometry: Geometry) -> PyTree:
    """A set that ties the entries together needs one scale for all, or its projection is wrong."""
    if geometry.is_separable_by_coordinate:
        return own
    mean = tree.total(lambda v: v, own) / tree.size(own)
    return jax.tree.map(lambda v: jnp.full_like(v, mean), own)


def _step(leaf: _Leaf, variance: Array, setting: Setting) -> tuple[Array, Array]:
    """The rate, and what it takes from z."""
    rate = tree.like(_STEP * setting.step_size * leaf.part.distance, variance)
    direction = normalised(leaf.gradient, variance) if leaf.direction is None else leaf.direction
    if leaf.decay is None:
        return rate, rate * direction
    # Decay keeps each entry within 1/decay of zero, so that bounds the distance too.
    rate /= jnp.maximum(tree.like(rate * jnp.max(leaf.decay), rate) / _STEP, 1)
    return rate, rate * tree.add_scaled(direction, leaf.decay, leaf.x)


def _free_step(leaf: _Leaf, k: Array, share: Array, setting: Setting) -> tuple:
    """The new y, z, travel and variance, and the progress.

    The answer takes in z as it was, so after a clamp or a mask has had its say.
    """

    def step() -> tuple:
        variance = mean_square(leaf.variance, leaf.gradient, leaf.part, k)
        (rate, step), force = _step(leaf, variance, setting), leaf.gradient
        if leaf.decay is not None:  # What it takes back is no progress.
            force = tree.add_scaled(force, leaf.decay, tree.root(variance) * leaf.x)
        # Going back from the new arrays lets XLA write them over the old ones. A zero stays exact.
        z, travel = leaf.z - step, leaf.travel + step
        gain = lax.platform_dependent(
            cpu=lambda: (
                tree.inner(force, travel) - tree.inner(force, step)
            ),  # It stores no difference.
            default=lambda: tree.inner(force, travel - step),
        )
        y = tree.mix(leaf.y, jnp.where(z == -step, 0, z + step), share)
        return y, z, travel, variance, rate * gain

    unchanged = (*leaf[1:5], jnp.zeros((), leaf.z.dtype))
    return _as_branch(k > 0, step, unchanged, leaf)  # It is always taken.


def _as_branch(is_needed: Array, work: Callable, unchanged: tuple, inputs: PyTree) -> tuple:
    """`work()` on a leaf. In a branch, a large one is finished while it is in a CPU's cache."""
    branch = functools.partial(lax.cond, is_needed, work, lambda: tree.varying(unchanged, inputs))
    is_large = unchanged[0].size > _SMALL
    return lax.platform_dependent(cpu=branch, default=work) if is_large else work()


def _constrained_step(
    leaves: list[_Leaf], k: Array, share: Array, setting: Setting, structure: Any
) -> list:
    """As `_free_step`, for all the leaves at once."""
    geometry = setting.geometry
    own = [mean_square(leaf.variance, leaf.gradient, leaf.part, k) for leaf in leaves]
    variances = _variances(own, geometry)
    rates, steps = zip(*map(_step, leaves, variances, itertools.repeat(setting)), strict=True)
    deviations = list(map(tree.root, variances))
    scales = list(map(tree.ratio, rates, deviations))
    free = structure.unflatten(leaf.z - step for leaf, step in zip(leaves, steps, strict=True))
    if geometry.is_separable_by_coordinate:
        # Where no gradient has come, only the penalty pulls.
        scales = [jnp.where(s == 0, rate, s) for s, rate in zip(scales, rates, strict=True)]
        points = geometry.prox_with_coordinate_scales(free, structure.unflatten(scales))
    else:
        start = structure.unflatten(leaf.z for leaf in leaves)
        forces = structure.unflatten(map(tree.ratio, steps, scales))
        points = geometry.descend(start, forces, tree.largest(scales))

    def row(leaf: _Leaf, z: Array, variance: Array, deviation: Array) -> tuple:
        step = leaf.z - z  # What the constraint holds back is no progress.
        gain = tree.inner(step * deviation, leaf.travel)
        return tree.mix(leaf.y, leaf.z, share), z, leaf.travel + step, variance, gain

    return list(map(row, leaves, jax.tree.leaves(points), own, deviations))


def _with_parts(state: AdaptiveState, **fields: Array) -> AdaptiveState:
    rows = zip(*map(jnp.unstack, fields.values()), strict=True)
    new = (dict(zip(fields, row, strict=True)) for row in rows)
    parts = (part._replace(**own) for part, own in zip(state.parts, new, strict=True))
    return state._replace(parts=tuple(parts))


def _with_progress(state: AdaptiveState, gains: Array) -> AdaptiveState:
    """Progress is in the units of the gradient, so it fades as their root mean square does."""
    kept = 1 - _share_of_news(state.count.astype(gains.dtype)) / 2
    progress = kept * _stacked(state, "progress") + gains
    sign = jnp.sign(gains.sum())
    old, new = jnp.clip(state.descent, -1, 1), sign * jnp.sign(state.stray)
    correlation = tree.mix(old, new, 1 / _CORRELATION_MEMORY)
    return _with_parts(state, progress=progress)._replace(stray=sign, descent=correlation)


def _reviewed(state: AdaptiveState, review: Callable[[], dict[str, Array]]) -> AdaptiveState:
    """With new distances. They take sums over the model, so a CPU computes them rarely."""
    is_due = (state.count <= _EARLY_STEPS) | (state.count % _REVIEW_INTERVAL == 0)
    kept = {field: _stacked(state, field) for field in ("distance", "progress", "floor")}
    new = _with_parts(state, **when_on_cpu(is_due, review, kept))
    # The weights go with the distance, so its fall would leave the average stuck in the past.
    fall = jnp.minimum(_mean_distance(new) / _mean_distance(state), 1)
    return new._replace(total_weight=fall**2 * state.total_weight)


def _sums(variance: Array, travel: Array) -> Array:
    """A GPU sums in two launches, and the two sums can share each."""
    deviation = jnp.atleast_1d(tree.root(variance))
    rows = jnp.stack([deviation.sum(-1), (deviation * jnp.abs(travel)).sum(-1)])
    return rows.sum(range(1, rows.ndim))


def _review(
    state: AdaptiveState, setting: Setting, boosted: list[bool], least_distances: Scalar
) -> dict[str, Array]:
    k, old = state.count.astype(state.clock.dtype), _stacked(state, "distance")
    arrays = map(jax.tree.leaves, (_variances(state.variance, setting.geometry), state.travel))
    mass, reach = jnp.array(list(map(_sums, *arrays)), k.dtype).T
    elapsed = jnp.where(state.count <= _EARLY_STEPS, 1, _REVIEW_INTERVAL)

    # Σ step·g is about deviation·travel, so convexity gives progress ≤ distance·reach.
    most = _MOST_GROWTH * old * reach  # More comes from a spike, or from a clamp.
    progress = jnp.clip(_stacked(state, "progress"), -most, most)
    estimate = tree.ratio(progress.sum(), reach.sum())
    if setting.geometry.is_separable_by_coordinate:
        # Alone, a leaf with faint gradients may drift for ever, or never leave a small start.
        own = jnp.maximum(tree.ratio(progress, reach), 0)
        mean = tree.ratio(tree.dot(mass, own), mass.sum())
        estimate = jnp.clip(own, mean / _SPREAD, mean * _SPREAD)
    boost = 1 + _EARLY_BOOST * jnp.exp(-state.clock / _EARLY_STEPS)
    if not all(boosted):
        boost = jnp.where(jnp.array(boosted), boost, 1)
    least = old * (1 - _MOST_DECAY * elapsed / jnp.maximum(k, _EARLY_STEPS))
    distances = jnp.clip(boost * estimate, least, _MOST_GROWTH * old)
    distances = jnp.where(state.descent < _LEAST_CORRELATION, old * (1 - _CUT * elapsed), distances)
    distances = jnp.maximum(distances, least_distances)
    sizes = jnp.array([leaf.size for leaf in jax.tree.leaves(state.z)], k.dtype)
    floors = _FLOOR_UNIT * tree.ratio(mass, sizes)
    return {"distance": tree.like(distances, k), "progress": progress, "floor": floors}


def adaptive(weight_decay: Scalar = 0.0) -> Adaptive:
    """The rule of `optim.auto()`, for training. It uses no smoothness, rate or horizon.

    z moves along the gradient, scaled to unit size in each entry, by a share of an estimate of the
    distance to the optimum. The answer y averages z, and gradients are taken between the two.
    On a convex problem in `solve` or `sweep`, `auto` is the better choice.

    Args:
        weight_decay: Decoupled from the gradient's scale, as in AdamW.

    >>> round(float(ja.solve(ja.problems.cycle(10), adaptive()).value), 3)
    -0.45
    """
    weight_decay = checks.non_negative("weight_decay", weight_decay)
    return Adaptive(weight_decay if tree.is_traced(weight_decay) or weight_decay else None)
