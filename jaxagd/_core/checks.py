"""Checks of users' arguments.

A traced number cannot raise, so out of range it becomes NaN. A vectorized one can.
"""

import inspect
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxagd._core import devices, tree
from jaxagd._core.tracing import vectorized
from jaxagd._core.tree import PyTree, is_traced

MAX_COUNT = 2**31 - 2  # counters are int32


def number(name: str, value: Any, accept: Callable[[Any], Any], wanted: str) -> Any:
    """`value` as a float, if it is one finite number that `accept` takes."""
    if vectorized.is_vectorized(value) and value.ndim == 0:
        if not vectorized.holds(lambda x: np.isfinite(x) & accept(x), value):
            raise ValueError(f"{name} must be {wanted}.")
        return value if jnp.issubdtype(value.dtype, jnp.floating) else value * 1.0
    if isinstance(value, jax.core.Tracer) and value.ndim == 0:
        return jnp.where(jnp.isfinite(value) & accept(value), value, jnp.nan)
    is_scalar = isinstance(value, np.ndarray | jax.Array) and value.ndim == 0
    if not (is_scalar or isinstance(value, numbers.Real)):
        raise TypeError(f"{name} must be a single number, got {value!r}.")
    value = devices.on_host(value) if isinstance(value, jax.Array) else value
    if not (math.isfinite(value) and accept(float(value))):
        raise ValueError(f"{name} must be {wanted}, got {value}.")
    return float(value)


def finite(name: str, value: Any) -> Any:
    return number(name, value, lambda _: True, "a finite number")


def positive(name: str, value: Any) -> Any:
    return number(name, value, lambda x: x > 0, "a finite number above 0")


def non_negative(name: str, value: Any) -> Any:
    return number(name, value, lambda x: x >= 0, "a finite number of at least 0")


def count(name: str, value: Any, least: int = 1, most: int = MAX_COUNT) -> int:
    """`value` as an int. Whole floats such as 1e4 are welcome."""
    if is_traced(value):
        raise TypeError(
            f"{name} must be a Python integer, not a traced value. Make it static: "
            f"static_argnames in jax.jit, static_args in optax.inject_hyperparams."
        )
    wanted = f"a whole number from {least} to {most}"
    return int(number(name, value, lambda x: x == int(x) and least <= x <= most, wanted))


def function(name: str, value: Any) -> Any:
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {value!r}.")
    return value


def signature(name: str, value: Any, *parameters: str, args: int | None = None) -> Any:
    """`value`, if it can be called with these parameters, and then with so many `args`."""
    try:
        found = inspect.signature(function(name, value))
    except ValueError:  # Some built-in functions do not tell.
        return value
    try:
        found.bind(*parameters, *range(args or 0))
    except TypeError:
        wanted = ", ".join(parameters) + (", *args" if args is not None else "")
        note = f", where args are the problem's {args}" if args else ""
        raise TypeError(f"{name} must be a function of ({wanted}){note}, not of {found}.") from None
    return value


def choice(name: str, value: Any, options: Iterable) -> Any:
    if not isinstance(value, str | None) or value not in (options := list(options)):
        raise ValueError(f"{name} must be one of {list(options)}, got {value!r}.")
    return value


def instance(name: str, value: Any, kind: type | tuple[type, ...], example: str) -> Any:
    if not isinstance(value, kind):
        hint = " Did you forget to call it?" if callable(value) else ""
        raise TypeError(f"{name} must be something like {example}, got {value!r}.{hint}")
    return value


def _is_number_list(value: Any) -> bool:
    if not isinstance(value, list):
        return False
    return all(_is_number(item) or _is_number_list(item) for item in value)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number) or (vectorized.is_vectorized(value) and not value.ndim)


def _has_masked_entries(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_masked_entries, value))
    return isinstance(value, np.ndarray) and hasattr(value, "mask") and bool(value.mask.any())


def unwrapped(name: str, table: Any) -> Any:
    """A DataFrame or Series as an array. Boolean and nullable columns would give one of objects."""
    if _has_masked_entries(table):
        raise ValueError(
            f"{name} has masked entries, and JAX has no masks. Drop those rows, or fill them with "
            f"{name}.filled(0) and give them a sample_weight of 0."
        )
    if not (hasattr(table, "to_numpy") and hasattr(table, "dtypes") and hasattr(table, "ndim")):
        return table
    kinds = dict(table.dtypes) if table.ndim == 2 else {table.name: table.dtype}
    others = [column for column, kind in kinds.items() if kind.kind not in "biuf"]
    if others and table.ndim == 2:
        raise TypeError(f"{name} has columns that are not numbers: {others}. Encode or drop them.")
    if others or (array := np.asarray(table)).dtype != object:
        return np.asarray(table) if others else array
    widths = {kind.itemsize for kind in kinds.values() if kind.kind == "f"}
    return table.to_numpy(np.float32 if widths == {4} else np.float64, na_value=np.nan)


