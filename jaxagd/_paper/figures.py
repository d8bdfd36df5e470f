"""Running an experiment and drawing its figure."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxagd._paper.experiments import COLOURS, EXPERIMENTS, NOISE_REDUCING, PLAIN, Sweep
from jaxagd._results import canvas, curves
from jaxagd._results.result import SweepResult
from jaxagd._sweep.sweep import sweep
from jaxagd.data import Dataset


def reproduce(
    name: str,
    out: Path,
    eeg: Dataset | None,
    steps: int | None,
    checkpoint: Path | None,
    **options: Any,
) -> Iterator[tuple[Path, SweepResult | None]]:
    """Yields each file once it is written: the sweeps with their results, then the figure."""
    experiment, rows = EXPERIMENTS[name], []
    for job in experiment.sweeps(name, steps or experiment.steps, eeg):
        result = sweep(
            job.problem,
            job.methods,
            noise=job.noise_model,
            noise_levels=job.levels,
            steps=job.steps,
            checkpoint=checkpoint and checkpoint / job.name,
            **options,
        )
        result.save(out / f"{job.name}.npz")
        rows += _rows(job, result)
        yield out / f"{job.name}.npz", result
    canvas.save(canvas.with_fixed_layout(figure(name, rows)), out / f"{name}.png")
    yield out / f"{name}.png", None


def figure(name: str, rows: list[curves.Row]) -> curves.Figure:
    experiment = EXPERIMENTS[name]
    return curves.grid(
        rows, title=experiment.title, level_name=experiment.level_name, colours=COLOURS
    )


def _rows(job: Sweep, result: SweepResult) -> list[curves.Row]:
    median = f"median of {result.status.shape[-1]} runs, 10–90% band"
    if job.row_title:
        return [curves.Row(result, result.methods, f"{job.row_title}\n{median}")]
    return [
        curves.Row(result, list(PLAIN), "one run, no noise reduction", run=0),
        curves.Row(result, list(NOISE_REDUCING), "one run, with noise reduction", run=0),
        curves.Row(result, list(NOISE_REDUCING), median),
    ]
