"""A directory of finished chunks, from which a study resumes or grows.

Each file is written once and named after its content's identity, so several writers are safe.
"""

import contextlib
import json
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxagd._core import tree
from jaxagd._results import files
from jaxagd._run.record import Record
from jaxagd._sweep import identity, processes
from jaxagd._sweep.chunks import Part
from jaxagd._sweep.experiment import Binder
from jaxagd._sweep.identity import Identity
from jaxagd._sweep.totals import OBSERVED, Outcome, Totals
from jaxagd._sweep.unfinished import ChunkFile

FORMAT_VERSION = 4
_MANIFEST = "manifest.json"
_HEADER = ("identities", "runs", "steps", "problems")
_REPLAYED_STEPS = 1000
# Of a replayed value. Noise is drawn in float32, and a TPU multiplies matrices in bfloat16.
ROUNDING, OTHER_HARDWARE = 1e-4, 2e-2
_MOST_AMPLIFIED = 100  # times what a nudge of that size does to the run


class Stored(NamedTuple):
    """Runs of one experiment, and the doubt that a replay must settle."""

    outcome: Outcome
    slack: float  # 0 if there is no doubt, or no way to settle it
    is_revised: bool = False  # whether its self-tuning rule has changed since


class Checkpoint:
    def __init__(
        self, directory: str | os.PathLike, binder: Binder, records: dict[int, Record]
    ) -> None:
        self.directory, self._binder, self._records = Path(directory), binder, records
        self._describer = identity.Describer(binder, records)
        self._identities = processes.from_leader(
            {i: self._describer.identity(i) for i in binder.experiments}
        )
        self._names = {index: identity.name_of(each) for index, each in self._identities.items()}
        self._unfinished: dict[tuple, Path] = {}

    def resume(
        self, totals: Totals, compute: Callable, trusts: bool, released: Callable | None
    ) -> None:
        """Adds the stored runs to `totals`. `released` reads those of an earlier format."""
        manifest, entries, chunks = processes.on_leader(self._read)
        stored, accepted = self._accepted(entries, chunks, trusts)
        if manifest["format_version"] < FORMAT_VERSION:
            if released is None:
                raise self._refusal("is that of a sweep from an earlier release")
            stored += processes.on_leader(lambda: released(manifest, self, trusts))
        if not trusts:
            self._replay([each for each in stored if each.slack], compute, totals.finished.shape)
        for each in stored:
            totals.add(each.outcome)
        for index in {int(each.outcome.experiments[0]) for each in stored if each.is_revised}:
            if not totals.finished[index].all():
                warnings.warn(
                    f"The rule of {self._binder.labels[index]} has changed since the checkpoint "
                    "was begun, so its runs come from two rules. Give it a new label to compute "
                    "them again.",
                    stacklevel=2,
                )
        processes.on_leader(lambda: self._describe(entries, accepted))

    def _read(self) -> tuple[dict, dict[str, dict], list[dict]]:
        """The manifest, the entry of each identity, and the chunks of this study's labels."""
        manifest = {"format_version": FORMAT_VERSION}
        listed = [path.name for path in self.directory.glob("[!.]*")]
        if _MANIFEST in listed:
            try:
                manifest = json.loads((self.directory / _MANIFEST).read_bytes())
                is_newer = manifest["format_version"] > FORMAT_VERSION
            except (ValueError, KeyError, TypeError):
                raise self._refusal(f"has a damaged {_MANIFEST}") from None
            if is_newer:
                raise self._refusal("is in a newer format; upgrade jaxagd to resume it")
        elif self.directory.is_file() or (listed and not (self.directory / _MANIFEST).exists()):
            raise self._refusal("holds something that is not a jaxagd checkpoint")
        # A damaged file is passed over, and its runs are computed again.
        entries: dict[str, dict] = {}
        for found in _readable(
            self.directory, "experiments-*.json", lambda p: json.loads(p.read_bytes())
        ):
            for name, entry in found.items():
                accepts = entries.get(name, entry)["accepts"] + entry["accepts"]
                entries[name] = entry | {"accepts": accepts}
        labels = set(self._binder.labels)
        wanted = {name for name, entry in entries.items() if entry["label"] in labels}
        chunks = _readable(self.directory, "chunk-*.npz", files.read_npz)
        return (
            manifest,
            entries,
            [c for c in chunks if wanted.intersection(c.get("identities", ()))],
        )

    def _accepted(
        self, entries: dict, chunks: list[dict], trusts: bool
    ) -> tuple[list[Stored], dict]:
        """The runs that this study may take, and the identities that each of its own accepts."""
        rows: dict[str, dict[str, list]] = {}
        for chunk in chunks:
            for row, name in enumerate(map(str, chunk["identities"])):
                if name in entries:
                    rows.setdefault(entries[name]["label"], {}).setdefault(name, []).append(
                        (chunk, row)
                    )
        stored, accepted = [], {}
        for index, new in self._identities.items():
            own, found = self._names[index], rows.get(new["label"], {})
            known = {own, *entries.get(own, {}).get("accepts", ())}
            # Another writer may have stored other code under this label, beside ours.
            accepted[index] = names = known & found.keys() or set(found)
            for name in names:
                old, slack = entries[name], ROUNDING * identity.has_callback(new)
                if name not in known:
                    self._compare(index, old, trusts)
                    slack = ROUNDING if identity.has_moved(old, new) else slack
                    slack = OTHER_HARDWARE if old["hardware"] != new["hardware"] else slack
                is_revised = old["revision"] != new["revision"]
                for chunk, row in found[name]:
                    if not trusts and not self._has_same_problems(
                        index, chunk, not identity.has_moved(old, new)
                    ):
                        raise self.difference("the problems of its runs", index)
                    stored.append(
                        Stored(_outcome(chunk, row, index), slack * (not is_revised), is_revised)
                    )
        return stored, accepted

    def _compare(self, index: int, old: Identity, trusts: bool) -> None:
        if names := identity.differing_settings(old, self._identities[index]):
            raise self.difference(", ".join(names), index, may_be_harmless=False)
        if not trusts and (names := identity.differing_parts(old, self._identities[index])):
            raise self.difference(", ".join(names), index)

    def _has_same_problems(self, index: int, chunk: dict, is_exact: bool) -> bool:
        now = self._describer.problems(index)
        kept = chunk["runs"] < len(now)
        return not len(now) or identity.are_same_problems(
            chunk["problems"][kept], now[chunk["runs"][kept]], is_exact
        )

    def _replay(self, doubtful: list[Stored], compute: Callable, shape: tuple[int, int]) -> None:
        """Computes the start of a stored run of each experiment, and refuses if it differs."""
        wanted, chosen = np.zeros(shape, bool), {}
        for each in doubtful:
            index, runs = int(each.outcome.experiments[0]), each.outcome.runs
            if index not in chosen and (run := 0 if runs is None else runs[0]) < shape[1]:
                wanted[index, run], chosen[index] = True, each
        records = {}
        for steps, record in self._records.items():
            asked = record.steps[record.asked]
            records[steps] = Record.of(asked[asked <= max(_REPLAYED_STEPS, asked[0])])

        def replayed(binder: Binder) -> dict[int, np.ndarray]:
            outcomes = compute(binder, wanted, records) if chosen else ()
            return {
                int(i): _first_run(o, row) for o in outcomes for row, i in enumerate(o.experiments)
            }

        now, nudged = replayed(self._binder), None
        for index, (outcome, slack, _) in chosen.items():
            then = _first_run(outcome, 0)[: len(now[index])]
            size = np.abs(then).max(0, where=np.isfinite(then), initial=0)
            allowed = (
                slack * np.abs(then) + 100 * np.finfo(outcome.arrays["value"].dtype).eps * size
            )
            if not _agree(then, now[index], allowed):
                # Some runs amplify rounding, so see how far this one does.
                nudged = nudged or replayed(self._binder.nudged(slack / _MOST_AMPLIFIED))
                with np.errstate(invalid="ignore"):
                    spread = np.nan_to_num(np.abs(nudged[index] - now[index]), posinf=0)
                if not _agree(
                    then, now[index], allowed + _MOST_AMPLIFIED * np.maximum.accumulate(spread)
                ):
                    raise self.difference(
                        "the results of its methods, noise or objective, when replayed", index
                    )

    def _describe(self, entries: dict, accepted: dict[int, set[str]]) -> None:
        if not (self.directory / _MANIFEST).exists():
            self._write(_MANIFEST, {"format_version": FORMAT_VERSION})
        new = {}
        for index, name in self._names.items():
            others = accepted[index] - {name}
            if name not in entries or not others <= set(entries[name]["accepts"]):
                new[name] = self._identities[index] | {"accepts": sorted(others)}
        if new:
            self._write(f"experiments-{identity.name_of(new)}.json", new)

    def _write(self, name: str, content: dict) -> None:
        with files.atomic_write(self.directory / name) as file:
            file.write(json.dumps(content).encode())

    def _path(self, kind: str, parts: list) -> Path:
        """Of the file for some runs of some experiments."""
        contents = []
        for experiments, runs in ((part.experiments, _listed(part.runs)) for part in parts):
            problems = self._describer.problems(int(experiments[0]))
            names = np.array([self._names[index] for index in experiments])
            contents += [names, runs, problems[runs] if len(problems) else problems]
        return self.directory / f"{kind}-{tree.digest(*contents)[:32]}.npz"

    def add(self, outcome: Outcome) -> None:
        first, runs = int(outcome.experiments[0]), _listed(outcome.runs)
        problems = self._describer.problems(first)
        names = np.array([self._names[index] for index in outcome.experiments])
        header = (names, runs, outcome.steps, problems[runs] if len(problems) else problems)
        # A name from the user could be no name for a member of an archive.
        arrays = {f"array_{place}": array for place, array in enumerate(outcome.arrays.values())}
        arrays |= {
            "names": np.array(list(outcome.arrays)),
            **dict(zip(_HEADER, header, strict=True)),
        }
        files.write_npz(self._path("chunk", [outcome]), arrays)
        if path := self._unfinished.pop((first, *runs[:1]), None):
            path.unlink(missing_ok=True)

    def has_unfinished_chunks(self) -> bool:
        return processes.on_leader(lambda: any(self.directory.glob("unfinished-*.npz")))

    def chunk_file(self, parts: list[Part]) -> ChunkFile:
        path, last = self._path("unfinished", parts), parts[-1]
        self._unfinished[last.experiments[0], *_listed(last.runs)[:1]] = path
        return ChunkFile(path)

    def difference(
        self, what: str, index: int | None = None, may_be_harmless: bool = True
    ) -> ValueError:
        where = "" if index is None else f", in the experiment {self._binder.labels[index]}"
        fix = may_be_harmless * (
            " If you know that the change is harmless, pass trust_checkpoint=True, or "
            "--trust-checkpoint on the command line."
        )
        return self._refusal(f"is from work that differs in {what}{where}", fix)

    def _refusal(self, reason: str, fix: str = "") -> ValueError:
        return ValueError(
            f"The checkpoint {self.directory} {reason}. It was left as it is; "
            f"choose another directory, or delete this one to start afresh.{fix}"
        )


