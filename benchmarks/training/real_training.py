"""`optim.auto()`, untuned, beside tuned peers on real models, by their loss on test data."""

import sys

import numpy as np

import jaxagd as ja
from benchmarks.common import TINY, markdown, publish
from benchmarks.training import real_peers
from benchmarks.training.real_peers import DECAYS, SEEDS
from benchmarks.training.real_tasks import TASKS, TINY_TASK, Task, Trainer

COLUMNS = ("auto", "spectral", "AdamW", "Muon", "schedule-free", "Prodigy")


def trainer(task: Task, name: str) -> Trainer:
    def make(decay):
        spectral = name == "spectral"
        return ja.optim.auto(
            weight_decay=decay, weight_decay_mask=real_peers.matrices, spectral=spectral
        )

    return Trainer(task, make, ja.optim.eval_params)


def _decays(task: Task) -> tuple:
    """A fine-tune is too short for decay to matter."""
    return DECAYS if task.is_from_scratch else DECAYS[:1]


def _losses(task: Task, name: str) -> dict[str, list[float]]:
    run, decays = trainer(task, name), _decays(task)
    return {str(decay): [run.test_loss(seed, decay) for seed in SEEDS] for decay in decays}


def _ours(title: str) -> dict[str, dict]:
    task = TASKS[title]
    names = ("auto", "spectral") if task.is_from_scratch else ("auto",)
    found = {name: _losses(task, name) for name in names}
    print(title, found, file=sys.stderr)
    return found


def _cell(losses: list[float] | None) -> str:
    return "" if losses is None else f"{np.mean(losses):.3f} ± {np.std(losses, ddof=1):.3f}"


def losses() -> None:
    peers = real_peers.peers()
    results = {title: peers[title] | _ours(title) for title in TASKS}
    rows = []
    for heading, held_out in (("Development tasks", False), ("Held-out tasks", True)):
        rows.append([f"**{heading}**", *[""] * (1 + len(COLUMNS))])
        for title in (title for title in TASKS if TASKS[title].held_out == held_out):
            for decay in _decays(TASKS[title]):
                cells = (_cell(results[title].get(name, {}).get(str(decay))) for name in COLUMNS)
                rows.append(["" if decay else title, f"{decay:g}", *cells])
    publish("real models", markdown(["Task", "Weight decay", *COLUMNS], rows))


def try_each() -> None:
    """A few steps of ours and of a peer, on a small task that needs no download."""
    task = TINY_TASK
    print(trainer(task, "auto").test_loss(0, 0.1))
    print(real_peers.trainer(task, "AdamW").test_loss(0, 0.01, 0.1))


if __name__ == "__main__":
    try_each() if TINY else losses()
