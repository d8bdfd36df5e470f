"""How a stored experiment differs from today's, by their identities.

With the same versions and hardware, the programs must be the same, and their numbers and arrays the
same but for the last bits, which the threads of BLAS can move. Other versions trace differently, so
there only the user's own numbers and arrays are compared. A replay checks what is left in doubt.
"""

from typing import Any

import numpy as np

from jaxagd._sweep.identity import HAS_STOP, Identity

_OF_THE_PROBLEM = ("data", "objective or geometry")
_LAST_BITS_OF_FLOAT32, _LAST_BITS_OF_FLOAT64 = 1e-6, 1e-12
_DERIVED_ROUNDING = 1e-4  # of a number that another machine has computed
_EIGENVALUE_ROUNDING = 1e-14  # of the largest. On the host they are found in float64.


def has_moved(old: Identity, new: Identity) -> bool:
    is_older = "code" not in old["parts"]["data"]
    return is_older or any(old[name] != new[name] for name in ("versions", "hardware"))


def has_callback(identity: Identity) -> bool:
    """Python that runs outside the traced program can change unseen."""
    return any(part["has_callback"] for part in identity["parts"].values())


def differing_settings(old: Identity, new: Identity) -> list[str]:
    before, now = ({HAS_STOP: False} | each["settings"] for each in (old, new))
    return [name for name, value in now.items() if before.get(name, value) != value]


def differing_parts(old: Identity, new: Identity) -> list[str]:
    is_same = _is_same_elsewhere if has_moved(old, new) else _is_same_here
    names = [name for name in new["parts"] if not is_same(old, new, name)]
    if old["revision"] != new["revision"]:
        names = [name for name in names if name != "methods"]
    relative, absolute = _last_bits(new["settings"]["dtype"]), _EIGENVALUE_ROUNDING
    if has_moved(old, new):  # A device allows a margin on the least eigenvalue.
        relative = absolute = 10 * _DERIVED_ROUNDING
    smoothness = new["constants"][0]
    if not _is_close(old["constants"], new["constants"], relative, absolute * smoothness):
        names.append("smoothness or strong convexity")
    return names


def has_unmatched_numbers(old: Identity, new: Identity) -> bool:
    """They may be a library's own, or a user's that matter only late in a run."""
    return any(any(_unmatched(old["parts"][name], part)) for name, part in new["parts"].items())


def are_same_problems(old: np.ndarray, new: np.ndarray, moved: bool, dtype: str) -> bool:
    """From `Describer.problems`. A chunk of version 0.4 lacks the last column."""
    if moved:
        column = old.shape[1] - 1
        return _is_close(old[:, column], new[:, column], _DERIVED_ROUNDING)
    has_same_code = np.array_equal(old[:, 0], new[:, 0])
    return has_same_code and _is_close(old[:, 1:], new[:, 1:], _last_bits(dtype))


def are_same_checksums(old: np.ndarray, new: np.ndarray, moved: bool, dtype: str) -> bool:
    return _is_close(old, new, _DERIVED_ROUNDING if moved else _last_bits(dtype))


def _last_bits(dtype: str) -> float:
    return _LAST_BITS_OF_FLOAT64 if dtype == "float64" else _LAST_BITS_OF_FLOAT32


def _is_close(before: Any, now: Any, relative: float, absolute: float = 0) -> bool:
    if np.shape(before) != np.shape(now):
        return False
    return np.allclose(before, now, relative, absolute, equal_nan=True)


def _is_same_here(old: Identity, new: Identity, name: str) -> bool:
    before, now = old["parts"][name], new["parts"][name]
    rounding = _last_bits(new["settings"]["dtype"])
    return (
        before["code"] == now["code"]
        and _is_close(before["all_numbers"], now["all_numbers"], rounding)
        and _are_alike(before["fingerprints"], now["fingerprints"], 0)
        and _are_alike(before["derived_fingerprints"], now["derived_fingerprints"], 0)
    )


def _is_same_elsewhere(old: Identity, new: Identity, name: str) -> bool:
    before, now = old["parts"][name], new["parts"][name]
    if "fingerprints" in before:  # Random data may have been drawn in float32.
        arrays_fit = _are_alike(before["fingerprints"], now["fingerprints"], _LAST_BITS_OF_FLOAT32)
    elif name in _OF_THE_PROBLEM and new["settings"]["having a problem for each run"]:
        arrays_fit = True  # `are_same_problems` compares them, and allows for rounding.
    else:
        arrays_fit = before["arrays"] == now["arrays"]
    was_replaced = all(_unmatched(before, now))
    derived_fit = _is_close(before["derived"], now["derived"], _DERIVED_ROUNDING)
    return arrays_fit and derived_fit and not was_replaced


def _unmatched(before: dict, now: dict) -> tuple[bool, bool]:
    """Whether each has a number that the other lacks."""
    matches = np.isclose(np.c_[before["numbers"]], now["numbers"], _DERIVED_ROUNDING, 0)
    return not matches.any(1).all(), not matches.any(0).all()


def _are_alike(before: list[dict], now: list[dict], least_rounding: float) -> bool:
    def is_alike(old: dict, new: dict) -> bool:
        if old["kind"] != new["kind"] or "values" not in new:
            return old == new
        rounding = max(_last_bits(new["dtype"]), least_rounding)
        return _is_close(old["values"], new["values"], rounding, rounding * new.get("norm", 0))

    return len(before) == len(now) and all(map(is_alike, before, now))