def _listed(runs: np.ndarray | None) -> np.ndarray:
    return np.zeros(0, int) if runs is None else runs


def _readable(directory: Path, pattern: str, read: Callable[[Path], dict]) -> Iterator[dict]:
    for path in sorted(directory.glob(pattern)):
        with contextlib.suppress(ValueError, FileNotFoundError):
            yield read(path)


def _outcome(chunk: dict, row: int, index: int) -> Outcome:
    arrays = {str(name): chunk[f"array_{place}"] for place, name in enumerate(chunk["names"])}
    own = {name: array[[min(row, len(array) - 1)]] for name, array in arrays.items()}
    return Outcome(
        np.array([index]), chunk["runs"] if len(chunk["runs"]) else None, chunk["steps"], own
    )


def _first_run(outcome: Outcome, row: int) -> np.ndarray:
    """All that was recorded, [record, number]."""
    names = sorted(name for name in outcome.arrays if name == "value" or name.startswith(OBSERVED))
    return np.hstack(
        [outcome.arrays[name][row, 0].reshape(len(outcome.steps), -1) for name in names]
    )


def _agree(then: np.ndarray, now: np.ndarray, allowed: np.ndarray) -> bool:
    with np.errstate(invalid="ignore"):
        return bool(
            np.where(np.isfinite(then), abs(now - then) <= allowed, ~np.isfinite(now)).all()
        )
