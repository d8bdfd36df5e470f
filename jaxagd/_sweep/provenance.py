"""A record of what a sweep computed, and with what."""

import dataclasses
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxagd._core import tree
from jaxagd._core.tracing.snapshot import Snapshot
from jaxagd._core.version import __version__
from jaxagd._sweep.entries import Entries
from jaxagd._sweep.options import Options
from jaxagd._sweep.problems import Problems


def describe(value: Any) -> Any:
    """A method, geometry or noise model as JSON data. Large arrays give only their shape."""
    if isinstance(value, Snapshot):
        value = value.function()
        return getattr(value, "__name__", type(value).__name__)
    if dataclasses.is_dataclass(value) and not callable(value):
        fields = {f.name: describe(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"kind": type(value).__name__, **fields}
    if value is None or isinstance(value, str | bool):
        return value
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    if not jax.tree_util.all_leaves([value]):
        return [describe(leaf) for leaf in jax.tree.leaves(value)]
    if np.ndim(value) or tree.is_key(value):
        return f"array of shape {np.shape(value)}"
    return float(value) if np.isfinite(value) else str(float(value))


def describe_run(options: Options) -> dict[str, Any]:
    words = options.key_words
    return {
        "runs": options.runs,
        "seed": int(words[0]) << 32 | int(words[1]),
        "backend": jax.default_backend(),
        **options.chooser.settings(),
        "versions": {
            "jaxagd": __version__,
            "jax": jax.__version__,
            "jaxlib": jaxlib.__version__,
            "numpy": np.__version__,
        },
    }


def describe_sweep(
    problems: Problems, entries: Entries, steps: int, metrics: list[str], options: Options
) -> dict[str, Any]:
    problem = problems.first
    pairs = list(zip(entries.labels, entries.methods, entries.rows, strict=True))
    noises = [list(map(describe, row)) for row in entries.noises]
    return {
        "objective": getattr(problem.fun, "__qualname__", describe(problem.fun)),
        "dimension": tree.size(problem.x0),
        "dtype": tree.dtype(problem.x0).name,
        "smoothness": describe(problem.smoothness),
        "strong_convexity": describe(problem.strong_convexity),
        "geometry": describe(problem.geometry),
        "problem_per_run": problems.differ,
        "methods": [[label, describe(method)] for label, method, _ in pairs],
        "grids": entries.grids,
        "metrics": sorted(metrics),
        "noise_levels": list(entries.levels),
        "noise": noises[0],
        "noise_is_fixed": entries.is_fixed,
        "noise_of_methods": {label: noises[row] for label, _, row in pairs if row},
        "steps": steps,
        **describe_run(options),
    }
