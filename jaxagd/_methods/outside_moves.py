"""How the state of `adaptive` follows a clamp, a mask, or anything else that alters its updates."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxagd._core import tree

# A constraint pushes against the travel in all that it moves. Where updates are only scaled or
# delayed, noise makes the signs disagree. This is Σa·b over Σ|a·b|.
_LEAST_AGREEMENT = 0.7
_LEAST_LEAD, _MOST_LEAD = 0.3, 2.0  # of z over y, in shares of y's way. A steady pace gives ⅔.
_ROUNDING = 32  # machine epsilons


class Leaf(NamedTuple):
    y: Array
    z: Array
    travel: Array
    variance: Array
    params: Array
    drift: Array  # of the parameters from where they were sent


def has_moved(leaf: Leaf, step: Array) -> Array:
    """By more than the rounding of a step, which shows where a parameter lands near zero."""
    rounding = _ROUNDING * float(jnp.finfo(leaf.z.dtype).eps) * tree.like(step, leaf.z)
    return tree.inner(leaf.drift, leaf.drift) > rounding**2


def amended(leaf: Leaf, share: Array, distance: Array) -> Leaf:
    """A move amends the last step of z, as far as is plausible. y and z share the rest.

    `share` is that of z in the parameters.
    """
    y, z, travel, _, params, drift = leaf
    lead = z - y
    most = jnp.maximum(jnp.abs(lead), tree.like(distance, z))
    wanted = tree.like(1 / share, z) * drift
    change = jnp.clip(wanted, -most - lead, most - lead)
    shift = tree.like(share, z) * (wanted - change)
    # A clamp at zero acts only on a query that has crossed it. Pruning acts on any.
    is_pruned = (params == 0) & (drift != 0) & (jnp.sign(drift) != jnp.sign(y))
    moved = (y + shift, z + shift + change, travel - change)
    y, z, travel = tree.where(is_pruned, (params, params, 0), moved)
    return leaf._replace(y=y, z=z, travel=travel)


def undone(leaf: Leaf, share: Array, longest_step: Array) -> Array:
    """Of a leaf that has been amended, the sums that `lost_progress` reads."""
    most = tree.like(longest_step, leaf.z)
    change = jnp.clip(tree.like(1 / share, leaf.z) * leaf.drift, -most, most)
    force = tree.root(leaf.variance) * change
    progress = tree.inner(force, leaf.travel)
    magnitude = tree.inner(jnp.abs(force), jnp.abs(leaf.travel))
    return jnp.stack([progress, magnitude, jnp.where(_is_under_way(leaf), 0, progress)])


def lost_progress(sums: Array) -> Array:
    """What a constraint has taken back of each leaf's progress, given a row of sums for each.

    If that counted, pushing on a clamp would raise the distance for ever. Updates that are only
    scaled down keep theirs, so that the distance makes up for the scale.
    """
    progress, magnitude, progress_at_rest = sums.T
    is_held_back = progress.sum() > _LEAST_AGREEMENT * magnitude.sum()
    return jnp.where(is_held_back, progress_at_rest, 0)


def _is_under_way(leaf: Leaf) -> Array:
    """Whether z leads y in the direction in which y has come."""
    lead, way = leaf.z - leaf.y, leaf.y - (leaf.z + leaf.travel)
    return tree.inner(lead - _LEAST_LEAD * way, _MOST_LEAD * way - lead) > 0
