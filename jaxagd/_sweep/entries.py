"""The entries of a sweep's `methods`, with their grids spread out and their noise models made."""

import collections
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxagd._core import checks
from jaxagd._core.tracing.lifting import snapshots_in
from jaxagd._results.labels import as_plain_number, is_number
from jaxagd._run.bind import AnyMethod, check_method, holds_users_functions
from jaxagd._sweep.experiment import Experiment
from jaxagd._sweep.grid import Grid
from jaxagd.noise import Noise
from jaxagd.problems._problem import Problem, has_gradient

FromLevel: TypeAlias = Callable[[Any], Noise | None]
Entry: TypeAlias = AnyMethod | Grid | tuple[AnyMethod | Grid, Noise | FromLevel | None]
DEFAULT_LEVELS = (0, 1e-5, 1e-3, 1e-1)


class Entries(NamedTuple):
    labels: list[str]
    methods: list[AnyMethod]
    grids: dict[str, dict]  # for each grid, the setting of each of its labels
    levels: tuple[float, ...]
    # A row has a model for each level, or one for them all. Row 0 is the sweep's own `noise`.
    noises: list[list[Noise | None]]
    rows: list[int]  # for each method
    is_fixed: bool  # whether the sweep's own `noise` ignores the level
    builders: list[Callable | None]  # for each member of a grid, the call that made it
    sources: list[Any]  # of each row of `noises`
    given_levels: Any

    @classmethod
    def of(cls, given: Any, levels: Any, noise: Any, problem: Problem, steps: int) -> "Entries":
        if not isinstance(given, Mapping) or not all(isinstance(label, str) for label in given):
            raise TypeError('methods must map text labels to methods, as in {"GD": jaxagd.gd()}.')
        if not given:
            raise ValueError('methods is empty. Give at least one, as in {"GD": jaxagd.gd()}.')
        if not (callable(noise) or _is_fixed(noise)):
            raise TypeError(
                "noise must be a noise model, or a function from a level to one, such as "
                f"jaxagd.noise.gaussian. The levels go in noise_levels. Got {noise!r}."
            )
        labels: list[str] = []
        methods: list[AnyMethod] = []
        builders: list[Callable | None] = []
        grids, sources, rows = {}, [noise], []
        for name, entry in given.items():
            family, source = _pair(name, entry, noise)
            members = family.members if isinstance(family, Grid) else [family]
            for method in members:
                check_method(f"methods[{name!r}]", method, problem, steps)
            names = [name]
            if isinstance(family, Grid):
                names = family.labels(name)
                builders += [functools.partial(family.factory, **s) for s in family.settings]
                grids[name] = dict(
                    zip(names, map(_as_json, family.settings, family.texts()), strict=True)
                )
            else:
                builders.append(None)
            if not any(source is known for known in sources):
                sources.append(source)
            labels += names
            methods += members
            rows += [next(i for i, known in enumerate(sources) if known is source)] * len(members)
        for label, count in collections.Counter(labels).items():
            if count > 1:
                raise ValueError(f"Two methods are labelled {label!r}. Remove the repeated one.")
        if not (levels_given := levels is not None):
            levels = (0,) if all(_is_fixed(sources[row]) for row in rows) else DEFAULT_LEVELS
        if np.ndim(levels) != 1 or len(levels) == 0:
            raise ValueError(f"noise_levels must be a list of at least one number, got {levels!r}.")
        checked = tuple(checks.non_negative("Each of noise_levels", level) for level in levels)
        if 0 not in rows and not has_gradient(problem):
            sources[0] = None
        if levels_given and len(checked) > 1 and all(row == 0 for row in rows) and _is_fixed(noise):
            raise ValueError(
                "noise is a fixed model, so noise_levels would change nothing. Leave them out, or "
                "give a function from a level to a model, such as jaxagd.noise.gaussian "
                "(not called)."
            )
        noises = [[s] if _is_fixed(s) else list(map(s, levels)) for s in sources]
        is_fixed = _is_fixed(noise)
        return cls(
            labels, methods, grids, checked, noises, rows, is_fixed, builders, sources, levels
        )

    def experiment_labels(self) -> list[str]:
        return [f"{label!r} at level {level!r}" for label in self.labels for level in self.levels]

    def experiments(self, problem: Any, steps: int) -> Iterator[Experiment]:
        """For each method and level, in that order.

        A grid's factory, or a function from a level to a model, may set what its result reads when
        it is traced. So if the result holds a user's function, the call is repeated just before.
        """
        for method, build, row in zip(self.methods, self.builders, self.rows, strict=True):
            source, noises = self.sources[row], itertools.cycle(self.noises[row])
            for level, noise in zip(self.given_levels, noises, strict=False):
                if build and holds_users_functions(method):
                    build()
                if snapshots_in(noise) and not _is_fixed(source):
                    source(level)
                yield Experiment(problem, method, noise, steps)


def _is_fixed(source: Any) -> bool:
    return source is None or isinstance(source, Noise)


def _pair(name: str, entry: Any, usual: FromLevel) -> tuple[Any, Any]:
    if not isinstance(entry, tuple | list) or hasattr(entry, "update"):  # An optimizer is a tuple.
        return entry, usual
    if len(entry) != 2 or not (_is_fixed(entry[1]) or callable(entry[1])):
        raise TypeError(
            f"methods[{name!r}] must be a method, a grid, or a pair of one of those and its noise: "
            "a model, a function from a level to a model, or None for exact gradients."
        )
    if not _is_fixed(entry[1]):
        checks.signature(f"The noise of methods[{name!r}]", entry[1], "level")
    return entry[0], entry[1]


def _as_json(setting: dict[str, Any], texts: list[str]) -> dict[str, Any]:
    return {
        name: as_plain_number(v) if is_number(v) or isinstance(v, bool) else text
        for (name, v), text in zip(setting.items(), texts, strict=True)
    }
