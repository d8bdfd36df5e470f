"""Computing stored runs again, where their identity leaves it in doubt that they are today's."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxagd._run.record import Record
from jaxagd._sweep.bound import Bound, Experiments
from jaxagd._sweep.groups import group_by_program
from jaxagd._sweep.jobs import plan_jobs
from jaxagd._sweep.options import Options
from jaxagd._sweep.totals import OBSERVED, Outcome, rows_at
from jaxagd._sweep.workers import outcomes_of

# Of a replayed value. Noise is drawn in float32, and a TPU multiplies matrices in bfloat16.
ROUNDING, OTHER_HARDWARE = 1e-4, 2e-2
_USUAL_STEPS = 1000
_SAMPLES = 5
_MOST_AMPLIFIED = 100  # times what a nudge of that size does to the run


class Stored(NamedTuple):
    """Runs of one experiment from a checkpoint, or of several if they are vectorized."""

    outcome: Outcome
    tolerance: float  # by which a replay may differ, or 0 if none is to be made
    is_revised: bool = False  # whether its self-tuning rule has changed since
    needs_whole_replay: bool = False

    @property
    def experiment(self) -> int:
        return int(self.outcome.experiments[0])

    @property
    def first_run(self) -> int:
        return 0 if self.outcome.runs is None else int(self.outcome.runs[0])

    def samples(self) -> Iterator["Stored"]:
        """A few of its experiments, each alone. They share their program."""
        outcome = self.outcome
        for row in np.unique(np.linspace(0, len(outcome.experiments) - 1, _SAMPLES, dtype=int)):
            experiments, arrays = outcome.experiments[[row]], rows_at(outcome.arrays, row)
            yield self._replace(outcome=outcome._replace(experiments=experiments, arrays=arrays))


def first_that_differs(
    stored: Iterable[Stored], experiments: Experiments, options: Options
) -> int | None:
    """The index of an experiment whose replay does not give what was stored."""
    chosen: dict[int, Stored] = {}
    for each in stored:
        if each.tolerance and each.first_run < options.runs:
            for sample in each.samples():
                chosen.setdefault(sample.experiment, sample)
    wanted = np.zeros((len(experiments.keys), options.runs), bool)
    shortened = {}
    for index, each in chosen.items():
        wanted[index, each.first_run] = True
        steps = math.inf if each.needs_whole_replay else _USUAL_STEPS
        of_trace = experiments.bound[int(experiments.keys[index])]
        shortened[index] = [_shortened(bound.alone(index), steps) for bound in of_trace]

    def replayed(bound: dict[int, list[Bound]]) -> dict[int, np.ndarray]:
        groups = group_by_program(experiments._replace(bound=bound), wanted)
        return {
            int(index): _first_run(outcome, row)
            for outcome in outcomes_of(plan_jobs(groups, wanted, options), wanted)
            for row, index in enumerate(outcome.experiments)
        }

    now, nudged = replayed(shortened), None
    for index, each in chosen.items():
        then = _first_run(each.outcome, 0)[: len(now[index])]
        size = np.abs(then).max(0, where=np.isfinite(then), initial=0)
        epsilon = np.finfo(each.outcome.arrays["value"].dtype).eps
        allowed = each.tolerance * np.abs(then) + 100 * epsilon * size
        if _agree(then, now[index], allowed):
            continue
        if nudged is None:  # Some runs amplify rounding, so see how far these do.
            share = each.tolerance / _MOST_AMPLIFIED
            nudged = replayed({i: [_nudged(b, share) for b in own] for i, own in shortened.items()})
        with np.errstate(invalid="ignore"):
            spread = np.nan_to_num(np.abs(nudged[index] - now[index]), posinf=0)
        if not _agree(then, now[index], allowed + _MOST_AMPLIFIED * np.maximum.accumulate(spread)):
            return index
    return None


def _shortened(bound: Bound, steps: float) -> Bound:
    asked = bound.record.asked_steps
    kept = asked[asked <= max(steps, asked[0])]
    return bound._replace(record=Record.of(kept, bound.record.noise_is_unknown))


def _nudged(bound: Bound, share: float) -> Bound:
    """With its start and each single number changed by this share, as rounding might."""

    def nudge(leaf: Any) -> Any:
        is_real = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
        return np.asarray(leaf * (1 + share), leaf.dtype) if is_real else leaf

    kernel = jax.tree.map(lambda leaf: leaf if np.ndim(leaf) else nudge(leaf), bound.kernel)
    kernel.problem.x0 = jax.tree.map(nudge, kernel.problem.x0)
    return bound._replace(kernel=kernel)


def _first_run(outcome: Outcome, row: int) -> np.ndarray:
    """All that was recorded, [record, number]."""
    names = sorted(name for name in outcome.arrays if name == "value" or name.startswith(OBSERVED))
    columns = (outcome.arrays[name][row, 0].reshape(len(outcome.steps), -1) for name in names)
    return np.hstack(list(columns))


def _agree(then: np.ndarray, now: np.ndarray, allowed: np.ndarray) -> bool:
    with np.errstate(invalid="ignore"):
        is_close = abs(now - then) <= allowed
    return bool(np.where(np.isfinite(then), is_close, ~np.isfinite(now)).all())
