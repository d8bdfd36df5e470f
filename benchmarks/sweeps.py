"""Times sweeps beside their peers, and writes their table in docs/reference/performance.md."""

import argparse
import multiprocessing
import os
import statistics

import jax
import numpy as np
from common import markdown, peak_mb, publish, save_json, seconds
from sweep_cases import CASES, SAME_METHOD, entrant

DTYPES = ("float64", "float32")


def _serve(case, name, dtype, connection):
    """Each entrant has a process of its own, so that its memory and threads are its own."""
    jax.config.update("jax_enable_x64", dtype == "float64")
    work = entrant(case, name)
    connection.send("ready")
    while request := connection.recv():
        if request == "time":
            connection.send(seconds(work))
        else:
            connection.send((np.asarray(work())[..., -1], peak_mb()))


def measure(case: str, dtype: str, budget: float) -> dict[str, dict]:
    context, pipes = multiprocessing.get_context("spawn"), {}
    for name in ("jaxagd", *CASES[case].peers):
        pipes[name], theirs = context.Pipe()
        context.Process(target=_serve, args=(case, name, dtype, theirs), daemon=True).start()
        theirs.close()
    for pipe in pipes.values():
        pipe.recv()

    def ask(name, request):
        pipes[name].send(request)
        return pipes[name].recv()

    first = {name: ask(name, "time") for name in pipes}
    reports = {name: ask(name, "report") for name in pipes}
    times = {name: [] for name in pipes}
    for _ in range(15):
        for name, taken in times.items():
            if len(taken) < 2 or sum(taken) < budget:
                taken.append(ask(name, "time"))
    for pipe in pipes.values():
        pipe.send(None)
    for name in set(SAME_METHOD) & set(pipes):
        _check_same_errors(reports["jaxagd"][0], reports[name][0], f"{name} on {case}")
    warm = {name: statistics.median(taken) for name, taken in times.items()}
    return {
        name: {
            "warm": warm[name],
            "first": first[name],
            "peak_mb": reports[name][1],
        }
        for name in pipes
    }


def _check_same_errors(ours: np.ndarray, theirs: np.ndarray, who: str) -> None:
    """The final values of each level must agree to rounding and sampling error."""
    error = np.hypot(ours.std(1), theirs.std(1)) / ours.shape[1] ** 0.5
    rounding = 1000 * np.finfo(ours.dtype).eps
    if not np.all(np.abs(ours.mean(1) - theirs.mean(1)) <= 4 * error + rounding):
        raise SystemExit(f"{who} ends at {theirs.mean(1)}, but jaxagd at {ours.mean(1)}.")


def _table(results: dict) -> str:
    def cells(times: dict, name: str) -> list[str]:
        own = times[name]
        ratio = own["warm"] / times["jaxagd"]["warm"]
        return [
            f"{own['warm']:.3g}",
            f"{ratio:.3g}×",
            f"{own['first']:.2f}",
            f"{own['peak_mb']:.0f}",
        ]

    columns = ["warm s", "÷ jaxagd", "first call, s", "peak MB"]
    rows = [
        [f"{case}, {CASES[case].steps} steps" if name == "jaxagd" else "", name]
        + [" / ".join(pair) for pair in zip(*(cells(by[d], name) for d in DTYPES), strict=True)]
        for case, by in results.items()
        for name in by[DTYPES[0]]
    ]
    return markdown(["Work (float64 / float32)", "Entrant", *columns], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(CASES), help="print these, in float64")
    parser.add_argument("--seconds", type=float, default=4, help="of timing for each entrant")
    arguments = parser.parse_args()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The entrants share a GPU.
    for case in arguments.only or ():
        times = measure(case, "float64", arguments.seconds)
        print(
            case,
            {
                n: f"{t['warm']:.3f} s, {t['warm'] / times['jaxagd']['warm']:.2f}×"
                for n, t in times.items()
            },
        )
    if not arguments.only:
        results = {case: {d: measure(case, d, arguments.seconds) for d in DTYPES} for case in CASES}
        save_json("sweeps", results)
        publish("reference/performance.md", "sweeps", _table(results))


if __name__ == "__main__":
    main()
