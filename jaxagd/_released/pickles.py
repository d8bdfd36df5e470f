"""The names that pickles of earlier releases look up, and what stands for them now."""

import importlib
import sys
import types
from typing import Any

from jaxagd._run import from_optax, kernel
from jaxagd._run.adapter import Adapter
from jaxagd._run.step_size import LineSearch
from jaxagd.problems import _cycle, _losses
from jaxagd.problems._gram import Gram
from jaxagd.problems._linear_model import LinearModel, find_smoothness
from jaxagd.problems._problem import Problem

# Each module of today, with the earlier ones whose contents it holds.
_MERGED = {
    "_core.tracing.snapshot": "_core.snapshot",
    "_methods.accelerated": "_methods.agd _methods.agd_plus _methods.axgd _methods.restart",
    "_methods.fixed_horizon": "_methods.to_agd_plus _methods.ac_sa",
    "_methods.momentum": "_methods.anchored",
    "_methods.eigenbasis": "_released.eigenbasis",
    "_results": "_sweeps",
    "_results.result": "_sweeps.result",
    "_results.summary": "_sweeps.summary",
    "_run.eval_params": "optim._eval_params",
    "_run.from_optax": "_methods.from_optax",
    "_run.status": "_drivers.status",
    "_run.step_size": "_run.oscillation",
    "_solve": "_drivers",
    "_solve.solve": "_drivers.solve",
    "noise._custom": "noise._stateful",
    "noise._oracles": "noise._spsa",
}
_CURVATURES = {
    _losses.Squares: 1,
    _losses.Huber: 1,
    _losses.Logistic: 0.25,
    _losses.Multinomial: 0.5,
}


def _module(name: str) -> Any:
    return importlib.import_module(f"jaxagd.{name}")


def _alias(old: str, new: str) -> None:
    """The module of today is imported only when it is used, since it may import this one."""

    def look_up(name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(_module(new), name)

    sys.modules[f"jaxagd.{old}"] = alias = types.ModuleType(f"jaxagd.{old}")
    vars(alias)["__getattr__"] = look_up


def _provide(module: str, **names: Any) -> None:
    try:
        vars(_module(module)).update(names)
    except ModuleNotFoundError:
        sys.modules[f"jaxagd.{module}"] = types.ModuleType(f"jaxagd.{module}")
        _provide(module, **names)


class Insight:
    """In versions 0.1 and 0.2, it told a built-in problem from a user's."""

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


class Runner:
    """What a `Stepper` held."""

    def __setstate__(self, state: dict) -> None:
        vars(self).update(state, algorithm=Adapter(state["method"], LineSearch(reversible=True)))
        if isinstance(method := state["method"], _Optimizer):
            self.algorithm = method.start.function().__self__
        if isinstance(method, from_optax.FromOptax):  # version 0.2
            self.algorithm = method


class _Optimizer:
    start: Any  # a snapshot of a method of the `FromOptax` that it came from


class RunState:
    def __new__(cls, method: Any, step_size: Any, variance: Any, _: Any, noise: Any = None) -> Any:
        if isinstance(method, from_optax.OptaxState):
            method = method._replace(evaluations=None)
        return kernel.RunState(method, step_size, variance, None, noise)


for _new, _olds in _MERGED.items():
    for _old in _olds.split():
        _alias(_old, _new)
_provide("_methods.auto_limits", Delayed=_module("_methods.auto").Delayed)
_provide("_run.runner", Runner=Runner, RunState=RunState)
_provide("_run.from_optax", _Optimizer=_Optimizer)
_provide("_methods.deferred", Recipe=types.SimpleNamespace)  # a cache in a grid of version 0.2
_provide("noise._oracles", Oracle=_module("noise._custom").Oracle)
_provide("noise._sampled", Private=_module("noise._private").Private)
_provide("problems._problem", Insight=Insight)
_provide("problems._cycle", _optimal_value=_cycle.Cycle)
_provide(
    "problems._linear",
    **dict.fromkeys(
        ["_squares_value", "_squares_gradient", "_logistic_value", "_logistic_gradient"]
    ),
    Gram=Gram,
    _smoothness=find_smoothness,
    _optimal_value=LinearModel,
    _squares_optimum=_losses.Squares,
    _logistic_optimum=_losses.Logistic,
)
for _kind in _CURVATURES:
    for _name in ("value", "gradient"):
        setattr(_kind, _name, None)
for _name in ("_start", "_move"):
    setattr(from_optax.FromOptax, _name, from_optax.FromOptax.init)
