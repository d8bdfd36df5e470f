"""A directory of finished chunks, from which a sweep resumes or grows."""

import json
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxagd._results import files
from jaxagd._sweep import manifests
from jaxagd._sweep.manifests import Manifest
from jaxagd._sweep.totals import Totals
from jaxagd._sweep.unfinished import ChunkFile
from jaxagd._sweep.work import Piece, Work

_MANIFEST = "manifest.json"


class Checkpoint:
    def __init__(self, directory: str | os.PathLike) -> None:
        self.directory = Path(directory)
        self._places: list[int] = []  # of the sweep's methods, in the manifest

    def resume(self, work: Work, settings: dict[str, Any], totals: Totals) -> None:
        """Fills `totals` with the saved runs, or starts a new checkpoint."""
        manifest = wanted = manifests.of_sweep(work, settings)
        if (self.directory / _MANIFEST).exists():
            manifest = self._merged(wanted, work)
        elif self.directory.is_file() or any(
            path.suffix != files.TEMPORARY_SUFFIX for path in self.directory.glob("*")
        ):
            raise self._refusal("holds something that is not a jaxagd checkpoint")
        text = json.dumps(manifest, indent=1).encode()
        path = self.directory / _MANIFEST
        if not path.exists() or path.read_bytes() != text:
            with files.atomic_write(path) as file:
                file.write(text)
        labels = [method["label"] for method in manifest["methods"]]
        self._places = [labels.index(label) for label in work.entries.labels]
        for path in sorted(self.directory.glob("chunk-*.npz")):
            try:
                totals.add(self._piece(files.read_npz(path), work))
            except (ValueError, KeyError, IndexError):
                continue  # It is damaged, and is computed again, or its method is not wanted.
        for index, method in enumerate(wanted["methods"]):
            is_revised = (
                manifest["methods"][self._places[index]].get("revision", 0) != method["revision"]
            )
            if is_revised and not totals.finished[index].all():
                warnings.warn(
                    f"The rule of {method['label']!r} has changed since the checkpoint was begun, "
                    "so its runs come from two rules. Give it a new label to compute them again.",
                    stacklevel=2,
                )

    def _piece(self, arrays: dict[str, np.ndarray], work: Work) -> Piece:
        if "cost" not in arrays:  # format 1
            arrays |= {"metrics": np.zeros((1, 1, 1, 0)), "cost": np.full((1, 1, 1, 2), np.nan)}
        wanted = arrays["runs"] < work.runs
        for name in ("values", "status", "restart_steps", "metrics"):
            if arrays[name].shape[1] > 1:
                arrays[name] = arrays[name][:, wanted]
        arrays["runs"] = arrays["runs"][wanted]
        method = self._places.index(int(arrays["method"]))
        return Piece(method, *(arrays[name] for name in Piece._fields[1:]))

    def add(self, piece: Piece) -> None:
        place = self._places[piece.method]
        name = f"{place}-{piece.levels[0]}-{piece.runs[0]}.npz"
        files.write_npz(self.directory / f"chunk-{name}", piece._replace(method=place)._asdict())
        (self.directory / f"unfinished-{name}").unlink(missing_ok=True)

    def chunk_file(
        self, methods: Sequence[int], levels: Sequence[int], runs: np.ndarray
    ) -> ChunkFile:
        return ChunkFile(self.directory, [self._places[method] for method in methods], levels, runs)

    def _merged(self, wanted: Manifest, work: Work) -> Manifest:
        """The saved manifest with any new methods, if it is that of this sweep."""
        try:
            saved = json.loads((self.directory / _MANIFEST).read_bytes())
            version = saved["format_version"]
            saved = manifests.from_version_1(saved, wanted, work) if version == 1 else saved
            is_newer = version > manifests.FORMAT_VERSION
            differences = [] if is_newer else manifests.differences(saved, wanted)
        except (ValueError, KeyError, TypeError):
            raise self._refusal(f"has a damaged {_MANIFEST}") from None
        if is_newer:
            raise self._refusal("is in a newer format; upgrade jaxagd to resume it")
        if differences:
            raise self._refusal(f"is from a sweep that differs in {', '.join(differences)}")
        return manifests.merged(saved, wanted)

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.directory} {reason}. It was left as it is; "
            "choose another directory, or delete this one to start afresh."
        )
