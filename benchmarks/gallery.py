"""The gallery's sweeps beside the same experiments by hand, and reshuffling as the data grows."""

import functools
import multiprocessing
import re
import statistics
from unittest import mock

import gallery_by_hand
import jax.numpy as jnp
import numpy as np
from common import DOCS, markdown, publish, race, seconds

import jaxagd as ja

PAGES = ("reshuffling", "privacy", "top-k", "stale-and-markov", "spsa")


class _ReachedSweepError(Exception):
    """Stops a page at its sweep."""


def up_to_the_sweep(page: str) -> tuple[dict, functools.partial]:
    """The names that the page has defined by then, and the call that it makes."""

    def stop(*arguments, **options):
        raise _ReachedSweepError(arguments, options)

    code, names = (
        re.search(r"```python\n(.*?)```", (DOCS / f"gallery/{page}.md").read_text(), re.S),
        {},
    )
    try:
        with mock.patch.object(ja, "sweep", stop):
            exec(code[1], names)
    except _ReachedSweepError as reached:
        return names, functools.partial(ja.sweep, *reached.args[0], **reached.args[1])
    raise AssertionError(f"{page} has no sweep.")


def _measure(page: str, by_hand: bool) -> tuple[float, float, np.ndarray]:
    names, sweep = up_to_the_sweep(page)
    work = getattr(gallery_by_hand, page.replace("-", "_"))(names) if by_hand else None
    work = work or (lambda: sweep().values[:, 0])
    first, *warm = (seconds(work) for _ in range(6))
    return first, statistics.median(warm), np.asarray(work())[..., -1]


def _check_same_errors(page: str, ours: np.ndarray, theirs: np.ndarray) -> None:
    for entry, (a, b) in enumerate(zip(np.float64(ours), np.float64(theirs), strict=True)):
        if np.median(a) < 1e3 or np.median(b) < 1e3:  # Otherwise both have diverged.
            error = np.hypot(a.std(), b.std()) / len(a) ** 0.5
            if not abs(a.mean() - b.mean()) <= 4 * error + 1e-5 * abs(a.mean()) + 1e-12:
                raise SystemExit(f"Entry {entry} of {page} ends at {a.mean()} and at {b.mean()}.")


def _reshuffling_growth() -> str:
    def step_seconds(rows: int) -> float:
        data = np.random.default_rng(0).normal(size=rows)
        problem = ja.Problem(lambda x, a: jnp.mean((x - a) ** 2), 0.0, args=(data,), smoothness=2)
        run = functools.partial(ja.simulate, problem, ja.gd(), steps=100_000, record=[])
        noise = ja.noise.minibatch(32, "reshuffle")
        return race({"": lambda: run(noise=noise)}, 5)[""] / 100_000

    small, large = step_seconds(1000), step_seconds(1_000_000)
    return (
        f"With reshuffled batches of 32, a step takes {1e6 * small:.1f} µs on a thousand rows, and "
        f"{1e6 * large:.1f} µs on a million."
    )


def main() -> None:
    rows, speed_ups = [], []
    for page in PAGES:
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            ours, theirs = pool.starmap(_measure, [(page, False), (page, True)], chunksize=1)
        speed_ups.append(theirs[1] / ours[1])
        times = (f"{ours[1]:.3f} / {theirs[1]:.3f}", f"{ours[0]:.1f} / {theirs[0]:.1f}")
        rows.append(
            [page, times[0], f"{speed_ups[-1]:.1f}×", times[1], f"{ours[0] / theirs[0]:.1f}×"]
        )
        print(*rows[-1], flush=True)
        _check_same_errors(page, ours[2], theirs[2])
    rows.append(["Geometric mean", "", f"{statistics.geometric_mean(speed_ups):.1f}×", "", ""])
    header = ["Page", "Warm s, jaxagd / by hand", "Speed-up", "First call, s", "jaxagd ÷ by hand"]
    publish(
        "reference/performance.md",
        "gallery",
        f"{markdown(header, rows)}\n\n{_reshuffling_growth()}",
    )


if __name__ == "__main__":
    main()
