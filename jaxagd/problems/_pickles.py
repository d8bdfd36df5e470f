"""Opening the problems that versions 0.1 and 0.2 pickled.

Each had one class, and an `Insight` that told a built-in problem from a user's. The names that
those pickles look up are put back in their modules here.
"""

from typing import Any

from jaxagd.problems import _cycle, _linear, _losses, _problem
from jaxagd.problems._gram import Gram
from jaxagd.problems._linear_model import LinearModel, find_smoothness
from jaxagd.problems._problem import Problem

_CURVATURES = {
    _losses.Squares: 1,
    _losses.Huber: 1,
    _losses.Logistic: 0.25,
    _losses.Multinomial: 0.5,
}


class Insight:
    shortcut: Gram | None = None
    find_optimal_value: Any = None  # One of the stand-ins below.
    loss: Any = None

    def restore(self, problem: Problem, state: dict) -> None:
        if "_functions" not in state:  # version 0.1
            state["_functions"] = (state.pop("fun"), state.pop("grad"), False)
        if self.find_optimal_value is _cycle.Cycle:
            problem.__class__ = _cycle.Cycle
        elif self.find_optimal_value is not None:
            problem.__class__, kind = LinearModel, self.loss or self.find_optimal_value
            loss = kind(*state["x0"].shape[1:], *state["args"][4:])
            state |= {"_functions": loss, "gram": self.shortcut, "curvature": _CURVATURES[kind]}
        problem.__setstate__(state)


vars(_problem).update(Insight=Insight)
vars(_cycle).update(_optimal_value=_cycle.Cycle)
vars(_linear).update(
    dict.fromkeys(["_squares_value", "_squares_gradient", "_logistic_value", "_logistic_gradient"]),
    Gram=Gram,
    _smoothness=find_smoothness,
    _optimal_value=LinearModel,
    _squares_optimum=_losses.Squares,
    _logistic_optimum=_losses.Logistic,
)
for _kind in _CURVATURES:
    for _name in ("value", "gradient"):
        setattr(_kind, _name, None)
