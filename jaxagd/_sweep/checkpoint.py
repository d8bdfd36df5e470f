"""A directory of finished chunks, from which a sweep resumes or grows."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxagd._core.fingerprint import digest
from jaxagd._results import files
from jaxagd._sweep import identity
from jaxagd._sweep.totals import Totals
from jaxagd._sweep.unfinished import ChunkFile
from jaxagd._sweep.work import Piece, Work

FORMAT_VERSION = 2
_MANIFEST = "manifest.json"
# The settings that must not change. Methods are compared one by one, and constants to rounding.
_COMPARED = (
    *("dimension", "dtype", "geometry", "noise_levels", "noise", "steps", "seed"),
    *("record", "data", "metrics"),
)
# Noise is drawn in float32, whose rounding differs between machines and versions of JAX.
_FLOAT32_ROUNDING = 1e-4
_EIGENVALUE_ROUNDING = 1e-14  # They are found in float64, whatever the dtype.
Manifest = dict[str, Any]


class Checkpoint:
    def __init__(self, directory: str | os.PathLike) -> None:
        self.directory = Path(directory)
        self._places: list[int] = []  # of the sweep's methods, in the manifest

    def resume(self, work: Work, settings: dict[str, Any], totals: Totals) -> None:
        """Fills `totals` with the saved runs, or starts a new checkpoint."""
        manifest = _manifest(work, settings)
        if (self.directory / _MANIFEST).exists():
            manifest = self._merged(manifest, work)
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
        self._places = [labels.index(label) for label in work.labels]
        for path in sorted(self.directory.glob("chunk-*.npz")):
            try:
                totals.add(self._piece(files.read_npz(path), work))
            except (ValueError, KeyError, IndexError):
                continue  # It is damaged, and is computed again, or its method is not wanted.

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
            saved = _from_version_1(saved, wanted, work) if version == 1 else saved
            differences = [] if version > FORMAT_VERSION else _differences(saved, wanted)
        except (ValueError, KeyError, TypeError):
            raise self._refusal(f"has a damaged {_MANIFEST}") from None
        if version > FORMAT_VERSION:
            raise self._refusal("is in a newer format; upgrade jaxagd to resume it")
        if differences:
            raise self._refusal(f"is from a sweep that differs in {', '.join(differences)}")
        known = {method["label"] for method in saved["methods"]}
        added = [method for method in wanted["methods"] if method["label"] not in known]
        return saved | {"methods": saved["methods"] + added}

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.directory} {reason}. It was left as it is; "
            "choose another directory, or delete this one to start afresh."
        )


def _manifest(work: Work, settings: dict[str, Any]) -> Manifest:
    settings = {**settings, "record": digest(work.record), "data": identity.data_digest(work)}
    versions = {"versions": [settings["versions"][name] for name in ("jaxagd", "jax")]}
    manifest: Manifest = {
        "format_version": FORMAT_VERSION,
        "settings": {name: settings[name] for name in _COMPARED},
        "behaviour": identity.behaviour(work),
        "captured": {name: part | versions for name, part in identity.captured(work).items()},
        "methods": [
            identity.of_method(*pair, work) for pair in zip(work.labels, work.methods, strict=True)
        ],
    }
    for method in manifest["methods"]:
        method["captured"] |= versions
    return json.loads(json.dumps(manifest))


def _from_version_1(saved: Manifest, wanted: Manifest, work: Work) -> Manifest:
    """What version 1 did not record is taken from the sweep that resumes it."""
    current = {method["label"]: method for method in wanted["methods"]}
    methods = [
        current.get(label, {"label": label}) | {"description": description}
        for label, description in saved["settings"]["methods"]
    ]
    by_label = dict(zip(work.labels, work.methods, strict=True))
    present = [by_label[m["label"]] for m in methods if m["label"] in by_label]
    weights, behaviour = saved["behaviour"].pop("weights"), wanted["behaviour"] | saved["behaviour"]
    if not _agree(weights, identity.weights(present, work.steps), _rounding(wanted)):
        methods = [method | {"description": None} for method in methods]
    settings = {name: saved["settings"].get(name, []) for name in _COMPARED}
    return wanted | {"settings": settings, "behaviour": behaviour, "methods": methods}


def _differences(saved: Manifest, wanted: Manifest) -> list[str]:
    old, new = (_without_unset(manifest["settings"]) for manifest in (saved, wanted))
    names = [name for name in _COMPARED if old[name] != new[name]]
    if names:
        return names
    names = [name for name in wanted["behaviour"] if not _behaves_alike(name, saved, wanted)]
    names += [
        f"what its {name} captured"
        for name, hashes in wanted["captured"].items()
        if not _captures_alike(saved["captured"][name], hashes)
    ]
    known = {method["label"]: method for method in saved["methods"]}
    return names or [
        f"methods[{method['label']!r}]"
        for method in wanted["methods"]
        if not _is_same_method(known.get(method["label"], method), method)
    ]


def _without_unset(description: Any) -> Any:
    """Fields that are None come and go between releases."""
    if isinstance(description, dict):
        return {name: _without_unset(v) for name, v in description.items() if v is not None}
    return list(map(_without_unset, description)) if isinstance(description, list) else description


def _rounding(manifest: Manifest) -> float:
    return 1e-10 if manifest["settings"]["dtype"] == "float64" else _FLOAT32_ROUNDING


def _agree(old: Any, new: Any, relative: float, absolute: Any = 0) -> bool:
    return np.shape(old) == np.shape(new) and np.allclose(old, new, relative, absolute, True)


def _behaves_alike(name: str, saved: Manifest, wanted: Manifest) -> bool:
    old, new = saved["behaviour"][name], wanted["behaviour"][name]
    if name == identity.ERROR:  # It is a difference of gradients, and has their rounding.
        lengths = np.nan_to_num(np.sqrt(wanted["behaviour"][identity.NOISE]))[:, None]
        rounding = 10 * np.finfo(wanted["settings"]["dtype"]).eps * lengths
        return _agree(old, new, _FLOAT32_ROUNDING, rounding)
    if name == identity.CONSTANTS:  # A least eigenvalue has the rounding of the largest.
        return _agree(old, new, _rounding(wanted), _EIGENVALUE_ROUNDING * new[0])
    return _agree(old, new, _FLOAT32_ROUNDING if name == identity.NOISE else _rounding(wanted))


def _captures_alike(old: dict, new: dict) -> bool:
    comparable = old["versions"] == new["versions"]
    return old["arrays"] == new["arrays"] and (not comparable or old["numbers"] == new["numbers"])


def _is_same_method(old: dict, new: dict) -> bool:
    old = new | old  # A method of version 1 may have only its description.
    described = [_without_unset(method["description"]) for method in (old, new)]
    # Version 0.2 described a member of a grid by its setting alone, which its label holds too.
    is_grid_member = (described[0] or {}).get("kind") == "Deferred"
    return (
        (is_grid_member or (described[0], old["arrays"]) == (described[1], new["arrays"]))
        and _captures_alike(old["captured"], new["captured"])
        and _agree(old["behaviour"], new["behaviour"], _FLOAT32_ROUNDING)
    )
