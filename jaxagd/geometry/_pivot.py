"""The threshold behind the simplex and l1-ball projections, found exactly and without sorting."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxagd._core import tree
from jaxagd._core.tree import PyTree, Scalar


def positive_part(x: PyTree) -> PyTree:
    # Unlike maximum, this has derivative 0 at a tie, in step with the support used below.
    return jax.tree.map(lambda leaf: jnp.where(leaf <= 0, 0, leaf), x)


def lower_to_mass(x: PyTree, mass: Scalar, guess: PyTree) -> tuple[PyTree, Array]:
    """x − τ and τ, for the τ at which the positive entries of x − τ add up to `mass`.

    Michelot's iteration: the τ of any trial support lies below the true one, and dropping the
    entries under it raises τ until the support settles. The positive entries of `guess` are the
    first trial, so a guess from the previous step usually settles at once.
    """
    # The entries that matter lie within `mass` of the largest, so this subtraction is exact.
    top = lax.stop_gradient(tree.largest(x))
    x = tree.shift(x, -top)
    cut = _settled_cut(*lax.stop_gradient((x, mass, guess)))
    return tree.shift(x, -(threshold := _with_derivative(cut, x, mass))), top + threshold


def _threshold(x: PyTree, mass: Scalar, scores: PyTree, cut: Scalar) -> tuple[Array, Array]:
    """τ and the size of the support, if the support is where the scores exceed the cut."""
    kept = jax.tree.map(lambda leaf: leaf > tree.like(cut, leaf), scores)
    size = tree.total(lambda _, keep: keep, x, kept)
    held = tree.total(lambda leaf, keep: jnp.where(keep, leaf, 0), x, kept)
    return (held - mass) / size, size


def _settled_cut(x: PyTree, mass: Scalar, guess: PyTree) -> Array:
    def tighten(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cut, size, _ = carry
        raised, new_size = _threshold(x, mass, x, cut)
        return raised, new_size, (new_size < size) & (raised > cut)

    cut = jnp.maximum(_threshold(x, mass, guess, 0)[0], -mass)
    return lax.while_loop(
        lambda c: c[2], tighten, (cut, jnp.full_like(cut, jnp.inf), jnp.asarray(True))
    )[0]


@jax.custom_jvp
def _with_derivative(cut: Array, x: PyTree, mass: Scalar) -> Array:
    return cut


@_with_derivative.defjvp
def _cut_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    cut, x, _ = primals
    _, x_dot, mass_dot = tangents
    return _with_derivative(*primals), _threshold(x_dot, mass_dot, x, cut)[0]
