"""A transformation for each method.

`restarts` defaults to False, which equals 0, because `optax.inject_hyperparams` traces every int
but leaves a bool alone.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from optax.contrib import MuonDimensionNumbers

from jaxagd._core import checks
from jaxagd._core.tree import PyTree, Scalar
from jaxagd._methods import accelerated, fixed_horizon
from jaxagd._methods import auto as _auto
from jaxagd._methods import mu_agd_plus as _mu_agd_plus
from jaxagd._methods.adaptive import Adaptive, adaptive
from jaxagd._methods.spectral import Spectral
from jaxagd.geometry import Geometry
from jaxagd.geometry._base import is_plain, or_euclidean
from jaxagd.optim._leaves import flags, has_gradient, trained
from jaxagd.optim._transform import from_method


def agd_plus(
    learning_rate: optax.ScalarOrSchedule,
    *,
    restarts: int = False,
    noise_std: Scalar | None = None,
    geometry: Geometry | None = None,
    weights: str | Callable[[Array], Scalar] = "linear",
) -> optax.GradientTransformationExtraArgs:
    """AGD+. Its state holds two arrays like the parameters.

    Args:
        learning_rate: 1/L, as a number or a schedule.
        restarts: 0, 1 or 2, as in `jaxagd.agd_plus`. They add one array to the state. Under
            `optax.inject_hyperparams`, name it in `static_args`.
        noise_std: The noise in each coordinate of a gradient, which restarts need. None estimates
            it, with one more array and an occasional update of zero; see `from_method`.
        geometry: A constraint or penalty on all the parameters, taken as one vector.
        weights: As in `jaxagd.agd_plus`. A function must be named in `static_args` too.

    >>> optimizer = optax.chain(optax.clip_by_global_norm(1.0), agd_plus(0.1, restarts=2))
    >>> params = jnp.zeros(1)
    >>> _, state = optimizer.update(jnp.array([50.0]), optimizer.init(params), params)
    >>> int(optax.tree.get(state, "State").count)
    1
    """
    method = accelerated.agd_plus(restarts, weights)
    return from_method(method, learning_rate, noise_std=noise_std, geometry=geometry)


def agd(
    learning_rate: optax.ScalarOrSchedule,
    *,
    restarts: int = False,
    noise_std: Scalar | None = None,
    geometry: Geometry | None = None,
    weights: str | Callable[[Array], Scalar] = "linear",
) -> optax.GradientTransformationExtraArgs:
    """Nesterov's method, `jaxagd.agd`. Its arguments and state size are those of `agd_plus`."""
    method = accelerated.agd(restarts, weights)
    return from_method(method, learning_rate, noise_std=noise_std, geometry=geometry)


def axgd(
    learning_rate: optax.ScalarOrSchedule,
    *,
    restarts: int = False,
    noise_std: Scalar | None = None,
    geometry: Geometry | None = None,
) -> optax.GradientTransformationExtraArgs:
    """`jaxagd.axgd`, at two updates a step, with the arguments and state size of `agd_plus`."""
    return from_method(
        accelerated.axgd(restarts), learning_rate, noise_std=noise_std, geometry=geometry
    )


def to_agd_plus(
    learning_rate: optax.ScalarOrSchedule,
    *,
    steps: int,
    noise_std: Scalar | None = None,
    geometry: Geometry | None = None,
) -> optax.GradientTransformationExtraArgs:
    """`jaxagd.to_agd_plus`, tuned for `steps` updates. Its state holds two parameter-sized arrays.

    `noise_std` is read by `init`. None takes E‖η‖² as 1.
    """
    if steps is None:
        checks.count("steps", steps)
    method = fixed_horizon.to_agd_plus()
    return from_method(method, learning_rate, noise_std=noise_std, geometry=geometry, steps=steps)


def mu_agd_plus(
    learning_rate: optax.ScalarOrSchedule,
    *,
    strong_convexity: Scalar,
    power: Scalar | None = None,
    geometry: Geometry | None = None,
) -> optax.GradientTransformationExtraArgs:
    """`jaxagd.mu_agd_plus`. Its state holds two parameter-sized arrays.

    A convex loss plus weight decay λ has a `strong_convexity` of at least λ.
    """
    if isinstance(power, str):
        raise ValueError("power must be a number or None here. For 'log', pass math.log(steps).")
    method = _mu_agd_plus.mu_agd_plus(power)
    return from_method(method, learning_rate, geometry=geometry, strong_convexity=strong_convexity)


