"""Which engine takes a group of experiments."""

from typing import Any

from jaxagd._fused.graph import Unsupported
from jaxagd._sweep import plan, processes
from jaxagd._sweep.bound import Bound
from jaxagd._sweep.loops import FusedLoop, Loop

ENGINES = ("auto", "fused", "xla")
_FIX = 'Use engine="auto", which leaves such work to XLA.'


class Refusal(ValueError):
    """The fused engine was asked for, and cannot take the work."""

    def __init__(self, reason: str, advice: str) -> None:
        super().__init__(reason, advice)
        self.reason = reason

    def __str__(self) -> str:
        return " ".join(self.args)


class Chooser:
    """It remembers what it chose, for the settings of the result."""

    def __init__(self, asked: str) -> None:
        self._asked = asked
        self._reasons: dict[str, dict[str, None]] = {}  # for each engine that ran

    def settings(self) -> dict[str, Any]:
        """No engine is named if a checkpoint held every run."""
        reasons = [reason for each in self._reasons.values() for reason in each]
        return {"engine": " and ".join(sorted(self._reasons)) or None, "engine_reasons": reasons}

    def fused(self, bound: Bound, demand: plan.Demand) -> tuple[Loop, plan.Plan] | None:
        """The fused engine's loop and plan for the experiment's group, or None for XLA."""
        loop, planned, reason = self._choice(bound, demand)
        # Hosts may differ in cores and vectors, but must cut the same chunks.
        planned, reason = processes.from_leader((planned, reason))
        self._reasons.setdefault("fused" if planned else "xla", {})[reason] = None
        if planned is None:
            return None
        if loop is None:  # This host would have chosen XLA.
            loop = _loop_and_plan(bound, demand)[0]
            loop.compile()
        return loop, planned

    def _choice(
        self, bound: Bound, demand: plan.Demand
    ) -> tuple[FusedLoop | None, plan.Plan | None, str]:
        was_asked = f'engine="{self._asked}" was asked for.'
        if self._asked == "xla":
            return None, None, was_asked
        if self._asked == "auto" and plan.on_accelerator():
            return None, None, "The fused engine has not been tested on an accelerator."
        try:
            loop, planned = _loop_and_plan(bound, demand)
            if self._asked == "auto" and (drawback := loop.drawback()):
                return None, None, f"The fused engine was expected to be slower, for {drawback}."
            loop.compile()
        except Unsupported as refusal:
            reason = f"The fused engine cannot take {refusal}."
            if self._asked == "fused":
                raise Refusal(reason, f"{bound.where} {_FIX}".lstrip()) from None
            return None, None, reason
        return (
            loop,
            planned,
            "XLA was expected to be slower." if self._asked == "auto" else was_asked,
        )


def _loop_and_plan(bound: Bound, demand: plan.Demand) -> tuple[FusedLoop, plan.Plan]:
    # These load LLVM, which `import jaxagd` need not wait for.
    if plan.on_accelerator():
        from jaxagd._sweep import cuda_plan

        return cuda_plan.loop_and_plan(bound, demand)
    from jaxagd._sweep import cpu_plan

    return cpu_plan.loop_and_plan(bound, demand)
