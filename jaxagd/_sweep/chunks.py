"""A chunk: the runs that one compiled call takes together, taken through all their steps."""

import dataclasses
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxagd._core import devices
from jaxagd._core.tree import PyTree
from jaxagd._fused.interrupt import Interrupt
from jaxagd._run import divergence
from jaxagd._run.record import Record
from jaxagd._run.scan import NO_STEP
from jaxagd._run.status import Status
from jaxagd._run.stop import RUNNING
from jaxagd._sweep import loops, plan
from jaxagd._sweep.totals import OBSERVED, Outcome
from jaxagd._sweep.unfinished import ChunkFile


class Section(NamedTuple):
    """Some runs of some experiments with one horizon, and where they lie in a chunk."""

    experiments: np.ndarray
    runs: np.ndarray | None  # None if one run stands for them all
    run_count: int
    record: Record
    slices: tuple  # along the chunk's runs and experiments


class Controls(NamedTuple):
    advance_bar: Callable[[float], None]
    stop: Interrupt
    chunk_file: Callable[[list[Section]], ChunkFile] | None


class Finished(NamedTuple):
    """A chunk after its last step."""

    progress: loops.Progress
    rows: PyTree  # its readings and costs, [run, experiment, record, ...]
    stopped_at: np.ndarray | None


