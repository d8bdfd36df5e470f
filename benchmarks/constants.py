"""What changes if one tuned constant is lowered, raised, or set so that it has no effect.

Name some of the studies in `constant_studies.py` to run only those.
"""

import contextlib
import importlib
import sys
from unittest import mock

import jax
import numpy as np
from common import markdown, publish, race
from constant_studies import STUDIES, Study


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


def _counted(case, variants: list[dict]) -> list[np.ndarray]:
    def run(values):
        jax.clear_caches()
        with _patched(values):
            return np.ravel(case())

    return list(map(run, variants))


def _timed(case, variants: list[dict]) -> list[np.ndarray]:
    def prepared(values):
        jax.clear_caches()
        with _patched(values):
            work = _patched(values)(case())
        work()
        return work

    return list(map(np.ravel, race(dict(enumerate(map(prepared, variants))), repeats=5).values()))


def _shown(value: float) -> str:
    if isinstance(value, int) and value > 1024 and value.bit_count() == 1:
        return f"2^{value.bit_length() - 1}"
    return "∞" if value >= 1e30 else f"{value:g}"


def _table(study: Study) -> str:
    usual = {name: getattr(*_place(name)) for name in study.constants}
    changes = [(n, v) for n, values in study.constants.items() for v in values if v is not None]
    variants = [usual, *(usual | {name: value} for name, value in changes)]
    measure = {"traced": _traced, "counted": _counted, "timed": _timed}[study.kind]
    by_case = [measure(case, variants) for case in study.cases()]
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
        for name, values in study.constants.items()
    ]
    return markdown(["Constant", "Value", "Lower", "Higher", "No effect"], rows)


if __name__ == "__main__":
    for title in sys.argv[1:] or STUDIES:
        with jax.enable_x64(STUDIES[title].is_float64):
            publish("reference/constants.md", title, _table(STUDIES[title]))
