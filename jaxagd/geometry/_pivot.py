"""The threshold behind the simplex and l1-ball projections, found exactly."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxagd._core import tree
from jaxagd._core.devices import replicates_result
from jaxagd._core.tree import PyTree, Scalar

# Up to this size, comparing every pair of entries takes fewer launches than sorting them.
_LARGEST_PAIRWISE = 512


def positive_part(x: PyTree) -> PyTree:
    # Unlike maximum, this has derivative 0 at a tie, in step with the support used below.
    return jax.tree.map(lambda leaf: jnp.where(leaf <= 0, 0, leaf), x)


def with_mass(x: PyTree, mass: Scalar) -> PyTree:
    """The rounding of τ enters every entry of the support, so it adds up in their sum."""
    return tree.scale(tree.ratio(mass, tree.l1_norm(x)), x)


def lower_to_mass(x: PyTree, mass: Scalar, guess: PyTree) -> tuple[PyTree, Array]:
    """x − τ and τ, for the τ at which the positive entries of x − τ add up to `mass`.

    The τ of any trial support lies below the true one. A CPU iterates from the support of `guess`.
    An accelerator would wait for the host at each turn, so it tests every entry at once.
    """
    # The entries that matter lie within `mass` of the largest, so this subtraction is exact.
    top = lax.stop_gradient(tree.largest(x))
    x = tree.shift(x, -top)
    cut = _cut(*lax.stop_gradient((x, jnp.asarray(mass, top.dtype), guess)))
    return tree.shift(x, -(threshold := _with_derivative(cut, x, mass))), top + threshold


def _threshold(x: PyTree, mass: Scalar, scores: PyTree, cut: Scalar) -> tuple[Array, Array]:
    """τ and the size of the support, if the support is where the scores exceed the cut."""
    kept = jax.tree.map(lambda leaf: leaf > tree.like(cut, leaf), scores)
    size = tree.total(lambda _, keep: keep, x, kept)
    held = tree.total(lambda leaf, keep: jnp.where(keep, leaf, 0), x, kept)
    return (held - mass) / size, size


@jax.jit
@replicates_result
def _cut(x: PyTree, mass: Array, guess: PyTree) -> Array:
    return lax.platform_dependent(x, mass, guess, cpu=_settled_cut, default=_direct_cut)


def _direct_cut(x: PyTree, mass: Array, guess: PyTree) -> Array:
    leaves = [leaf.ravel().astype(mass.dtype) for leaf in jax.tree.leaves(x)]
    entries = jnp.concatenate([*leaves, jnp.zeros(0, mass.dtype)])
    if entries.size <= _LARGEST_PAIRWISE:
        return _pairwise_cut(entries, entries, mass)
    held = jnp.cumsum(-jnp.sort(-entries))
    sizes = jnp.arange(1, entries.size + 1, dtype=mass.dtype)
    return jnp.max((held - mass) / sizes, initial=-jnp.inf)


def _pairwise_cut(entries: Array, trials: Array, mass: Array) -> Array:
    """τ, from the entries above which less than `mass` lies. `trials` are the entries again.

    XLA may compute each use of an array anew, and round it differently. Comparing an entry with
    itself could then drop it from the support. This test is in doubt only where an entry is τ.
    """
    kept = jnp.maximum(entries[None] - trials[:, None], 0).sum(1) <= mass
    return (jnp.where(kept, entries, 0).sum() - mass) / jnp.maximum(kept.sum(dtype=mass.dtype), 1)


def _settled_cut(x: PyTree, mass: Array, guess: PyTree) -> Array:
    """Michelot's iteration. A guess from the previous step usually settles at once."""
    return _iterated_cut(x, mass, jnp.maximum(_threshold(x, mass, guess, 0)[0], -mass))


def _iterated_cut(x: PyTree, mass: Array, cut: Array) -> Array:
    def tighten(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cut, size, _ = carry
        new_cut, new_size = _threshold(x, mass, x, cut)
        # The start can be too high if rounding made the guess's sum and count disagree.
        was_high = jnp.isinf(size) & (new_cut < cut)
        goes_on = was_high | ((new_size < size) & (new_cut > cut))
        return new_cut, jnp.where(was_high, size, new_size), goes_on

    start = tree.varying((cut, jnp.full_like(cut, jnp.inf), jnp.asarray(True)))
    return lax.while_loop(lambda carry: carry[2], tighten, start)[0]


@jax.custom_jvp
def _with_derivative(cut: Array, x: PyTree, mass: Scalar) -> Array:
    return cut


@_with_derivative.defjvp
def _cut_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    cut, x, _ = primals
    _, x_dot, mass_dot = tangents
    return _with_derivative(*primals), _threshold(x_dot, mass_dot, x, cut)[0]
