"""The last stage of a study: running its jobs, and storing what they finish."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxagd._sweep.jobs import Job
from jaxagd._sweep.store import Store
from jaxagd._sweep.workers import outcomes_of


def run_jobs(
    jobs: list[Job],
    wanted: np.ndarray,
    store: Store,
    progress: bool | None,
    while_waiting: Callable[[], object] = lambda: None,
) -> None:
    """`wanted` is [experiment, run]. `while_waiting` is called before each wait for a chunk."""
    done, more = (int(runs.sum(1) @ store.horizons) for runs in (store.totals.finished, wanted))
    with _progress_bar(done + more, done, progress) as advance_bar:
        outcomes = outcomes_of(jobs, wanted, advance_bar, store.chunk_file, while_waiting)
        with contextlib.closing(outcomes):
            for outcome in outcomes:
                store.add(outcome)


@contextlib.contextmanager
def _progress_bar(total: int, done: int, show: bool | None) -> Iterator[Callable[[float], None]]:
    if show is None:
        show = sys.stderr is not None and sys.stderr.isatty()
    if not show or jax.process_index():
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    lock = threading.Lock()
    with tqdm(total=total, initial=done, unit="step", unit_scale=True, leave=False) as bar:

        def advance(amount: float) -> None:
            with lock:
                bar.update(amount)

        yield advance
