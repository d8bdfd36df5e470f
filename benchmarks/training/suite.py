"""`optim.auto()`, with and without `spectral`, beside AdamW tuned for each of many generated tasks.

Name "development" or "held-out" to run only that part. The peers' results are stored, and are
measured again if their file is deleted.
"""

import functools
import json
import warnings

import numpy as np
import optax
import xarray

import jaxagd as ja
from benchmarks.common import ARGUMENTS, DOCS, HERE, TINY, in_new_process, markdown, publish
from benchmarks.training import families
from benchmarks.training.families import FAMILIES, HELD_OUT

# The seed and the families. No task of the second part had a say in the rule.
PARTS = {
    "development": (0, [name for name in FAMILIES if name not in HELD_OUT]),
    "held-out": (1, list(FAMILIES)),
}
RATES = [0.1] if TINY else (10 ** np.arange(-4, 0.1, 0.5)).tolist()
SHARES = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1, 1.2, 1.4, 1.7, 2])  # of the horizon
OURS = ("auto", "spectral")
PEERS_FILE = HERE / "results" / "training_peers.json"
_LEVEL = 1.02  # A score within this factor of AdamW's has reached it.


def _cosine(steps):
    return optax.warmup_cosine_decay_schedule(0.1, 1.0, steps // 20, steps)


def adamw(steps, rate, loss_scale):
    optimizer = optax.adamw(lambda count: rate * _cosine(steps)(count))
    return optax.chain(optax.clip_by_global_norm(loss_scale), optimizer)


PEERS = {
    "AdamW": (adamw, RATES),
    "Prodigy": (lambda steps, *_: optax.contrib.prodigy(_cosine(steps)), [1.0]),
    "Adam at 1e-3": (lambda *_: optax.adam(1e-3), [1.0]),
}


def scores(tasks: list, make, rates: list, shares: np.ndarray) -> np.ndarray:
    """Of tasks with one shape, [task, rate, share of its steps], as the mean of two runs."""
    model = tasks[0].model

    def loss(params, rows, rest):
        return rest[0] * model.loss(params, rest[1], *rows)

    def observe(state, problem):
        return {"score": model.score(state.y, problem.args[1][1], *problem.args[1][2])}

    def setup(number, rate):
        task = tasks[number]
        method = ja.from_optax(make(task.steps, rate, task.loss_scale))
        noise = ja.noise.minibatch(task.batch)
        return ja.Experiment(problems[number], method, noise, int(records[number][-1]))

    problems = [
        ja.Problem(
            loss, t.model.start, args=(t.training, (t.loss_scale, t.model.fixed, t.held_out))
        )
        for t in tasks
    ]
    records = [np.rint(shares * task.steps).astype(int) for task in tasks]
    axes = {"number": range(len(tasks)), "rate": rates}
    study = ja.study(setup, axes, runs=2, record=np.unique(records), observe=observe)
    found = study.data.score.fillna(np.inf).mean("run")
    return np.array([found[number].sel(step=record) for number, record in enumerate(records)])


def of_peers(tasks: list) -> list[dict[str, float]]:
    found = {name: scores(tasks, *peer, np.ones(1)).min((1, 2)) for name, peer in PEERS.items()}
    found["start"] = [t.model.score(t.model.start, t.model.fixed, *t.held_out) for t in tasks]
    return [
        {name: float(f"{row[i]:.4g}") for name, row in found.items()} for i in range(len(tasks))
    ]


def _rows(family: str, seed: int) -> list[dict]:
    """The final scores, and the share of AdamW's steps that `auto` needs to match it."""
    stored = json.loads(PEERS_FILE.read_text()) if PEERS_FILE.exists() and not TINY else {}
    rows = []
    for shape in range(1 if TINY else families.SHAPES):
        tasks, key = families.tasks(family, shape, seed), f"{seed} {family} {shape}"
        stored[key] = stored.get(key) or of_peers(tasks)
        curves = scores(tasks, lambda *_: ja.optim.auto(), [1.0], SHARES)
        finals = scores(tasks, lambda *_: ja.optim.auto(spectral=True), [1.0], np.ones(1))
        for peers, (curve,), final in zip(stored[key], curves, finals, strict=True):
            share = np.min(SHARES, where=curve <= _LEVEL * peers["AdamW"], initial=np.inf)
            ours = {"auto": curve[SHARES == 1].item(), "spectral": final.item(), "share": share}
            rows.append(peers | ours | {"family": family})
    if not TINY:
        lines = (f"{json.dumps(name)}: {json.dumps(found)}" for name, found in stored.items())
        PEERS_FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return rows


def measured(part: str) -> xarray.Dataset:
    seed, names = PARTS[part]
    rows = [
        row for name in names[: 1 if TINY else None] for row in in_new_process(_rows, name, seed)
    ]
    columns = {name: ("task", [row[name] for row in rows]) for name in rows[0]}
    return xarray.Dataset(columns, {"task": np.arange(len(rows))}).set_coords("family")


def _count(flags: xarray.DataArray) -> str:
    return f"{int(flags.sum())} of {flags.size}"


def _ratio(data: xarray.Dataset, ours: str, peer: str) -> str:
    return f"{(data[ours] / data[peer]).median():.2f}"


def _stalled(data: xarray.Dataset, ours: str) -> str:
    """Those that made under half of AdamW's progress, on a logarithmic scale."""
    return _count(~(data[ours] <= np.sqrt(data.start * data.AdamW)) & (data[ours] > 2 * data.AdamW))


def _of_rule(data: xarray.Dataset, ours: str) -> dict[str, str]:
    ratios = {f"`{ours}` ÷ {peer}": _ratio(data, ours, peer) for peer in PEERS}
    has_risen = ~(data[ours] <= data.start)
    return ratios | {"Stalled": _stalled(data, ours), "Ends above its start": _count(has_risen)}


def _of_auto(data: xarray.Dataset) -> dict[str, str]:
    return _of_rule(data, "auto") | {
        "Share of AdamW's steps": f"{np.median(data.share):.2g}",
        "Within twice its steps": _count(data.share <= 2),
    }


def _by_family(data: xarray.Dataset, cells) -> str:
    groups = dict(data.groupby("family")) | {"**All**": data}
    rows = [[title, *cells(group).values()] for title, group in groups.items()]
    return markdown(["Family", *cells(data)], rows)


def _overall(data: xarray.Dataset) -> str:
    rows = [[f"`{ours}`", *_of_rule(data, ours).values()] for ours in OURS]
    header = [name.removeprefix("`auto` ") for name in _of_rule(data, "auto")]
    return markdown(["Rule", *header], rows)


def _profile(data: xarray.Dataset, path) -> None:
    finals = data[[*OURS, *PEERS]].to_dataarray("optimizer").expand_dims(run=[0], step=[1])
    study = ja.Study(xarray.Dataset({"value": finals, "diverged": np.isinf(finals).any("step")}))
    study.profile(path, over="task", hue="optimizer", by=finals.rename("held-out score"))


def main() -> None:
    warnings.filterwarnings("ignore", "overflow")
    for part in ARGUMENTS or [*PARTS][: 1 if TINY else None]:
        data = measured(part)
        spectral = functools.partial(_of_rule, ours="spectral")
        publish(part, f"{_by_family(data, _of_auto)}\n\n{_by_family(data, spectral)}")
        if part == "held-out":
            publish("generated tasks", _overall(data))
        if part == "held-out" and not TINY:
            _profile(data, DOCS / "images" / "training-held-out.png")


if __name__ == "__main__":
    main()
