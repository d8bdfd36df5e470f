"""The gallery's experiments and minibatch grids, beside the same algorithms written by hand."""

import contextlib
import dataclasses
import functools
import os
import re
import statistics
from unittest import mock

import jax
import numpy as np

import jaxagd as ja
from benchmarks.common import (
    ARGUMENTS,
    DOCS,
    TINY,
    in_new_process,
    markdown,
    publish,
    race,
    seconds,
)
from benchmarks.speed import cycle, gallery_by_hand, grids, studies_by_hand

STUDIES = ("federated", "variance-reduction", "clipping", "averaging", "batch-size", "schedules")
SWEEPS = ("reshuffling", "privacy", "top-k", "stale-and-markov", "spsa")
CASES = ("clipping",) if TINY else (*STUDIES, *SWEEPS, *grids.GRIDS)
_HEADER = ["Work", "Warm s (speed-up)", "First call, s (speed-up)"]
LONGER = 1 if TINY else 10  # times the steps of a warm call, so that by hand it takes seconds


def up_to_the_runs(page: str) -> tuple[dict, functools.partial]:
    """The names that a page has defined when it calls `sweep` or `study`, and that call."""
    name, names = "sweep" if page in SWEEPS else "study", {}
    code = re.search(r"```python\n(.*?)```", (DOCS / f"gallery/{page}.md").read_text(), re.S)[1]
    stop = mock.patch.object(ja, name, side_effect=InterruptedError)
    with stop as call, contextlib.suppress(InterruptedError):
        exec(code, names)
    return names, functools.partial(getattr(ja, name), *call.call_args[0], **call.call_args[1])


def _lengthened(call: functools.partial, scale: int) -> functools.partial:
    """The same sweep or study with `scale` times the steps. Listed records move with them."""
    first, second, options = *call.args, dict(call.keywords)
    if not isinstance(options.get("record", ""), str):
        options["record"] = [step * scale for step in options["record"]]
    if call.func is ja.sweep:
        return functools.partial(
            ja.sweep, first, second, **options | {"steps": options["steps"] * scale}
        )
    if "steps" in second:
        axes = second | {"steps": [steps * scale for steps in second["steps"]]}
        return functools.partial(ja.study, first, axes, **options)

    def setup(**values):
        experiment = first(**values)
        return dataclasses.replace(experiment, steps=experiment.steps * scale)

    return functools.partial(ja.study, setup, second, **options)


def entrants(case: str, scale: int = 1) -> tuple:
    """Ours, which returns a result, and the one by hand, which returns its values."""
    if case in grids.GRIDS:
        return grids.entrants(case, scale)
    if case in cycle.SWEEPS | cycle.GPU_SWEEPS:
        return cycle.entrants(case, scale)
    names, call = up_to_the_runs(case)
    peer = getattr(gallery_by_hand if case in SWEEPS else studies_by_hand, case.replace("-", "_"))
    return _lengthened(call, scale), peer(names, scale)


def _first_call(case: str, engine: str, side: int) -> float:
    ours, theirs = entrants(case)
    return seconds([functools.partial(ours, engine=engine), theirs][side])


def _first_calls(case: str, engine: str) -> list[float]:
    rounds = range(1 if TINY else 3)
    times = [[in_new_process(_first_call, case, engine, side) for side in (0, 1)] for _ in rounds]
    return np.median(times, 0).tolist()


def _warm_calls(case: str, scale: int, engine: str) -> dict:
    ours, theirs = entrants(case, scale)
    ours = functools.partial(ours, engine=engine)
    result = ours()
    values = result.values if case in SWEEPS else result.data.value.values
    _check_same_errors(case, _finals(values), _finals(np.asarray(theirs())))
    times = race({"ours": ours, "theirs": theirs}, 3)
    return {"engine": result.settings["engine"], "warm": list(times.values())}


def _finals(values: np.ndarray) -> np.ndarray:
    last = (~np.isnan(values) * np.arange(values.shape[-1])).argmax(-1)
    return np.take_along_axis(values, last[..., None], -1).reshape(-1, values.shape[-2])


def _check_same_errors(case: str, ours: np.ndarray, theirs: np.ndarray) -> None:
    """Their random numbers differ, so the runs are compared by rank, or else by rounding."""
    from scipy.stats import mannwhitneyu

    for entry, (a, b) in enumerate(zip(np.float64(ours), np.float64(theirs), strict=True)):
        medians = np.median([a, b], 1)
        is_close = np.allclose(*medians, 1e-5, 1e-12) or not (medians < 1e3).any()
        if not (is_close or mannwhitneyu(a, b).pvalue > 2e-4):
            raise SystemExit(f"Entry {entry} of {case} ends at {medians}, by jaxagd and by hand.")


def _cell(ours: float, theirs: float) -> str:
    return f"{ours:.2f} ({theirs / ours:.1f}×)"


def _measured(case: str, scale: int, engine: str = "auto") -> dict:
    found = in_new_process(_warm_calls, case, scale, engine) | {"first": _first_calls(case, engine)}
    print(case, found, flush=True)
    return found


def _row(case: str, found: dict) -> list[str]:
    title = case if found["engine"] == "fused" else f"{case}, on {found['engine']}"
    return [title, _cell(*found["warm"]), _cell(*found["first"])]


def _rows_and_mean(results: dict) -> list[list[str]]:
    warm, first = (
        statistics.geometric_mean(found[call][1] / found[call][0] for found in results.values())
        for call in ("warm", "first")
    )
    rows = [_row(case, found) for case, found in results.items()]
    return [*rows, ["Geometric mean", f"{warm:.1f}×", f"{first:.1f}×"]]


def cases() -> None:
    results = {case: _measured(case, LONGER) for case in CASES}
    publish("by hand", markdown(_HEADER, _rows_and_mean(results)))


def paper() -> None:
    rows = [_row(case, _measured(case, 1)) for case in cycle.SWEEPS]
    publish("paper by hand", markdown(_HEADER, rows))


def gpu() -> None:
    # The processes that measure share the GPU with this one.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if not TINY and jax.default_backend() != "gpu":
        raise SystemExit("JAX has found no GPU. Install jaxagd[cuda13] or jaxagd[cuda12].")
    rows = _rows_and_mean({case: _measured(case, LONGER, "fused") for case in CASES})
    for case in [] if TINY else cycle.GPU_SWEEPS:
        rows.append(_row(case, _measured(case, 1, "fused")))
    publish("gpu by hand", markdown(_HEADER, rows))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cases, paper, gpu)}
    for name in ARGUMENTS or [*parts][: 1 if TINY else 2]:
        parts[name]()
