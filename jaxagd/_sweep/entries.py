"""The entries of a sweep's `methods`, with their grids spread out and their noise models made."""

import collections
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxagd._core import checks
from jaxagd._methods.base import Method
from jaxagd._run import prepare
from jaxagd._sweep.grid import Grid, is_number
from jaxagd.noise import Noise
from jaxagd.problems._problem import Problem, has_gradient

FromLevel: TypeAlias = Callable[[Any], Noise | None]
Entry: TypeAlias = Method | Grid | tuple[Method | Grid, Noise | FromLevel | None]
DEFAULT_LEVELS = (0, 1e-5, 1e-3, 1e-1)


class Entries(NamedTuple):
    labels: list[str]
    methods: list[Method]
    grids: dict[str, dict]  # for each grid, the setting of each of its labels
    levels: tuple[float, ...]
    # A row has a model for each level, or one for them all. Row 0 is the sweep's own `noise`.
    noises: list[list[Noise | None]]
    rows: list[int]  # for each method

    @classmethod
    def of(cls, given: Any, levels: Any, noise: Any, problem: Problem, steps: int) -> "Entries":
        if not isinstance(given, Mapping) or not all(isinstance(label, str) for label in given):
            raise TypeError('methods must map text labels to methods, as in {"GD": jaxagd.gd()}.')
        if not given:
            raise ValueError('methods is empty. Give at least one, as in {"GD": jaxagd.gd()}.')
        if not callable(noise):
            raise TypeError(
                "noise must be a function from a level to a noise model, such as "
                "jaxagd.noise.gaussian (not called). The levels go in noise_levels, and a fixed "
                "model goes in an entry, as in (method, jaxagd.noise.gaussian(0.1))."
            )
        labels: list[str] = []
        methods: list[Method] = []
        grids, sources, rows = {}, [noise], []
        for name, entry in given.items():
            family, source = _pair(name, entry, noise)
            members = family.members if isinstance(family, Grid) else [family]
            for method in members:
                prepare.check_method(f"methods[{name!r}]", method, problem, steps)
            names = [name]
            if isinstance(family, Grid):
                names = family.labels(name)
                grids[name] = dict(zip(names, map(_as_json, family.settings), strict=True))
            if not any(source is known for known in sources):
                sources.append(source)
            labels += names
            methods += members
            rows += [next(i for i, known in enumerate(sources) if known is source)] * len(members)
        for label, count in collections.Counter(labels).items():
            if count > 1:
                raise ValueError(f"Two methods are labelled {label!r}. Remove the repeated one.")
        if levels is None:
            levels = (0,) if all(_is_fixed(sources[row]) for row in rows) else DEFAULT_LEVELS
        if np.ndim(levels) != 1 or len(levels) == 0:
            raise ValueError(f"noise_levels must be a list of at least one number, got {levels!r}.")
        checked = tuple(checks.non_negative("Each of noise_levels", level) for level in levels)
        if 0 not in rows and not has_gradient(problem):
            sources[0] = None
        noises = [[s] if _is_fixed(s) else list(map(s, levels)) for s in sources]
        return cls(labels, methods, grids, checked, noises, rows)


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


def _as_json(setting: dict[str, Any]) -> dict[str, Any]:
    return {
        name: v if is_number(v) or isinstance(v, bool) else getattr(v, "__name__", str(v))
        for name, v in setting.items()
    }