def arrays(name: str, value: PyTree) -> PyTree:
    """A pytree in which each list of numbers has become one array."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array | int | float):
            return leaf
        if is_traced(leaf):
            return jnp.asarray(leaf)
        leaf = unwrapped(name, leaf)
        try:
            array = np.array(leaf)  # A copy, since the caller may write to the original.
        except ValueError:
            raise ValueError(f"{name} has rows of different lengths.") from None
        if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
            raise TypeError(f"{name} must hold only numbers and arrays, got {leaf!r:.60}.")
        return array

    return jax.tree.map(convert, value, is_leaf=_is_number_list)


def floats(name: str, value: PyTree) -> PyTree:
    """A pytree of real JAX arrays in float32 or float64."""

    def convert(leaf: Any) -> jax.Array:
        if jnp.iscomplexobj(leaf):
            raise TypeError(f"{name} is complex; pass its real and imaginary parts separately.")
        inexact = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, tree.dtype(leaf) if inexact else jnp.result_type(float))

    return jax.tree.map(convert, arrays(name, value))


def entries(name: str, value: PyTree, accept: Callable[[Any], Any], wanted: str) -> PyTree:
    """`value`, if `accept` takes every entry."""
    for leaf in jax.tree.leaves(value):
        if tree.is_key(leaf):
            continue
        if is_traced(leaf):
            if vectorized.is_vectorized(leaf) and not vectorized.holds(accept, leaf):
                raise ValueError(f"{name} must be {wanted}.")
            continue
        if devices.is_off_host(leaf):  # Only the answer comes to the host, unless it is no.
            with jax.ensure_compile_time_eval():
                if devices.on_host(jnp.all(accept(leaf))):
                    continue
        array = devices.on_host(leaf)
        refused = ~np.asarray(accept(array))
        if refused.any():
            index = tuple(int(i) for i in np.argwhere(refused)[0])
            place = f" at index {list(index)}" if index else ""
            raise ValueError(f"{name} must be {wanted}, but has {array[index]}{place}.")
    return value


def _is_finite(x: Any) -> Any:
    return jnp.isfinite(x) if isinstance(x, jax.Array) else np.isfinite(x)


def all_finite(name: str, value: PyTree) -> PyTree:
    return entries(name, value, _is_finite, "finite (no NaN or infinity)")


def non_negative_entries(name: str, value: PyTree) -> PyTree:
    def accept(x: Any) -> Any:
        return (x >= 0) & (x < np.inf)

    entries(name, value, accept, "finite and at least 0")
    return jax.tree.map(lambda x: jnp.where(accept(x), x, jnp.nan) if is_traced(x) else x, value)


def no_nan(name: str, value: PyTree) -> PyTree:
    return entries(name, value, lambda x: x == x, "free of NaN")


def shapes(value: PyTree) -> PyTree:
    return jax.tree.map(jnp.shape, value)


def is_like(left: PyTree, right: PyTree) -> bool:
    """In structure and shapes."""
    if not tree.same_structure(left, right):
        return False
    # The trees themselves may compare by identity, as Flax's modules do.
    pairs = zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True)
    return all(jnp.shape(first) == jnp.shape(second) for first, second in pairs)


def same_shapes(name: str, result: PyTree, x: PyTree) -> None:
    if not is_like(result, x):
        raise ValueError(f"{name} must return the shape of x, {shapes(x)}, got {shapes(result)}.")


def matches(name: str, result: PyTree, x: PyTree) -> PyTree:
    """What a user's function returned, in the dtypes of `x`, if it has the shapes of `x`."""
    same_shapes(name, result, x)
    return jax.tree.map(tree.like, result, x)


def first_state(state: PyTree, kind: np.dtype) -> PyTree:
    """What a user's `init` returned, as arrays whose types a loop can keep."""

    def convert(leaf: Any) -> jax.Array:
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float):
            raise TypeError(f"init must return only numbers and arrays, but one is {leaf!r:.60}.")
        leaf = jnp.asarray(leaf)
        is_loose = leaf.weak_type and jnp.issubdtype(leaf.dtype, jnp.floating)
        return leaf if tree.is_key(leaf) else leaf.astype(kind if is_loose else leaf.dtype)

    return jax.tree.map(convert, state)


def next_state(name: str, new: PyTree, old: PyTree) -> PyTree:
    """The state that a user's function returned, in the dtypes of the one that it was given."""
    if not is_like(new, old):
        raise ValueError(
            f"{name} must return a state like that of init, in structure and shape: "
            f"{shapes(old)}, got {shapes(new)}."
        )

    def convert(leaf: Any, before: jax.Array) -> jax.Array:
        leaf = jnp.asarray(leaf)
        if jnp.issubdtype(leaf.dtype, jnp.floating) > jnp.issubdtype(before.dtype, jnp.floating):
            raise TypeError(
                f"init gives a state of {before.dtype} where {name} gives {leaf.dtype}, which "
                "would be rounded. Start it from 0.0, not 0."
            )
        return leaf if tree.is_key(leaf) else leaf.astype(before.dtype)

    return jax.tree.map(convert, new, old)


def spreads(name: str, value: PyTree, x: PyTree) -> None:
    try:
        jax.eval_shape(tree.spread, value, x)
    except ValueError:
        raise ValueError(
            f"{name} has shape {shapes(value)}, which does not fit x, of shape {shapes(x)}."
        ) from None
