"""A directory of finished chunks, from which a study resumes or grows.

Each file is written once and named after its content's identity, so several writers are safe.
"""

import contextlib
import json
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from jaxagd._core import tree
from jaxagd._results import files
from jaxagd._run.status import Status
from jaxagd._sweep import coordinates, differences, identity, processes, replay
from jaxagd._sweep.axes import Axes
from jaxagd._sweep.bound import Experiments
from jaxagd._sweep.chunks import Section
from jaxagd._sweep.identity import Identity
from jaxagd._sweep.options import Options
from jaxagd._sweep.replay import OTHER_HARDWARE, ROUNDING, Stored
from jaxagd._sweep.totals import Outcome, Totals, rows_at
from jaxagd._sweep.unfinished import ChunkFile

FORMAT_VERSION = 4
_MANIFEST = "manifest.json"
_HEADER = ("identities", "runs", "steps", "problems")


class Checkpoint:
    def __init__(
        self,
        directory: str | os.PathLike,
        experiments: Experiments,
        options: Options,
        axes: Axes | None,
    ) -> None:
        self._coordinates = None
        if axes and axes.vectorized:
            self._coordinates = coordinates.Coordinates(axes, experiments, options.runs)
        self.directory, self._experiments, self._options = Path(directory), experiments, options
        self._describer = identity.Describer(experiments, options.key_words)
        self._identities = processes.from_leader(
            {index: self._describer.identity(index) for index in experiments.bound}
        )
        self._names = {index: identity.name_of(each) for index, each in self._identities.items()}
        self._unfinished: dict[tuple, Path] = {}

    def resume(self, totals: Totals, trusts: bool, read_old: Callable | None) -> None:
        """Adds the stored runs to `totals`. `read_old` reads those of an earlier format."""
        manifest, entries, chunks = processes.on_leader(self._read)
        stored, accepted = self._accepted(entries, chunks, trusts)
        if manifest["format_version"] < FORMAT_VERSION:
            if read_old is None:
                raise self._refusal("is that of a sweep from an earlier release")
            stored += processes.on_leader(lambda: read_old(manifest, self, trusts))
        if not trusts:
            index = replay.first_that_differs(stored, self._experiments, self._options)
            if index is not None:
                what = "the results of its methods, noise or objective, when replayed"
                raise self.difference(what, index)
        # Runs of this release come last, so that they replace any that were computed again.
        for each in sorted(stored, key=lambda each: "diverged_at" in each.outcome.arrays):
            totals.add(each.outcome)
        self._discard_old_verdicts(totals)
        for index in {each.experiment for each in stored if each.is_revised}:
            if not totals.finished[index].all():
                warnings.warn(
                    f"The rule of {self._experiments.label_of(index)} has changed since the "
                    "checkpoint was begun, so its runs come from two rules. Give it a new label to "
                    "compute them again.",
                    stacklevel=2,
                )
        processes.on_leader(lambda: self._describe(entries, accepted))

    def _discard_old_verdicts(self, totals: Totals) -> None:
        """Earlier releases took stable runs under unknown noise for diverged ones."""
        arrays = totals.arrays
        is_old = (arrays["status"] == Status.DIVERGED) & np.isnan(arrays["diverged_at"])
        for index in np.flatnonzero(is_old.any(1)):
            if self._experiments.bound[int(index)][0].record.noise_is_unknown:
                has_overflowed = np.isinf(arrays["value"][index]).any(-1)
                totals.finished[index] &= ~is_old[index] | has_overflowed

    def _read(self) -> tuple[dict, dict[str, dict], list[dict]]:
        """The manifest, the entry of each identity, and the chunks of this study's labels."""
        manifest, entries = self._manifest(), dict[str, dict]()
        for found in _intact(self.directory, "experiments-*.json", _read_entries):
            for name, entry in found.items():
                accepts = entries.get(name, entry)["accepts"] + entry["accepts"]
                entries[name] = entry | {"accepts": accepts}
        labels = set(self._experiments.labels)
        wanted = {name for name, entry in entries.items() if entry["label"] in labels}
        chunks = _intact(self.directory, "chunk-*.npz", _read_chunk)
        return manifest, entries, [c for c in chunks if wanted.intersection(c["identities"])]

    def _manifest(self) -> dict:
        path, is_empty = self.directory / _MANIFEST, not any(self.directory.glob("[!.]*"))
        if not path.exists():
            if self.directory.is_file() or not is_empty:
                raise self._refusal("holds something that is not a jaxagd checkpoint")
            return {"format_version": FORMAT_VERSION}
        try:
            manifest = json.loads(path.read_bytes())
            is_newer = manifest["format_version"] > FORMAT_VERSION
        except (ValueError, KeyError, TypeError):
            raise self._refusal(f"has a damaged {_MANIFEST}") from None
        if is_newer:
            raise self._refusal("is in a newer format; upgrade jaxagd to resume it")
        return manifest

    def _accepted(
        self, entries: dict, chunks: list[dict], trusts: bool
    ) -> tuple[list[Stored], dict[int, set[str]]]:
        """The runs that this study may take, and the identities that each of its own accepts."""
        rows: dict[str, dict[str, list]] = {}  # by label, and then by the name of the identity
        for chunk in chunks:
            for row, name in enumerate(map(str, chunk["identities"])):
                if name in entries:
                    by_name = rows.setdefault(entries[name]["label"], {})
                    by_name.setdefault(name, []).append((chunk, row))
        stored, accepted = [], {}
        for index, new in self._identities.items():
            own, found = self._names[index], self._of_trace(index, rows.get(new["label"], {}))
            known = {own, *entries.get(own, {}).get("accepts", ())}
            # Another writer may have stored other code under this label, beside ours.
            accepted[index] = known & found.keys() or set(found)
            for name in accepted[index]:
                if name not in known:
                    self._compare(index, entries[name], trusts)
                if not trusts:
                    self._compare_problems(index, entries[name], [c for c, _ in found[name]])
                outcomes = (_outcome(chunk, row, index) for chunk, row in found[name])
                stored += _as_stored(outcomes, entries[name], new, name in known)
        return stored, accepted

    def _of_trace(self, index: int, found: dict[str, list]) -> dict[str, list]:
        """Vectorized experiments of one label may have several traces, or be no longer wanted."""
        if self._coordinates is None:
            return found
        matching: dict[str, list] = {}
        for name, rows in found.items():
            for chunk, row in rows:
                if chunk := self._coordinates.matching(chunk, index):
                    matching.setdefault(name, []).append((chunk, row))
        return matching

    def _compare(self, index: int, old: Identity, trusts: bool) -> None:
        if names := differences.differing_settings(old, self._identities[index]):
            raise self.difference(", ".join(names), index, may_be_harmless=False)
        if not trusts and (names := differences.differing_parts(old, self._identities[index])):
            raise self.difference(", ".join(names), index)

    def _compare_problems(self, index: int, old: Identity, chunks: list[dict]) -> None:
        now, new = self._describer.problems(index), self._identities[index]
        moved, dtype = differences.has_moved(old, new), new["settings"]["dtype"]
        for chunk in chunks:
            if self._coordinates and not self._coordinates.has_same_leaves(chunk, moved, dtype):
                raise self.difference("what it computes from the vectorized axes", index)
        for chunk in chunks if len(now) else ():
            kept = chunk["runs"] < len(now)
            pair = chunk["problems"][kept], now[chunk["runs"][kept]]
            if not differences.are_same_problems(*pair, moved, dtype):
                raise self.difference("the problems of its runs", index)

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
        contents = [array for part in parts for array in self._header(part).values()]
        return self.directory / f"{kind}-{tree.digest(*contents)[:32]}.npz"

    def _header(self, part: Outcome | Section) -> dict[str, np.ndarray]:
        """What says whose runs these are."""
        keys, runs = self._experiments.keys[part.experiments], _listed(part.runs)
        problems = self._describer.problems(int(keys[0]))
        names = [self._names[key] for key in (keys[:1] if self._coordinates else keys)]
        return {
            "identities": np.array(names),
            "runs": runs,
            "problems": problems[runs] if len(problems) else problems,
            **(self._coordinates.header(part.experiments, runs) if self._coordinates else {}),
        }

    def add(self, outcome: Outcome) -> None:
        first, runs = int(outcome.experiments[0]), _listed(outcome.runs)
        # A name from the user could be no name for a member of an archive.
        arrays = {f"array_{index}": array for index, array in enumerate(outcome.arrays.values())}
        arrays |= {"names": np.array(list(outcome.arrays)), "steps": outcome.steps}
        arrays |= self._header(outcome)
        files.write_npz(self._path("chunk", [outcome]), arrays)
        if path := self._unfinished.pop((first, *runs[:1]), None):
            path.unlink(missing_ok=True)

    def has_unfinished_chunks(self) -> bool:
        return processes.on_leader(lambda: any(self.directory.glob("unfinished-*.npz")))

    def chunk_file(self, parts: list[Section]) -> ChunkFile:
        path, last = self._path("unfinished", parts), parts[-1]
        self._unfinished[last.experiments[0], *_listed(last.runs)[:1]] = path
        return ChunkFile(path)

    def difference(
        self, what: str, index: int | None = None, may_be_harmless: bool = True
    ) -> ValueError:
        where = "" if index is None else f", in the experiment {self._experiments.label_of(index)}"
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


