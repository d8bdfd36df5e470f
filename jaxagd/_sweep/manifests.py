"""A checkpoint's description of its sweep, and whether another sweep may resume it."""

import json
from typing import Any

import numpy as np

from jaxagd._core.fingerprint import digest
from jaxagd._sweep import identity
from jaxagd._sweep.work import Work

# Version 3 has a problem for each run, or methods with their own noise. Others stay at version 2.
FORMAT_VERSION = 3
# The settings that must not change. Methods are compared one by one, and constants to rounding.
_COMPARED = (
    *("dimension", "dtype", "geometry", "noise_levels", "noise", "steps", "seed"),
    *("record", "data", "metrics"),
)
# Noise is drawn in float32, whose rounding differs between machines and versions of JAX.
_FLOAT32_ROUNDING = 1e-4
_OTHER_HARDWARE = 2e-2  # A TPU multiplies float32 matrices in bfloat16.
_EIGENVALUE_ROUNDING = 1e-14  # On the host they are found in float64, whatever the dtype.
_USUAL_HARDWARE = "cpu, None"  # of a manifest that does not say
Manifest = dict[str, Any]


def of_sweep(work: Work, settings: dict[str, Any]) -> Manifest:
    settings = {**settings, "record": digest(work.record), "data": identity.data_digest(work)}
    manifest = {
        "format_version": 3 if work.has_problem_per_run or any(work.entries.rows) else 2,
        "settings": {name: settings[name] for name in _COMPARED},
        "hardware": identity.hardware(),
        "behaviour": identity.behaviour(work),
        "captured": identity.captured(work),
        "methods": identity.of_methods(work),
        "problems": identity.checksums(work),
    }
    return json.loads(json.dumps(manifest))


def merged(saved: Manifest, wanted: Manifest) -> Manifest:
    """The saved manifest, with any new methods and runs."""
    known = {method["label"] for method in saved["methods"]}
    added = [method for method in wanted["methods"] if method["label"] not in known]
    grown = {"methods": saved["methods"] + added}
    if wanted["problems"]:
        grown["problems"] = max(saved["problems"], wanted["problems"], key=len)
    return saved | grown | {"format_version": max(m["format_version"] for m in (saved, wanted))}


def from_version_1(saved: Manifest, wanted: Manifest, work: Work) -> Manifest:
    """What version 1 did not record is taken from the sweep that resumes it."""
    current = {method["label"]: method for method in wanted["methods"]}
    methods = [
        current.get(label, {"label": label}) | {"description": description, "noise": None}
        for label, description in saved["settings"]["methods"]
    ]
    by_label = dict(zip(work.entries.labels, work.entries.methods, strict=True))
    present = [by_label[m["label"]] for m in methods if m["label"] in by_label]
    weights, behaviour = saved["behaviour"].pop("weights"), wanted["behaviour"] | saved["behaviour"]
    if not _agree(weights, identity.weights(present, work.steps), _rounding(wanted)):
        methods = [method | {"description": None} for method in methods]
    settings = {name: saved["settings"].get(name, []) for name in _COMPARED}
    # Nothing is known of its operations, so only its behaviour can vouch for it.
    captured = {name: part | {"operations": None} for name, part in wanted["captured"].items()}
    kept = {"settings": settings, "behaviour": behaviour, "methods": methods, "problems": []}
    return wanted | kept | {"captured": captured, "hardware": _USUAL_HARDWARE}


def differences(saved: Manifest, wanted: Manifest) -> list[str]:
    old, new = (_without_unset(manifest["settings"]) for manifest in (saved, wanted))
    if names := [name for name in _COMPARED if old[name] != new[name]]:
        return names
    has_moved = saved.get("hardware", _USUAL_HARDWARE) != wanted["hardware"]
    parts = [(saved["captured"][name], hashes) for name, hashes in wanted["captured"].items()]
    slack = _OTHER_HARDWARE if has_moved or all(_is_same_code(*pair) for pair in parts) else 0
    names = [name for name in wanted["behaviour"] if not _behaves_alike(name, saved, wanted, slack)]
    names += [
        f"what its {name} captured"
        for name, pair in zip(wanted["captured"], parts, strict=True)
        if not _captures_alike(*pair)
    ]
    if not _has_same_problems(saved.get("problems", []), wanted["problems"]):
        names.append("the problems of its runs")
    known = {method["label"]: method for method in saved["methods"]}
    return names or [
        f"methods[{method['label']!r}]"
        for method in wanted["methods"]
        if not _is_same_method(known.get(method["label"], method), method, has_moved)
    ]