@dataclasses.dataclass
class Chunk:
    """It runs on any thread. All else is done on the caller's, where user code may be traced."""

    parts: list[Section]
    shape: tuple[int, int]  # its runs and experiments, with any padding
    inputs: Any
    loop: loops.Loop
    plan: plan.Plan

    def __post_init__(self) -> None:
        self._steps = np.unique(np.concatenate([part.record.steps for part in self.parts]))
        self._x64 = jnp.result_type(float) == np.float64  # It may be local to the caller's thread.

    def steps_between(self, done: int, last: int) -> int:
        """Of all the runs that it stands for."""
        total = 0
        for part in self.parts:
            horizon = int(part.record.steps[-1])
            total += (
                len(part.experiments) * part.run_count * (min(last, horizon) - min(done, horizon))
            )
        return total

    def run(self, controls: Controls) -> Finished:
        with jax.enable_x64(self._x64), devices.outside_any_mesh():
            return self._stepped(controls)

    def _stepped(self, controls: Controls) -> Finished:
        progress, done, file = self.loop.begin(self.inputs, controls.stop), 0, None
        if controls.chunk_file and not self.plan.is_one_call:
            file = controls.chunk_file(self.parts)
        shape = (*self.shape, len(self._steps))
        rows = jax.tree.map(lambda a: np.zeros(shape + a.shape, a.dtype), self.loop.rows)
        if file:
            progress, done = file.restored(progress, rows, self.plan)
            controls.advance_bar(self.steps_between(0, done))
        length = self.plan.steps
        while done < self._steps[-1]:
            if file and done and file.is_due:
                file.keep(progress, rows, done)
            (call, due), started = self._call(done, length), time.perf_counter()
            try:
                if controls.stop.is_set():
                    raise CancelledError
                progress, new = self.loop.advance(self.inputs, progress, call, controls.stop)
            except CancelledError:
                if file and done:
                    file.keep(progress, rows, done)
                raise
            jax.block_until_ready(progress)  # Calls must not pile up on a device.
            if count := due.stop - due.start:
                arrays = jax.tree.leaves(jax.device_get(new))
                for target, array in zip(jax.tree.leaves(rows), arrays, strict=True):
                    target[:, :, due] = array[:, :, :count]
            taken, done = int(call.last) - done, int(call.last)
            controls.advance_bar(self.steps_between(done - taken, done))
            length = self.plan.steps_after(taken, time.perf_counter() - started)
            stopped_at = jax.device_get(progress.state.stopped_at)
            if stopped_at is not None and done < self._steps[-1] and (stopped_at != RUNNING).all():
                self._fill(rows, progress, done, controls)
                break
        assert progress is not None
        stopped_at = jax.device_get(progress.state.stopped_at)
        return Finished(progress._replace(state=None), rows, stopped_at)  # type: ignore[arg-type]

    def _fill(self, rows: PyTree, progress: loops.Progress, done: int, controls: Controls) -> None:
        """Once every run has stopped, one more reading serves all the records that are left."""
        record = np.full(self.plan.slots, NO_STEP, np.int32)
        record[0] = done + 1
        call = loops.Call(np.int32(done), record[0], record)
        last = jax.device_get(self.loop.advance(self.inputs, progress, call, controls.stop)[1])
        for target, array in zip(jax.tree.leaves(rows), jax.tree.leaves(last), strict=True):
            target[:, :, self._steps.searchsorted(done, side="right") :] = array[:, :, :1]
        controls.advance_bar(self.steps_between(done, int(self._steps[-1])))

    def _call(self, done: int, length: int) -> tuple[loops.Call, slice]:
        """The next call, and the indices of its records."""
        steps, slots = self._steps, self.plan.slots
        last = min(done + length, int(steps[-1]))
        first, end = np.searchsorted(steps, [done, last], side="right")
        if self.plan.blocks is None and end - first >= slots:
            end = first + slots
            last = steps[end - 1]
        record = np.full(slots, NO_STEP, np.int32)
        record[: end - first] = steps[first:end]
        return loops.Call(np.int32(done), np.int32(last), record), slice(first, end)

    def outcomes(self, finished: Finished, stop: Interrupt) -> list[Outcome]:
        """One for each part."""
        progress, (readings, costs), stopped_at = finished
        limits, restarts = jax.device_get((progress.limits, progress.restart_steps))
        if any(self._needs_limits(part, readings.value, limits) for part in self.parts):
            limits = jax.device_get(self.loop.limits(self.inputs, progress, stop))
        results = readings, costs, limits, restarts, stopped_at
        return [self._outcome(part, results) for part in self.parts]

    def _needs_limits(self, part: Section, values: np.ndarray, limits: divergence.Limits) -> bool:
        if part.record.noise_is_unknown:
            return False
        values = values[part.slices][..., _as_slice(self._steps.searchsorted(part.record.steps))]
        return divergence.needs_limits(values, limits.start[part.slices])

    def _outcome(self, part: Section, results: tuple) -> Outcome:
        results = jax.tree.map(lambda a: a[part.slices].swapaxes(0, 1), results)
        readings, costs, limits, restarts, stopped_at = results
        record, read = part.record, self._steps.searchsorted(part.record.steps)
        ends, paid = None, record.asked_steps[None, None]
        if stopped_at is not None:  # A run may have been taken past its horizon, beside others.
            has_stopped = (stopped_at != RUNNING) & (stopped_at <= record.steps[-1])
            ends = np.where(has_stopped, stopped_at, record.steps[-1])
            paid = np.minimum(paid, ends[..., None])
        values, status = record.judged(readings.value[:, :, _as_slice(read)], limits, ends)
        diverged_at, failed = np.full(status.shape, np.nan), status == Status.DIVERGED.value
        if failed.any():
            of_failed = divergence.Limits(*(limit[failed] for limit in limits))
            diverged_at[failed] = record.diverged_at(values[failed], of_failed)
        asked = _as_slice(read[record.asked])
        observed, costs = jax.tree.map(lambda a: a[:, :, asked], (readings.observed, costs))
        price = costs.after(paid)
        arrays = {
            "value": values[:, :, _as_slice(record.asked)],
            "status": status.astype(np.int8),
            "diverged_at": diverged_at,
            "restart_steps": restarts,
            "gradient_calls": price.gradients,
            "passes": price.passes,
        }
        arrays |= {OBSERVED + name: array for name, array in observed.items()}
        if ends is not None:
            arrays["stopped_at"] = np.where(has_stopped, ends, np.nan)
            arrays["diverged_at"] = np.minimum(diverged_at, ends)
        if costs.may_stray:
            arrays["stray_rows"] = price.stray_rows[..., -1]
        return Outcome(part.experiments, part.runs, record.asked_steps, arrays)


def _as_slice(indices: np.ndarray) -> Any:
    """A slice copies nothing."""
    return slice(len(indices)) if len(indices) == indices[-1] + 1 else indices
