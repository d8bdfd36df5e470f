"""Calling the `setup` of a study, once for each combination of the axes that are not vectorized."""

import functools
import heapq
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxagd._core import checks
from jaxagd._core.tracing import vectorized, whole_numbers
from jaxagd._results.labels import is_number
from jaxagd._run.record import Observer
from jaxagd._sweep.axes import Axes
from jaxagd._sweep.binding import Binder
from jaxagd._sweep.bound import Experiments
from jaxagd._sweep.experiment import Experiment
from jaxagd._sweep.optima import Optima
from jaxagd._sweep.options import Options

_LONG_SECONDS = 5.0  # of tracing, after which it is worth a warning
_UNTYPICAL_CALLS = 10  # The slowest are not counted, since they import and compile.


def bind_study(
    setup: Any, axes: Axes, observe: Any, record: Any, options: Options
) -> tuple[Experiments, Optima]:
    checks.function("setup", setup)
    if observe is not None:
        checks.signature("observe", observe, "state", "problem")
    binder = Binder(axes.labels(), axes.grid, observe or Observer({}), record, options)

    def bind_vectorized(scope: vectorized.Scope) -> tuple[Experiments, Optima]:
        _Vectorizer(setup, axes, binder, scope).bind_all()
        optima = Optima(experiments := binder.experiments())
        optima.find_those_that_vary()
        return experiments, optima

    if axes.vectorized:
        return vectorized.call(bind_vectorized, [axes.named[n].values for n in axes.vectorized])
    for call, setting in enumerate(_settings(axes)):
        if experiment := _built(setup, setting, binder.labels[call]):
            binder.add(experiment, call)
    experiments = binder.experiments()
    return experiments, Optima(experiments)


def _built(setup: Callable, setting: dict[str, Any], label: str) -> Experiment | None:
    try:
        experiment = setup(**setting)
        if experiment is not None:
            example = "jaxagd.Experiment(problem, method)"
            checks.instance("What setup returns", experiment, Experiment, example)
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
        raise ValueError(f"setup failed for {label}, with {reason}") from error
    return experiment


def _settings(axes: Axes) -> Iterator[dict[str, Any]]:
    """`axes.settings()`, with a warning if the caller spends long on them."""
    name, total = _longest_numeric_axis(axes), math.prod(axes.lengths(axes.called))
    slowest, of_the_rest = [0.0] * _UNTYPICAL_CALLS, 0.0
    for done, setting in enumerate(axes.settings(), 1):
        started = time.monotonic()
        yield setting
        of_the_rest += heapq.heappushpop(slowest, time.monotonic() - started)
        if name and of_the_rest > _LONG_SECONDS:
            seconds = of_the_rest * total / (done - _UNTYPICAL_CALLS)
            warnings.warn(
                f"Calling setup {total:,} times, and tracing its results, takes about "
                f"{seconds:,.0f} s. Name the numeric axes that set no shape in vectorize, as in "
                f"vectorize={[*axes.vectorized, name]}, and one call serves all their values.",
                stacklevel=4,
            )
            name = None


def _longest_numeric_axis(axes: Axes) -> str | None:
    """Whole numbers often set shapes, so they come last."""

    def promise(name: str) -> tuple[bool, int]:
        values = axes.named[name].values
        return any(isinstance(value, float) for value in values), len(values)

    varied = (name for name in axes.called if len(axes.named[name].values) > 1)
    numeric = (name for name in varied if all(map(is_number, axes.named[name].values)))
    return max(numeric, key=promise, default=None)


class _Vectorizer:
    """It binds the whole grid of a call at once, or in a few parts if the library branches.

    A noise level of zero, for one, gives exact gradients, and so another program.
    """

    def __init__(
        self, setup: Callable, axes: Axes, binder: Binder, scope: vectorized.Scope
    ) -> None:
        self._setup, self._axes, self._binder, self._scope = setup, axes, binder, scope
        numbers = map(whole_numbers.as_in_python, scope.numbers)
        self._traced = dict(zip(axes.vectorized, numbers, strict=True))

    def bind_all(self) -> None:
        for call, setting in enumerate(_settings(self._axes)):
            try:
                self._bind(call, setting)
            except Warning:
                raise
            except Exception as error:
                raise self._explained(call, setting, error) from error

    def _bind(self, call: int, setting: dict[str, Any]) -> None:
        def build_and_add() -> None:
            if experiment := _built(self._setup, setting | self._traced, self._binder.labels[call]):
                self._repeat_for_all(functools.partial(self._binder.add, experiment, call))

        self._scope.selected = np.ones(self._axes.grid, bool)
        self._repeat_for_all(build_and_add)

    def _repeat_for_all(self, work: Callable[[], None]) -> None:
        """Each turn may narrow the selection. The next is for what it left out."""
        every = left = self._scope.selected
        while left.any():
            self._scope.selected = left
            work()
            left = left & ~self._scope.selected
        self._scope.selected = every

    def _explained(self, call: int, setting: dict[str, Any], error: Exception) -> Exception:
        """The error of a plain study, if it has one too. Otherwise one that names the axis."""
        indices = self._axes.indices_of(int(self._scope.selected.argmax()))
        plain = {name: self._axes.named[name].values[indices[name]].item() for name in self._traced}
        values = ", ".join(f"{name}={value!r}" for name, value in plain.items())
        label = self._binder.labels[call].removesuffix("vectorized)") + f"{values})"
        if ordinary := self._error_of(setting | plain, label):
            return ordinary
        alone = (
            (name, self._error_of(setting | plain | {name: number}, label))
            for name, number in self._traced.items()
        )
        errors = {name: each for name, each in alone if each} or dict.fromkeys(self._traced, error)
        cause = next(iter(errors.values()))
        cause = cause.__cause__ if str(cause).startswith("setup failed") else cause  # type: ignore[assignment]
        reason = str(cause).partition("\n")[0]
        return ValueError(
            f"Remove {' and '.join(map(repr, errors))} from vectorize. A vectorized axis is a "
            "traced number, so it cannot set a shape, and Python or NumPy cannot read it. To "
            f"branch on it, use jnp.where. It gave {type(cause).__name__}: {reason}"
        )

    def _error_of(self, setting: dict[str, Any], label: str) -> Exception | None:
        try:
            if experiment := _built(self._setup, setting, label):
                self._binder.check(experiment, label)
        except Exception as error:
            return error
        return None
