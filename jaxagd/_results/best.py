"""Keeping the best setting of each grid, without letting the choice flatter it."""

import dataclasses
import warnings
from typing import Any, TypeVar

import numpy as np

from jaxagd._results.runs import Runs, diverged, grids, is_gap, recorded

R = TypeVar("R", bound=Runs)


def best(runs: R, by: str | None, maximize: bool) -> R:
    # Runs share their optimum between the methods, so the gap ranks them as the value does.
    finals = recorded(runs, by, maximize, "by") if not is_gap(runs, by) else runs.values
    scores = -finals[..., -1] if maximize else finals[..., -1]
    families, count = grids(runs), runs.status.shape[-1]
    if not families:
        return runs
    if count < 2:
        raise ValueError("best() chooses on half of the runs, so it needs at least 2.")
    family_of = {label: family for family, members in families.items() for label in members}
    candidates: dict[str, list[int]] = {}
    for index, label in enumerate(runs.methods):
        candidates.setdefault(family_of.get(label, label), []).append(index)
    winners = np.array(
        [_winners(runs, scores, indices, count // 2) for indices in candidates.values()]
    )
    chosen = {
        name: [families[name][runs.methods[index]] for index in row]
        for name, row in zip(candidates, winners, strict=True)
        if name in families
    }
    for name, settings in chosen.items():
        _warn_at_edges(name, settings, list(families[name].values()), runs.noise_levels)
    cells = (winners, np.arange(len(runs.noise_levels)))
    reported = (*cells, slice(count // 2, None))

    def find_optimal_value() -> Any:
        optimum = runs.optimal_value
        return optimum[count // 2 :] if np.ndim(optimum) else optimum

    return dataclasses.replace(
        runs,
        _find_optimal_value=find_optimal_value,
        methods=tuple(candidates),
        values=runs.values[reported],
        restart_steps=runs.restart_steps[reported],
        status=runs.status[reported],
        settings=runs.settings | {"grids": {}, "chosen": chosen, "runs": count - count // 2},
        metrics={name: values[reported] for name, values in runs.metrics.items()},
        gradient_calls=runs.gradient_calls[cells],
        passes=runs.passes[cells],
    )


def _winners(runs: Runs, scores: np.ndarray, indices: list[int], choosing: int) -> np.ndarray:
    """For each level, the fewest diverged runs, then the lowest mean score of the others."""
    failed = (diverged(runs) | (scores == np.inf))[indices, :, :choosing]
    finals = np.where(failed, 0, scores[indices, :, :choosing]).astype(float)
    order = np.lexsort((finals.sum(-1), failed.sum(-1)), axis=0)
    return np.array(indices)[order[0]]


def _warn_at_edges(name: str, chosen: list[dict], tried: list[dict], levels: Any) -> None:
    for keyword in tried[0]:
        values = {setting[keyword] for setting in tried}
        if len(values) < 2 or any(isinstance(value, str | bool) for value in values):
            continue
        edges = [
            f"{setting[keyword]:g} at level {level:g}"
            for setting, level in zip(chosen, levels, strict=True)
            if setting[keyword] in (min(values), max(values))
        ]
        if edges:
            warnings.warn(
                f"The best {keyword} of {name!r} is at the edge of its grid ({', '.join(edges)}). "
                "A wider grid may find a better one.",
                stacklevel=4,
            )
