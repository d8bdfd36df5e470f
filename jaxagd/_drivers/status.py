"""How a run ended."""

import enum


class Status(enum.IntEnum):
    """How a run ended. Under `jit` or `vmap` a status is an integer array of these values.

    >>> Status.DIVERGED.message[:28]
    'The run blew up or met a NaN'
    """

    CONVERGED = 0
    MAX_STEPS = 1
    DIVERGED = 2

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The tolerance was met.",
    Status.MAX_STEPS: (
        "All steps were used. Pass tol= to stop early. If you did, raise steps, or raise tol: "
        "noise and float32 rounding limit how small it can be."
    ),
    Status.DIVERGED: (
        "The run blew up or met a NaN. Raise smoothness or leave it as None, and check that the "
        "objective is convex, bounded below and finite on the feasible set."
    ),
}
