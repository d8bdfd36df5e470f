"""What an engine offers to take a chunk through its steps. Arrays are [run, experiment, ...]."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxagd._core import tree
from jaxagd._core.node import Node, static
from jaxagd._core.tree import PyTree
from jaxagd._fused.interrupt import Interrupt
from jaxagd._run import divergence
from jaxagd._run.kernel import Kernel, RunState
from jaxagd._run.record import Observer


class Runs(NamedTuple):
    """What each run of a chunk has of its own."""

    key_words: Any
    leaves: dict[int, Any]  # by their indices in (kernel, observer)
    of_pairs: dict[int, Any]  # the same, for those that are [run, experiment, ...]


class Batch(Node):
    """Kernels of one signature: the first, and the leaves in which they differ."""

    kernel: Kernel
    observer: Observer
    stacked: dict[int, Any]  # by their indices in (kernel, observer)
    size: int = static()

    def parts(self, per_run_leaves: dict[int, Any]) -> tuple[Kernel, Observer]:
        return tree.with_leaves((self.kernel, self.observer), per_run_leaves)


class Progress(NamedTuple):
    """What a chunk carries from one compiled call to the next."""

    state: RunState
    limits: divergence.Limits
    restart_steps: Array


class Call(NamedTuple):
    done: Any  # steps already taken
    last: Any
    record: Any  # the steps to record, ascending, padded with steps past `last`


class Loop(Protocol):
    """The compiled programs of a group. They serve all its chunks, on any thread."""

    rows: PyTree  # the shapes of one run's reading and cost, at one record

    def inputs(self, batch: Batch, runs: Runs) -> Any:
        """A chunk's arrays, in the form that the other methods take them in."""

    def begin(self, inputs: Any, stop: Interrupt) -> Progress | None:
        """None if the first call starts the runs itself."""

    def advance(
        self, inputs: Any, progress: Progress | None, call: Call, stop: Interrupt
    ) -> tuple[Progress, PyTree]:
        """The progress after the call, and its rows, [run, experiment, record, ...]."""

    def limits(self, inputs: Any, progress: Progress, stop: Interrupt) -> divergence.Limits:
        """They take gradients, so they are asked for only if some run ends above its start.

        It may trace the user's functions, so it is called on the user's thread.
        """


class FusedLoop(Loop, Protocol):
    """It is weighed against XLA before anything is compiled."""

    def drawback(self) -> str | None:
        """Why XLA is expected to be faster, if it is."""

    def compile(self) -> None:
        """It raises `Unsupported` if it cannot."""