def _has_same_problems(old: list[float], new: list[float]) -> bool:
    common = min(len(old), len(new))
    return bool(old) == bool(new) and _agree(old[:common], new[:common], 1e-5)


def _without_unset(description: Any) -> Any:
    """Fields that are None come and go between releases."""
    if isinstance(description, dict):
        return {name: _without_unset(v) for name, v in description.items() if v is not None}
    return list(map(_without_unset, description)) if isinstance(description, list) else description


def _rounding(manifest: Manifest) -> float:
    return 1e-10 if manifest["settings"]["dtype"] == "float64" else _FLOAT32_ROUNDING


def _agree(old: Any, new: Any, relative: Any, absolute: Any = 0) -> bool:
    return np.shape(old) == np.shape(new) and np.allclose(old, new, relative, absolute, True)


def _behaves_alike(name: str, saved: Manifest, wanted: Manifest, slack: float) -> bool:
    """`slack` allows for other rounding, where a change of code is ruled out or cannot be seen."""
    old, new, usual = saved["behaviour"][name], wanted["behaviour"][name], _rounding(wanted)
    if name == identity.ERROR:  # It is a difference of gradients, and has their rounding.
        lengths = np.nan_to_num(np.sqrt(wanted["behaviour"][identity.NOISE]))[:, None]
        rounding = max(10 * np.finfo(wanted["settings"]["dtype"]).eps, slack) * lengths
        return _agree(old, new, _FLOAT32_ROUNDING, rounding)
    if name == identity.CONSTANTS:  # A least eigenvalue has the rounding of the largest.
        has_moved = saved.get("hardware", _USUAL_HARDWARE) != wanted["hardware"]
        return _agree(old, new, usual, (usual if has_moved else _EIGENVALUE_ROUNDING) * new[0])
    if name == identity.OBJECTIVE:  # Its last column locates the start, and has no products.
        return _agree(old, new, np.array([max(usual, slack)] * 2 + [usual]))
    return _agree(old, new, max(_FLOAT32_ROUNDING if name == identity.NOISE else usual, slack))


def _captures_alike(old: dict, new: dict) -> bool:
    comparable = old["versions"] == new["versions"]
    return old["arrays"] == new["arrays"] and (not comparable or old["numbers"] == new["numbers"])


def _is_same_code(old: dict, new: dict) -> bool:
    return all(old.get(name) == new[name] for name in ("arrays", "numbers", "operations"))


def _is_same_method(old: dict, new: dict, has_moved: bool) -> bool:
    old = new | {"revision": 0, "noise": None} | old  # Version 1 may have only a description.
    noises = (old["noise"], new["noise"])
    if any(noises) and not (all(noises) and _is_same_part(*noises, has_moved)):
        return False
    if old["revision"] != new["revision"]:
        return _without_unset(old["description"]) == _without_unset(
            new["description"]
        ) or _is_deferred(old)
    return _is_same_part(old, new, has_moved)


def _is_deferred(part: dict) -> bool:
    """Version 0.2 described a member of a grid by its setting alone, which its label holds too."""
    return isinstance(part["description"], dict) and part["description"].get("kind") == "Deferred"


def _is_same_part(old: dict, new: dict, has_moved: bool) -> bool:
    described = [(_without_unset(part["description"]), part["arrays"]) for part in (old, new)]
    is_loose = has_moved or (
        not _is_deferred(old) and _is_same_code(old["captured"], new["captured"])
    )
    return (
        (_is_deferred(old) or described[0] == described[1])
        and _captures_alike(old["captured"], new["captured"])
        and _agree(
            old["behaviour"], new["behaviour"], _OTHER_HARDWARE if is_loose else _FLOAT32_ROUNDING
        )
    )
