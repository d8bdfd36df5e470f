"""What changes if one tuned constant is lowered, raised, or set so that it has no effect.

Name some of the trials in `constant_cases.py` to run only those.
"""

import contextlib
import importlib
import itertools
from unittest import mock

import jax
import numpy as np

from benchmarks.auto.constant_cases import TRIALS, Trial
from benchmarks.common import ARGUMENTS, TINY, markdown, publish


def _place(name: str) -> tuple[object, str]:
    module, _, attribute = name.rpartition(".")
    return importlib.import_module(f"jaxagd.{module}"), attribute


@contextlib.contextmanager
def _patched(values: dict):
    with contextlib.ExitStack() as stack:
        for name, value in values.items():
            stack.enter_context(mock.patch.object(*_place(name), value))
        yield


def _traced(case, variants: list[dict]) -> list[np.ndarray]:
    """The constants are arguments of one program, so that it is compiled only once."""

    def run(values):
        with _patched(values):
            return case()

    jax.clear_caches()  # The library's traced functions hold the constants that they last saw.
    compiled = jax.jit(run).lower(variants[0]).compile()
    return [np.ravel(compiled(values)) for values in variants]


def _shown(value: float) -> str:
    return "∞" if value >= 1e30 else f"{value:g}"


def _table(trial: Trial) -> str:
    usual = {name: getattr(*_place(name)) for name in trial.constants}
    changes = [(n, v) for n, values in trial.constants.items() for v in values if v is not None]
    variants = [usual, *(usual | {name: value} for name, value in changes)]
    cases = itertools.islice(trial.cases(), 1 if TINY else None)
    by_case = [_traced(case, variants) for case in cases]
    base, *found = (np.concatenate(parts) for parts in zip(*by_case, strict=True))
    ratios = dict(zip(changes, np.nan_to_num(found / base, nan=np.inf, posinf=np.inf), strict=True))

    def cell(name: str, value: float | None) -> str:
        if value is None:
            return ""
        mean, worst = np.exp(np.log(ratios[name, value]).mean()), ratios[name, value].max()
        found = f"{mean:.3g} ({worst:.2g})" if worst < np.inf else "diverges"
        return f"{_shown(value)} → {found}"

    rows = [
        [f"`{name.rpartition('.')[2]}`", _shown(usual[name]), *(cell(name, v) for v in values)]
        for name, values in trial.constants.items()
    ]
    return markdown(["Constant", "Value", "Lower", "Higher", "No effect"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for title in ARGUMENTS or (["line-search"] if TINY else TRIALS):
        publish(title, _table(TRIALS[title]))
