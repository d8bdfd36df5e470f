"""Reading the checkpoints of formats 1 to 3, whose one manifest describes a whole sweep."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxagd._core import tree
from jaxagd._core.node import is_opaque
from jaxagd._core.tracing.lifting import programs_and_leaves
from jaxagd._results import files
from jaxagd._sweep import identity
from jaxagd._sweep.bound import Experiments
from jaxagd._sweep.checkpoint import Checkpoint
from jaxagd._sweep.entries import Entries
from jaxagd._sweep.options import Options
from jaxagd._sweep.replay import OTHER_HARDWARE, ROUNDING, Stored
from jaxagd._sweep.totals import OBSERVED, Outcome, rows_at
from jaxagd.noise._random import as_key, fold_in, uniform

_COMPARED = ("dimension", "dtype", "geometry", "noise_levels", "noise", "steps", "seed", "metrics")


class OldSweep(NamedTuple):
    """Today's sweep, as it is compared with such a manifest."""

    settings: dict
    entries: Entries
    experiments: Experiments
    options: Options

    def stored_runs(self, manifest: dict, checkpoint: Checkpoint, trusts: bool) -> list[Stored]:
        steps = self.experiments.bound[0][0].record.asked_steps.astype(int)
        is_here = manifest.get("hardware", "cpu, None") == identity.hardware()
        tolerance = ROUNDING if is_here else OTHER_HARDWARE
        try:
            saved = {"metrics": []} | manifest["settings"]
            methods = manifest.get("methods") or [
                {"label": label, "description": text} for label, text in saved["methods"]
            ]
            names = [name for name in _COMPARED if _set(saved[name]) != _set(self.settings[name])]
            if saved["record"] != tree.digest(steps):
                names.append("record")
            if names:
                raise checkpoint.difference(", ".join(names), may_be_harmless=False)
            # A replay cannot vouch for a rule that has since changed, so these are compared first.
            if not trusts:
                names = self._differing_parts(manifest, tolerance)
                names += self._differing_methods(methods)
            if names:
                raise checkpoint.difference(", ".join(names))
        except (KeyError, TypeError):
            raise checkpoint.difference("a damaged manifest.json", may_be_harmless=False) from None
        stored = []
        for path in sorted(checkpoint.directory.glob("chunk-*-*-*.npz")):
            with contextlib.suppress(ValueError, KeyError, IndexError):  # damaged, or not wanted
                arrays = files.read_npz(path)
                method = methods[int(arrays["method"])]
                first = self.entries.labels.index(method["label"]) * len(self.entries.levels)
                for row, index in enumerate(first + arrays["levels"]):
                    kernel = self.experiments.bound[int(index)][0].kernel
                    is_revised = kernel.revision > method.get("revision", 0)
                    found = _arrays(arrays, row, saved)
                    outcome = Outcome(np.array([index]), arrays["runs"], steps, found)
                    stored.append(Stored(outcome, 0 if is_revised else tolerance, is_revised))
        return stored

    def _differing_parts(self, manifest: dict, tolerance: float) -> list[str]:
        problem, names = self.experiments.stacks[0][0].problem, []
        held = jax.tree.leaves((problem.args, problem.geometry, self.entries.noises[0]), is_opaque)
        if manifest["settings"]["data"] != tree.digest(*(a for a in held if not is_opaque(a))):
            names.append("data")
        x0, key = problem.x0, fold_in(as_key(self.options.key_words), 1)
        direction = jax.tree.map(tree.like, uniform(key, x0), x0)
        points = (
            problem.geometry.descend(x0, direction, jnp.asarray(t)) for t in (1e-3, 0.1, 10.0)
        )
        then = np.array(manifest["behaviour"]["start, objective or geometry"])[:, 0]
        if not np.allclose(then, list(map(problem.value, points)), tolerance, 0, equal_nan=True):
            names.append("start, objective or geometry")
        observer = self.experiments.bound[0][0].observer
        for name, part in (("objective or geometry", problem), ("metrics", observer)):
            found = _digest_of_captured(part)
            if manifest.get("captured", {}).get(name, {"arrays": found})["arrays"] != found:
                names.append(f"what its {name} captured")
        saved = np.array(manifest.get("problems", []))
        if bool(len(saved)) != self.settings["problem_per_run"] or not self._has_problems(saved):
            names.append("the problems of its runs")
        return names

    def _has_problems(self, checksums: np.ndarray) -> bool:
        for stack in self.experiments.stacks[0] if len(checksums) else ():
            for run, (problem, _) in zip(stack.runs, stack.each(), strict=False):  # type: ignore[arg-type]
                leaves = jax.tree.leaves(problem)
                rows = (np.nan_to_num(np.abs(np.ravel(leaf)), posinf=0) for leaf in leaves)
                found = sum(row @ np.linspace(1, 2, len(row)) for row in rows)
                if run < len(checksums) and not np.isclose(checksums[run], found, 1e-5, 0):
                    return False
        return True

    def _differing_methods(self, methods: list[dict]) -> list[str]:
        described, names = dict(map(tuple, self.settings["methods"])), []
        for old in (method for method in methods if method["label"] in described):
            label, noise = old["label"], (old.get("noise") or {}).get("description")
            # Version 0.2 described a member of a grid by its setting alone, which its label holds.
            is_of_grid = old["description"].get("kind") == "Deferred"
            is_same = is_of_grid or _set(old["description"]) == _set(described[label])
            if not is_same or _set(noise) != _set(self.settings["noise_of_methods"].get(label)):
                names.append(f"methods[{label!r}]")
        return names


def _digest_of_captured(part: Any) -> str:
    programs, arrays = programs_and_leaves(
        list(filter(is_opaque, jax.tree.leaves(part, is_opaque)))
    )
    arrays += [array for program in programs for array in program.inner_constants(of_solvers=False)]
    return tree.digest(*map(np.bytes_, sorted(set(map(tree.digest, arrays)))))


def _arrays(arrays: dict, row: int, saved: dict) -> dict[str, np.ndarray]:
    cost = arrays.get("cost", np.full((1, 1, 1, 2), np.nan))  # Format 1 has none.
    found = {"value": arrays["values"], "gradient_calls": cost[..., 0], "passes": cost[..., 1]}
    found |= {name: arrays[name] for name in ("status", "restart_steps")}
    found |= {OBSERVED + name: arrays["metrics"][..., i] for i, name in enumerate(saved["metrics"])}
    return rows_at(found, row)


def _set(description: Any) -> Any:
    """Fields that are None come and go between releases."""
    if isinstance(description, dict):
        return {name: _set(value) for name, value in description.items() if value is not None}
    return list(map(_set, description)) if isinstance(description, list) else description
