"""What all the experiments of a study or a sweep share."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxagd._core import checks, devices
from jaxagd._core.tracing import vectorized
from jaxagd._run.keys import seed_words
from jaxagd._sweep.choice import ENGINES, Chooser


class Options(NamedTuple):
    runs: int
    key_words: np.ndarray
    chunk_size: int | None
    chooser: Chooser

    @classmethod
    def checked(cls, runs: Any, seed: Any, chunk_size: Any, engine: Any) -> "Options":
        refuse_if_traced(seed)
        return cls(
            checks.count("runs", runs),
            devices.on_host(seed_words(seed)),
            None if chunk_size is None else checks.count("chunk_size", chunk_size),
            Chooser(checks.choice("engine", engine, ENGINES)),
        )


@contextlib.contextmanager
def apart_from_the_caller() -> Iterator[None]:
    """The runs are spread over the devices here, and any vectorized axes are this call's own."""
    with devices.outside_any_mesh(), vectorized.within_scope(None):
        yield


def refuse_if_traced(value: Any) -> None:
    if not vectorized.is_known(value):
        raise TypeError(
            "A sweep or a study cannot run under jit, vmap or grad. Use simulate there."
        )
