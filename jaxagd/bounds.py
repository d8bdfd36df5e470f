"""The paper's bounds on f(y_k) − f*, as NumPy functions of the step k.

The arguments have the same meaning throughout:

- `steps`: one step or an array of them, counted from 1, such as `result.steps`.
- `smoothness`: L.
- `divergence`: D, the Bregman divergence from x₀ to x*. That is ‖x* − x₀‖²/2 in a Euclidean
  geometry, and at most log n for `entropic_simplex()` from the uniform point.
- `weights`: as in `agd_plus`.
- `variance`: E‖η‖² in the dual norm, as from `noise.variance(problem)`.
- `radius`: R, the largest distance from x* to a feasible point.

>>> float(noiseless(10, smoothness=4, divergence=3.25))
0.4
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxagd._core import checks
from jaxagd._core.weights import Weight, Weights, resolve

__all__ = [
    "adversarial",
    "bounded_set",
    "bounded_set_variance",
    "inexact",
    "inverse_sqrt",
    "noiseless",
    "pathwise",
    "strongly_convex",
    "to_agd_plus",
    "unbiased",
]

_WeightsName = str | Callable


def _steps(steps: ArrayLike, **constants: float) -> np.ndarray:
    for name, value in constants.items():
        strict = name in ("smoothness", "strong_convexity")
        (checks.positive if strict else checks.non_negative)(name, value)
    k = np.asarray(steps, float)
    checks.entries(
        "steps", k, lambda k: np.isfinite(k) & (k >= 1) & (k == k.round()), "whole and at least 1"
    )
    return k.astype(int)


@functools.partial(jax.jit, static_argnames="last")
def _unroll(sequence: Weights, last: int) -> jax.Array:
    def step(total: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        weight: Weight = sequence.at(k, total, last)
        return weight.total, weight.value

    return jax.lax.scan(step, jnp.zeros(()), jnp.arange(1.0, last + 1))[1]


def _weights(weights: _WeightsName, k: np.ndarray) -> np.ndarray:
    """a_1, …, a_K in float64, where K is the last of the steps."""
    with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        return np.asarray(_unroll(resolve(weights), int(k.max())))


def _per_weight(terms: np.ndarray, a: np.ndarray, k: np.ndarray) -> np.ndarray:
    """Σ_{i≤k} terms_i / A_k."""
    return (np.cumsum(terms) / np.cumsum(a))[k - 1]


def noiseless(
    steps: ArrayLike, *, smoothness: float, divergence: float, weights: _WeightsName = "linear"
) -> np.ndarray:
    """Theorem 3.4: L·D/A_k, with exact gradients."""
    k = _steps(steps, smoothness=smoothness, divergence=divergence)
    return smoothness * divergence / np.cumsum(_weights(weights, k))[k - 1]


def pathwise(
    steps: ArrayLike,
    *,
    smoothness: float,
    divergence: float,
    errors: ArrayLike,
    weights: _WeightsName = "linear",
) -> np.ndarray:
    """Lemma 3.2 and Proposition 3.3: (L·D + Σ a_i·errors_i)/A_k, for any noise and every run.

    `errors[i − 1]` is ⟨η_i, x* − v_i⟩, where v_i = ∇ψ*(z_i). One number stands for every step.
    """
    k = _steps(steps)
    a, errors = _weights(weights, k), np.asarray(errors, float)
    if errors.ndim and len(errors) < len(a):
        raise ValueError(f"errors needs an entry for each of {len(a)} steps, got {len(errors)}.")
    exact = noiseless(k, smoothness=smoothness, divergence=divergence, weights=weights)
    return exact + _per_weight(a * (errors[: len(a)] if errors.ndim else errors), a, k)


def bounded_set(
    steps: ArrayLike,
    *,
    smoothness: float,
    divergence: float,
    radius: float,
    mean_norm: float,
    weights: _WeightsName = "linear",
) -> np.ndarray:
    """Proposition 3.5: L·D/A_k + R·mean_norm in expectation, for noise with E‖η‖ ≤ mean_norm."""
    k = _steps(steps, radius=radius, mean_norm=mean_norm)
    exact = noiseless(k, smoothness=smoothness, divergence=divergence, weights=weights)
    return exact + radius * mean_norm


def bounded_set_variance(
    steps: ArrayLike, *, radius: float, variance: float, weights: _WeightsName = "linear"
) -> np.ndarray:
    """Proposition 3.5: R²·Σ a_i²·E‖η‖²/A_k², for the variance of f(y_k) over runs.

    This is an estimate, not a guarantee: the proof bounds the variance of an upper bound.
    """
    k = _steps(steps, radius=radius, variance=variance)
    a = _weights(weights, k)
    return radius**2 * variance * _per_weight(a**2, a, k) / np.cumsum(a)[k - 1]


def unbiased(
    steps: ArrayLike,
    *,
    smoothness: float,
    divergence: float,
    variance: float,
    decay: float = 0.0,
    weights: _WeightsName = "linear",
) -> np.ndarray:
    """Lemma 3.7: (L·D + Σ a_i²·E‖η_i‖²/L)/A_k in expectation, for independent zero-mean noise.

    E‖η_i‖² is variance/i^decay.
    """
    k = _steps(steps, variance=variance, decay=decay)
    a = _weights(weights, k)
    exact = noiseless(k, smoothness=smoothness, divergence=divergence, weights=weights)
    variances = variance * np.arange(1.0, len(a) + 1) ** -decay
    return exact + _per_weight(a**2 * variances, a, k) / smoothness


def to_agd_plus(
    steps: ArrayLike, *, smoothness: float, divergence: float, variance: float, extent: float = 1.0
) -> np.ndarray:
    """Corollary 3.9, in expectation, at the end of a run of TO-AGD+ that was planned for `steps`.

    With S = Σ b_i²·E‖η‖² and Ω = `extent`, it is (max(L, √(S/Ω))·D + √(Ω·S))/Σ b_i.
    """
    k = _steps(steps, smoothness=smoothness, divergence=divergence, variance=variance)
    b, extent = _weights("linear", k), checks.positive("extent", extent)
    noise = variance * np.cumsum(b**2)[k - 1]
    slowed = np.maximum(smoothness, np.sqrt(noise / extent))
    return (slowed * divergence + np.sqrt(extent * noise)) / np.cumsum(b)[k - 1]


def inverse_sqrt(
    steps: ArrayLike, *, smoothness: float, divergence: float, variance: float
) -> np.ndarray:
    """Corollary 4.1: (L·D + log(k + 1)·E‖η‖²/L)/√k in expectation, for weights="inverse_sqrt"."""
    k = _steps(steps, smoothness=smoothness, divergence=divergence, variance=variance)
    return (smoothness * divergence + np.log(k + 1) * variance / smoothness) / np.sqrt(k)


def adversarial(
    steps: ArrayLike,
    *,
    smoothness: float,
    divergence: float,
    delta: float,
    weights: _WeightsName = "linear",
) -> np.ndarray:
    """Section 5: L·D/A_k + δ, under `noise.adversarial(delta)`."""
    k = _steps(steps, delta=delta)
    return noiseless(k, smoothness=smoothness, divergence=divergence, weights=weights) + delta


def inexact(
    steps: ArrayLike,
    *,
    smoothness: float,
    divergence: float,
    delta: float,
    weights: _WeightsName = "linear",
) -> np.ndarray:
    """Section 5: (L·D + δ·Σ A_i)/A_k, under `noise.inexact(delta)`. L is that of the oracle."""
    k = _steps(steps, delta=delta)
    a = _weights(weights, k)
    exact = noiseless(k, smoothness=smoothness, divergence=divergence, weights=weights)
    return exact + delta * _per_weight(np.cumsum(a), a, k)


def strongly_convex(
    steps: ArrayLike,
    *,
    smoothness: float,
    strong_convexity: float,
    divergence: float,
    variance: float = 0.0,
    radius: float = 0.0,
    mean_norm: float = 0.0,
    power: float | None = None,
) -> np.ndarray:
    """Theorem 6.4 and Corollary 6.5, for `mu_agd_plus(power)`.

    It is (L − μ)·D·Π(1 − θ_i) over i ≥ 2. Independent zero-mean noise of a given `variance` adds
    variance·Σ(a_i²/A_i)/(μ·A_k) in expectation. Any noise with E‖η‖ ≤ `mean_norm` on a bounded set
    adds radius·mean_norm.
    """
    constants = {"variance": variance, "radius": radius, "mean_norm": mean_norm}
    k = _steps(
        steps,
        smoothness=smoothness,
        strong_convexity=strong_convexity,
        divergence=divergence,
        **constants,
    )
    if strong_convexity > smoothness:
        raise ValueError("strong_convexity cannot exceed smoothness.")
    i = np.arange(1.0, k.max() + 1)
    shares = np.full(len(i), np.sqrt(strong_convexity / smoothness))
    if power is not None:
        logs = checks.non_negative("power", power) * np.log(i)
        shares = np.minimum(shares, np.exp(logs - np.logaddexp.accumulate(logs)))
    start, noise = np.ones(len(i)), np.ones(len(i))
    for index, share in enumerate(shares[1:], 1):
        start[index] = (1 - share) * start[index - 1]
        noise[index] = (1 - share) * noise[index - 1] + share**2
    exact = (smoothness - strong_convexity) * divergence * start
    return (exact + variance * noise / strong_convexity + radius * mean_norm)[k - 1]