def _intact(directory: Path, pattern: str, read: Callable[[Path], dict]) -> Iterator[dict]:
    """A damaged file is passed over, and its runs are computed again."""
    for path in sorted(directory.glob(pattern)):
        with contextlib.suppress(ValueError, KeyError, FileNotFoundError):
            yield read(path)


def _read_entries(path: Path) -> dict:
    entries = json.loads(path.read_bytes())
    if not path.name.startswith(f"experiments-{identity.name_of(entries)}"):
        raise ValueError("Its content is not the one that it is named after.")
    return entries


def _read_chunk(path: Path) -> dict:
    found = files.read_npz(path)
    arrays = {str(name): found[f"array_{index}"] for index, name in enumerate(found["names"])}
    header = _HEADER + (coordinates.HEADER if "axes" in found else ())
    return {name: found[name] for name in header} | {"arrays": arrays}


def _outcome(chunk: dict, row: int, index: int) -> Outcome:
    runs = chunk["runs"] if len(chunk["runs"]) else None
    if "experiments" in chunk:
        return Outcome(chunk["experiments"], runs, chunk["steps"], chunk["arrays"])
    return Outcome(np.array([index]), runs, chunk["steps"], rows_at(chunk["arrays"], row))


def _as_stored(
    outcomes: Iterator[Outcome], old: Identity, new: Identity, is_known: bool
) -> list[Stored]:
    """`is_known` says that the old identity is today's, or has passed a replay before."""
    is_revised = old["revision"] != new["revision"]
    if is_revised or (is_known and not differences.has_callback(new)):
        return [Stored(outcome, 0, is_revised) for outcome in outcomes]
    tolerance = ROUNDING if is_known or old["hardware"] == new["hardware"] else OTHER_HARDWARE
    is_whole = not is_known and differences.has_unmatched_numbers(old, new)
    return [Stored(outcome, tolerance, needs_whole_replay=is_whole) for outcome in outcomes]
