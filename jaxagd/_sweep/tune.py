"""Tuning by successive halving: only the settings that are still in the running get more runs."""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxagd._core import devices
from jaxagd._core.tree import PyTree, Scalar
from jaxagd._results import labelled, statistics
from jaxagd._results.study import Study
from jaxagd._sweep.engine import Engine
from jaxagd._sweep.experiment import Experiment
from jaxagd._sweep.study import Assembler
from jaxagd.problems._problem import Problem

_FIRST_RUNS, _GROWTH = 2, 4  # of the runs, from round to round
_KEPT_SHARE, _FEWEST_KEPT = 1 / 3, 2


def tune(
    setup: Callable[..., Experiment | None],
    axes: Mapping[str, Iterable | Mapping],
    over: str | Sequence[str],
    by: str | Callable[[Study], Any] = "gap",
    statistic: str | float = "mean",
    maximize: bool = False,
    *,
    runs: int = 50,
    seed: Scalar = 0,
    record: str | Sequence[int] = "log",
    observe: Callable[[Any, Problem], Mapping[str, PyTree]] | None = None,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    trust_checkpoint: bool = False,
    progress: bool | None = None,
    engine: str = "auto",
) -> Study:
    """What `study(...).best(over)` gives, without running the losers to the last run.

    Every setting gets 2 runs, and the best third go on to 8, then 32, up to half of `runs`. So does
    any that matches the leader on half of its runs. If one then diverges, the next best takes its
    place. Only the winners get the other half of the runs, which the result holds. Where settings
    are close, the choice may differ from that of the whole grid.

    `by` is the name of a variable, or a function from a study to a DataArray, such as
    `lambda study: study.cost_to(1e-3)`. The other arguments are those of `study` and `Study.best`.

    >>> def setup(rate):
    ...     method, noise = ja.from_optax(optax.sgd(rate)), ja.noise.gaussian(1e-4)
    ...     return ja.Experiment(ja.Problem(lambda x: x**2 / 2, 1.0), method, noise, steps=3)
    >>> float(tune(setup, {"rate": [0.01, 0.1, 1.0, 10.0]}, over="rate").data.rate)
    1.0
    """
    with devices.outside_any_mesh():
        runner = Engine(runs=runs, seed=seed, chunk_size=chunk_size, engine=engine)
        half, share = statistics.choosing_runs(runs), statistics.checked_statistic(statistic)
        assembler = Assembler(runner, setup, axes, record, observe)
        names = list(assembler.axes)
        over = labelled.checked_axes("over", over, list(assembler.axes))
        if hasattr(by, "dims"):
            raise TypeError("by must be a name, or a function such as lambda s: s.cost_to(1e-3).")
        if not callable(by):
            labelled.quantity(assembler.study().data, by, "by")
        runner.resume(checkpoint, trust_checkpoint)
        runner.work_in_rounds(min(_FIRST_RUNS, half))
        # The experiments, as [candidate, choice to make].
        grid = np.arange(len(runner.binder.labels)).reshape(
            [len(a.labels) for a in assembler.axes.values()]
        )
        depths = np.isin(grid, list(runner.binder.experiments)) * min(_FIRST_RUNS, half)
        while True:
            runner.run(np.arange(runs) < depths.reshape(-1, 1), progress)
            data = (so_far := assembler.study()).data
            scores = labelled.results(data, by(so_far) if callable(by) else by, maximize, "by")
            scores, candidates = labelled.as_candidates(scores, over)
            pooled = [names.index(name) for name in names if name not in scores.dims]
            order = [*(names.index(str(name)) for name in scores.dims[:-1]), *pooled]
            members = grid.transpose(order).reshape(
                len(candidates), -1, math.prod(grid.shape[i] for i in pooled)
            )
            candidates, reached = candidates.reshape(*members.shape[:2], -1), depths.flat[members]
            races = [
                _Race(candidates[:, cell], reached[:, cell].max(-1), share, maximize)
                for cell in range(members.shape[1])
            ]
            needed = np.transpose([race.needed_runs(half) for race in races])
            if (needed == reached.max(-1)).all():
                break
            depths.flat[members] = needed[..., None] * (reached > 0)
        winners = np.array([race.winner(half) for race in races])
        is_winner = np.isin(grid, members[winners, np.arange(len(races))])
        runner.run(is_winner.reshape(-1, 1) & (np.arange(runs) >= half), progress)
        is_tried = scores.isel(run=0, drop=True).notnull()
        winners = winners.reshape(is_tried.shape[len(over) :])
        return Study(labelled.chosen(assembler.study().data, over, winners, is_tried, stacklevel=4))


class _Race:
    """One choice. It reads only the runs that it asked for, whatever else a checkpoint holds."""

    def __init__(self, scores: np.ndarray, depths: np.ndarray, share: Any, maximize: bool) -> None:
        self._scores, self._depths = -scores if maximize else scores, depths
        self._share = share if share is None or not maximize else 1 - share

    def needed_runs(self, most: int) -> np.ndarray:
        """Of each candidate, for the next round. They are as before once the race is decided."""
        alive, runs = np.flatnonzero(self._depths), _FIRST_RUNS
        while runs < most and len(alive) and (self._depths[alive] >= runs).all():
            alive, runs = self._kept(alive, runs), min(_GROWTH * runs, most)
        needed = self._depths.copy()
        needed[alive] = np.maximum(needed[alive], min(runs, most))
        return needed

    def _kept(self, alive: np.ndarray, runs: int) -> np.ndarray:
        scores = self._scores[alive, :runs]
        scores[[self._has_failed(candidate) for candidate in alive]] = np.inf
        order = statistics.ranking(scores, self._share, False)
        is_kept = np.mean(scores <= scores[order[0]], -1) >= 0.5
        is_kept[order[: max(round(_KEPT_SHARE * len(alive)), _FEWEST_KEPT)]] = True
        return alive[is_kept & (np.isfinite(scores).any(-1) | np.isinf(scores).all())]

    def _has_failed(self, candidate: int) -> bool:
        known = self._scores[candidate, : self._depths[candidate]]
        return (
            known.max() if self._share is None else statistics.quantile(known, self._share)
        ) == np.inf

    def winner(self, runs: int) -> int:
        finalists = np.where((self._depths == runs)[:, None], self._scores[:, :runs], np.nan)
        return statistics.ranking(finalists, self._share, False)[0]
