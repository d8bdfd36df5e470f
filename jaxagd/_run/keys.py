"""From a user's seed to the key of each run. Keys travel as their two Threefry words."""

import functools
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxagd._core import checks, devices
from jaxagd.noise._random import threefry


def seed_words(seed: Any) -> Any:
    """The words of an integer seed, or of a JAX key of any generator, typed or raw."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        if seed.ndim:
            raise TypeError(f"seed must be one key, got {seed.shape}. Use vmap for several.")
        seed = jax.random.key_data(seed)
    if getattr(seed, "dtype", None) == np.uint32 and jnp.shape(seed) in ((1,), (2,), (4,)):
        return _two_words(seed)
    if not _is_integer(seed):
        raise TypeError(f"seed must be an integer or a JAX random key, got {seed!r}.")
    if checks.is_traced(seed):
        high = seed >> 32 if seed.dtype.itemsize == 8 else jnp.zeros_like(seed)
        return jnp.stack([high, seed]).astype(jnp.uint32)
    seed = jax.device_get(seed)
    if not 0 <= int(seed) < 2**64:
        raise ValueError(f"seed must be from 0 to 2**64 - 1, got {seed}.")
    return np.array(divmod(int(seed), 2**32), np.uint32)


def _two_words(data: Any) -> Any:
    if len(data) == 2:
        return data
    return data[-2:] if len(data) > 1 else jnp.concatenate([jnp.zeros_like(data), data])


def _is_integer(value: Any) -> bool:
    is_array = isinstance(value, np.ndarray | jax.Array) and value.ndim == 0
    return isinstance(value, numbers.Integral) or (
        is_array and jnp.issubdtype(value.dtype, jnp.integer)
    )


def run_words(words: Any, runs: Any) -> Any:
    """The words of each run's key, [run, 2]. On the host unless an argument is on a device."""
    on_host = isinstance(words, np.ndarray) and isinstance(runs, np.ndarray)
    stack = functools.partial(np.stack if on_host else jnp.stack, axis=-1)
    words = words if on_host else jnp.asarray(words)
    return stack(threefry(words, np.zeros(1, np.uint32), runs.astype(np.uint32)))


def words_of_run(seed: Any, run: Any) -> Any:
    if not checks.is_traced(run):
        run = np.asarray(checks.count("run", run, least=0))
    elif not _is_integer(run):
        raise TypeError(f"run must be one integer, got {run!r}.")
    words = seed_words(seed)
    if isinstance(words, np.ndarray) and isinstance(run, np.ndarray):
        return run_words(words, run[None])[0]
    return _words_on_device(*devices.beside_data((words, run)))


@jax.jit
def _words_on_device(words: Any, run: Any) -> Any:
    return run_words(words, run[None])[0]