def auto(
    learning_rate: optax.ScalarOrSchedule | None = None,
    *,
    weight_decay: optax.ScalarOrSchedule | None = None,
    weight_decay_mask: PyTree | Callable[[PyTree], PyTree] = None,
    multiplier: optax.ScalarOrSchedule | None = None,
    geometry: Geometry | None = None,
    spectral: bool | PyTree | Callable[[PyTree], PyTree] = False,
) -> optax.GradientTransformationExtraArgs:
    """An optimizer for training that needs no learning rate, schedule or horizon.

    It is `jaxagd.adaptive`. Its state holds four arrays like the parameters, and two unused n × n
    arrays for each kernel with n ≤ 256 inputs, which keep the layout of stored states.

    Args:
        learning_rate: Leave it out. Given 1/L, this is `jaxagd.auto`, for convex problems, which
            measures the noise as `from_method` describes and takes no option but `geometry`.
        weight_decay: A number or a schedule. It is decoupled from the gradient's scale, as in
            AdamW. A leaf whose gradient is None does not decay.
        weight_decay_mask: Which leaves decay: a tree of booleans, or a function from the parameters
            to one.
        multiplier: A factor on the steps that it chooses, as a number or a schedule. Steps grow
            from tiny ones, so a factor of 0.1 also makes that start about ten times as long.
        geometry: A constraint or penalty on all the parameters, taken as one vector.
        spectral: Whether matrices take orthogonalised steps, as in Muon, which suits training from
            scratch on ample data, and not fine-tuning. A mask like `weight_decay_mask` chooses
            among them. In place of True, it may hold `optax.contrib.MuonDimensionNumbers`, which
            stacked layers need. Each chosen leaf keeps one more array.

    >>> optimizer = auto(weight_decay=0.01, weight_decay_mask={"kernel": True, "bias": False})
    >>> params = {"kernel": jnp.ones(2), "bias": jnp.ones(2)}
    >>> updates, _ = optimizer.update(params, optimizer.init(params), params)
    >>> bool(updates["kernel"][0] < updates["bias"][0] < 0)
    True
    """
    is_spectral = spectral is not False and spectral is not None
    if learning_rate is not None:
        if is_spectral or any(o is not None for o in (weight_decay, weight_decay_mask, multiplier)):
            raise ValueError(
                "weight_decay, multiplier and spectral are for auto() without a learning_rate. "
                "With one, chain optax.add_decayed_weights before it, and give the rate a schedule."
            )
        return from_method(_auto.auto(), learning_rate, geometry=geometry)
    if is_spectral and not is_plain(or_euclidean(geometry)):
        raise ValueError(
            "spectral steps mix the entries, so they cannot keep to a geometry. Drop one of the "
            "two."
        )
    if not callable(multiplier):
        multiplier = 1.0 if multiplier is None else checks.non_negative("multiplier", multiplier)
    if not callable(weight_decay):
        weight_decay = adaptive(0.0 if weight_decay is None else weight_decay).weight_decay
    choose = functools.partial(flags, "spectral", spectral, other=MuonDimensionNumbers)

    def with_decay(decay: PyTree) -> optax.GradientTransformationExtraArgs:
        method = Spectral(Adaptive(decay), choose) if is_spectral else Adaptive(decay)
        return from_method(method, multiplier, geometry=geometry)

    def update(updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any) -> tuple:
        own = decay = weight_decay
        if callable(weight_decay):
            own = decay = checks.non_negative("weight_decay", weight_decay(state.count))
        if decay is not None and params is not None:
            known = trained(params, like=state.method.y)
            mask = True if weight_decay_mask is None else weight_decay_mask
            masks = (flags("weight_decay_mask", mask, known), has_gradient(updates, known))
            own = jax.tree.map(lambda a, b: jnp.where(jnp.logical_and(a, b), decay, 0), *masks)
        return with_decay(own).update(updates, state, params, **extra_args)

    return optax.GradientTransformationExtraArgs(with_decay(None).init, update)
