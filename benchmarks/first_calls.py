"""First and warm calls beside those of another version, whose checkout is the argument."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import FAMILY, HERE, markdown, publish, seconds

import jaxagd as ja


def _family(problem) -> dict[str, float]:
    first, *warm = (seconds(lambda: ja.sweep(problem, FAMILY).values) for _ in range(8))
    return {"first call, s": first, "warm, s": float(np.median(warm))}


def cycle() -> dict[str, float]:
    return _family(ja.problems.cycle())


def own_objective() -> dict[str, float]:
    centre, scale = np.linspace(-1, 1, 100), np.linspace(0.01, 1, 100)
    return _family(
        ja.Problem(lambda x: jnp.sum(scale * jnp.hypot(1, x - centre)), np.zeros(100), smoothness=1)
    )


def logistic() -> dict[str, float]:
    rng, compiles = np.random.default_rng(0), []
    X, y = rng.normal(size=(310, 10)), rng.random(310) > 0.5

    def fit(rows: int) -> float:
        return seconds(
            lambda: ja.solve(ja.problems.logistic(X[:rows], y[:rows], ridge=0.01), tol=1e-6)
        )

    jnp.zeros(1).block_until_ready()
    found = {"first call, s": fit(300), "warm, s": float(np.median([fit(300) for _ in range(9)]))}
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiles.append(event.endswith("backend_compile_duration"))
    )
    found["ten tables of other lengths, s"] = sum(map(fit, range(301, 311)))
    return found | {"compiles for those ten": sum(compiles)}


CASES = {
    "Eight methods on the cycle": cycle,
    "Eight methods on your own objective": own_objective,
    "Logistic `solve`, 300 × 10": logistic,
}


def _in_a_process(case: str, checkout: Path) -> dict[str, float]:
    command = [sys.executable, __file__, "--case", case]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": checkout}))


def main(other: Path) -> None:
    rows = []
    for case in CASES:
        rounds = [[_in_a_process(case, path) for path in (HERE.parent, other)] for _ in range(3)]
        for index, measure in enumerate(rounds[0][0]):
            ours, theirs = np.median([[side[measure] for side in pair] for pair in rounds], axis=0)
            numbers = (f"{ours:.3g}", f"{theirs:.3g}", f"{ours / theirs:.2g}×" if ours else "")
            rows.append(["" if index else case, measure, *numbers])
    header = ["Work", "Measure", "This version", "0.2.0", "Ratio"]
    publish("reference/performance.md", "first calls", markdown(header, rows))


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--case", name]:
            print(json.dumps(CASES[name]()))
        case [path] if Path(path, "jaxagd").is_dir():
            main(Path(path).resolve())
        case _:
            raise SystemExit("Give the path of a checkout of jaxagd 0.2.0.")
