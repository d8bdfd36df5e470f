"""Heavy ball on x²/2 over a square grid of rates and momenta, by `vectorize` and by `vmap`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxagd as ja
from benchmarks.common import TINY, in_new_process, markdown, peak_mb, publish, seconds

STEPS = 1000
SIDES = [4] if TINY else [250, 500, 1000, 2000]


def _axes(side: int) -> dict[str, np.ndarray]:
    return {"rate": np.linspace(0.004, 4, side), "momentum": np.linspace(0, 0.999, side)}


def _loss(x):
    return x**2 / 2


def _study(side: int, **options) -> np.ndarray:
    problem = ja.Problem(_loss, 1.0, optimal_value=0.0)

    def setup(rate, momentum):
        return ja.Experiment(problem, ja.from_optax(optax.sgd(rate, momentum)), steps=STEPS)

    study = ja.study(setup, _axes(side), runs=1, vectorize=["rate", "momentum"], **options)
    return study.data.value.values[..., 0, -1]


def _run(rate, momentum):
    optimizer = optax.sgd(rate, momentum)

    def step(state, _):
        updates, inner = optimizer.update(jax.grad(_loss)(state[0]), state[1])
        return (optax.apply_updates(state[0], updates), inner), None

    start = jnp.ones(())
    return _loss(jax.lax.scan(step, (start, optimizer.init(start)), length=STEPS)[0][0])


_grid = jax.jit(jax.vmap(jax.vmap(_run, (None, 0)), (0, None)))
ENTRANTS = {
    "by hand": lambda side: np.asarray(_grid(*_axes(side).values())),
    "`vectorize`": functools.partial(_study, record=[]),
    '`vectorize`, `engine="xla"`': functools.partial(_study, record=[], engine="xla"),
    '`vectorize`, `record="log"`': _study,
}


def _measured(name: str, side: int) -> tuple[float, float, float, np.ndarray]:
    work = functools.partial(ENTRANTS[name], side)
    first, memory = seconds(work), peak_mb()
    return first, float(np.median([seconds(work) for _ in range(3)])), memory, work()


def _check_same(ours: np.ndarray, theirs: np.ndarray) -> None:
    """Rounding decides a few cells, on the border of stability or at a zero of the oscillation."""
    ours, theirs = (np.nan_to_num(each, nan=1e30).clip(0, 1e30) for each in (ours, theirs))
    if np.isclose(ours, theirs, 1e-2, 1e-20).mean() < 0.999:
        raise SystemExit("The study and the loop by hand end at different values.")


def main() -> None:
    rows = []
    for side in SIDES:
        names = list(ENTRANTS)[: None if TINY or side == 1000 else 2]
        found = {name: in_new_process(_measured, name, side) for name in names}
        *by_hand, expected = found["by hand"]
        for name, (first, warm, memory, values) in found.items():
            _check_same(values, expected)
            times = [
                f"{t:.2f} ({peer / t:.1f}×)"
                for t, peer in zip((first, warm), by_hand, strict=False)
            ]
            rows.append([f"{side:,} × {side:,}", name, *times, f"{memory:,.0f}"])
    header = ["Grid", "Code", "First call, s (speed-up)", "Warm s (speed-up)", "Peak MB"]
    publish("large grid", markdown(header, rows))


if __name__ == "__main__":
    main()
