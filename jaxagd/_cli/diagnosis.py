"""What a user should know about fitted coefficients before trusting their digits."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxagd._cli.design import EPS
from jaxagd._cli.model import Model

_TRUSTED = 1e-6
_NEGLIGIBLE = 1e-11  # of the largest coefficient, in units in which all columns are alike
_MOST_NAMED = 8


def doubts(model: Model, x: np.ndarray, last_change: np.ndarray) -> Iterator[str]:
    """`last_change` is how far the last doubling of the steps moved x."""
    names, X = np.array([*model.table.features, "(intercept)"])[: len(x)], model.design.for_study()
    errors, ridge = np.abs(last_change), np.asarray(model.problem.args[2], float)
    if X is None and not ridge.any() and len(x) > len(model.table.y):
        yield "There are more columns than rows, so the minimiser may not be unique. Add --ridge."
    if X is not None:
        is_tied, estimated = _study(model, X, np.asarray(x, float), ridge, np.finfo(x.dtype).eps)
        errors = np.maximum(errors, estimated)
        if is_tied.any():
            yield (
                f"The minimiser is not unique, because of constant or collinear columns: "
                f"{_listed(names[is_tied])}. This is one of many; --ridge picks a single one."
            )
    is_unsure = errors > np.maximum(_TRUSTED * np.abs(x), _NEGLIGIBLE * np.abs(x).max())
    if (is_unsure := is_unsure.reshape(len(x), -1).any(1)).any():
        cause = "float32 is too coarse" if x.dtype == np.float32 else "the fit is ill-conditioned"
        listed = _listed(names[is_unsure])
        yield f"Coefficients may not be accurate to 6 digits, as {cause}: {listed}."


def _listed(names: np.ndarray) -> str:
    rest = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(repr(str(name)) for name in names[:_MOST_NAMED]) + rest


def _free(model: Model, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The weights that no bound or kink holds, and the slope of their penalty if it is known."""
    geometry, point = model.problem.geometry, jnp.asarray(x, model.problem.x0.dtype)
    free = geometry.free_coordinates_at(point)
    if free is None:
        return x != 0, None
    slope = geometry.penalty_subgradient_at(point)
    return np.asarray(free), 0 * x if slope is None else np.asarray(slope)


def _study(
    model: Model, X: np.ndarray, x: np.ndarray, ridge: np.ndarray, eps: float
) -> tuple[np.ndarray, np.ndarray]:
    """The columns that are tied to others, and each coefficient's error by a Newton step."""
    terms = model.problem.terms  # type: ignore[attr-defined]
    entries, pull = _free(model, x)
    free: Any = entries.reshape(len(x), -1).any(1)
    tied, errors = np.zeros(len(x), bool), 0 * x
    if not free.any():
        return tied, errors
    slopes, shares = (
        np.asarray(jax.jit(f)(X @ x, terms.y), float)
        for f in (jax.vmap(terms.loss.slope), lambda *rows: terms.loss.row_curvatures(*rows))
    )
    root = np.vstack(
        [X[:, free] * np.sqrt(shares / len(X))[:, None], np.diag(np.sqrt(ridge[free]))]
    )
    lengths = np.where((norms := np.linalg.norm(root, axis=0)) > 0, norms, 1)
    values, directions = np.linalg.svd(np.linalg.qr(root / lengths, mode="r"))[1:]
    is_null = values <= 100 * max(EPS, eps / 6) * values[0]
    if pull is None:  # A joint set may single out one of the tied points.
        return tied, errors
    tied[free] = np.linalg.norm(directions[is_null], axis=0) > 1e-4
    if x.ndim == 1:
        inverse = directions[~is_null].T / values[~is_null] / lengths[:, None]
        gradient = (slopes @ X / len(X) + ridge * x + pull)[free]
        # What rounding of the data alone would do: κ·ε of the fit, and κ²·ε of the residual.
        spread = np.linalg.norm(inverse, axis=1) * np.linalg.norm(lengths * x[free])
        spread += np.linalg.norm(inverse / values[~is_null], axis=1) * np.std(slopes)
        errors[free] = np.abs(inverse @ (gradient @ inverse)) + eps * spread
    return tied, errors
