"""`optim.auto()`, untuned, beside tuned and learning-rate-free peers on small training tasks."""

import functools
import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import HERE, markdown, publish, race, save_json
from training_tasks import TASKS, Task, splits, train

import jaxagd as ja

SEEDS = 3
RATES = np.float32(np.logspace(-3.5, 0, 8))
CACHE = HERE / "cache" / "training_peers.json"
TUNED = ("Adam", "schedule-free")
LEAST_EXCESS = 1e-3  # Below this, a training loss tells the optimizers apart no more.


def _last(state, params):
    return params


def _optimizer(name: str, steps: int, rate: float = 1.0) -> tuple:
    def cosine(count):
        return rate * optax.cosine_decay_schedule(1.0, steps)(count)

    if name == "schedule-free":
        free = optax.contrib.schedule_free_adamw(rate, warmup_steps=steps // 20)
        return free, optax.contrib.schedule_free_eval_params
    if name == "auto":
        return ja.optim.auto(), ja.optim.eval_params
    makers = {"Adam": optax.adam, "Prodigy": optax.contrib.prodigy, "DoG": optax.contrib.dog}
    return makers[name](rate if name == "DoG" else cosine), _last


def _compiled(task: Task, name: str):
    def run(key, rate=1.0, scale=1.0, dtype=jnp.float32):
        return train(task, *_optimizer(name, task.steps, rate), key, scale=scale, dtype=dtype)

    return jax.jit(run, static_argnames="dtype")


def _medians(run, seeds: int = SEEDS, **options) -> list[float]:
    results = [run(jax.random.key(seed), **options) for seed in range(seeds)]
    return np.median(np.nan_to_num(results, nan=np.inf), axis=0).tolist()


def _peers(task: Task) -> dict[str, list[float]]:
    """Each peer's loss and accuracy. A tuned one takes the rate with the lowest loss on a seed."""
    found = {name: _medians(_compiled(task, name)) for name in ("Prodigy", "DoG")}
    for name in TUNED:
        run = _compiled(task, name)
        rate = min(RATES, key=lambda rate: _medians(run, 1, rate=rate)[0])
        found[name] = [*_medians(run, rate=rate), float(rate)]
    return found


def peers(tasks: list[Task]) -> dict[str, dict]:
    done = json.loads(CACHE.read_text()) if CACHE.exists() else {}
    for task in [task for task in tasks if task.name not in done]:
        done[task.name] = _peers(task) | {"floor": _floor(task)}
        CACHE.parent.mkdir(exist_ok=True)
        CACHE.write_text(json.dumps(done, indent=1))
    return done


def _floor(task: Task) -> float:
    """The least loss of a linear model. A network is measured from 0."""
    if task.model != "linear":
        return 0.0
    X, y = map(np.asarray, splits(task)[0])
    with jax.enable_x64(True):
        problem = ja.problems.multinomial(np.column_stack([X, np.ones(len(X))]), y)
        return float(ja.solve(problem, steps=500).value)


def excess(loss: float, floor: float) -> float:
    return max(loss - floor, LEAST_EXCESS)


def _ours(task: Task) -> dict[str, object]:
    run, adam = _compiled(task, "auto"), _compiled(task, "Adam")
    found = {
        "auto": _medians(run),
        "rescaled": [_medians(run, scale=scale)[0] for scale in (1e-4, 1e4)],
        "bfloat16": _medians(run, 1, dtype=jnp.bfloat16)[0],
    }
    entrants = {"auto": functools.partial(run, jax.random.key(0))}
    entrants["Adam"] = functools.partial(adam, jax.random.key(0), 1e-3)
    return found | {"seconds": race(entrants, repeats=3)}


def _rows(title: str, tasks: list[Task], results: dict) -> list[list[str]]:
    names, rows, ratios = ("auto", *TUNED, "Prodigy", "DoG"), [], []
    for task in tasks:
        found = results[task.name]
        losses = {name: excess(found[name][0], found["floor"]) for name in names}
        best = min(TUNED, key=losses.get)
        ratios.append([losses[name] / losses[best] for name in names])
        rows.append(
            [
                task.name,
                f"{losses[best]:.2g}",
                *(f"{ratio:.2g}" for ratio in ratios[-1]),
                f"{found['auto'][1]:.1%} / {found[best][1]:.1%}",
                f"{found['seconds']['auto'] / found['seconds']['Adam']:.1f}×",
            ]
        )
    means = np.exp(np.log(ratios).mean(0))
    return [[f"**{title}**", "", *(f"**{mean:.2g}**" for mean in means), "", ""], *rows]


def main() -> None:
    known = peers(TASKS)
    if sys.argv[1:] == ["peers"]:
        return
    results = {task.name: known[task.name] | _ours(task) for task in TASKS}
    rows = [
        *_rows("Development tasks", [task for task in TASKS if not task.held_out], results),
        *_rows("Held-out tasks", [task for task in TASKS if task.held_out], results),
        _rows("All tasks", TASKS, results)[0],
    ]
    header = ["Data, model, steps × batch", "Best tuned peer's excess", "auto", *TUNED]
    header += ["Prodigy", "DoG", "Test accuracy, auto / that peer", "Time ÷ Adam"]
    changes = [
        abs(max(loss, LEAST_EXCESS) / max(found["auto"][0], LEAST_EXCESS) - 1)
        for found in results.values()
        for loss in found["rescaled"]
    ]
    narrow = [
        excess(f["bfloat16"], f["floor"]) / excess(f["auto"][0], f["floor"])
        for f in results.values()
    ]
    text = (
        f"{markdown(header, rows)}\n\nScaling the loss by 1e-4 or 1e4 changed the final loss by "
        f"{np.median(changes):.1%} in the median, and {max(changes):.1%} at most. With bfloat16 "
        f"parameters the excess was {np.median(narrow):.2g}× in the median, and "
        f"{max(narrow):.2g}× at most."
    )
    save_json("training", results)
    publish("reference/training-benchmarks.md", "training", text)


if __name__ == "__main__":
    main()
