"""The bytes that a run touches, from which chunks are sized and the compiler's effort is chosen."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxagd._core import tree
from jaxagd._core.devices import cached_by_signature
from jaxagd._core.tracing.traffic import traffic
from jaxagd._run.algorithm import noise_state_shapes, sample_shapes
from jaxagd._run.kernel import Kernel
from jaxagd._run.keys import Source
from jaxagd._run.oracle import Inputs, Oracle
from jaxagd._run.record import Observer
from jaxagd.noise._random import key_type

# Of a method, its step size and a projection: the arrays like x that they hold, and their passes.
_COPIES_OF_X, _PASSES_OVER_X = 6, 50


class Footprint(NamedTuple):
    """Bytes, estimated from the traced program."""

    step: int  # held by one step of one run
    sample: int  # the randomness of one step
    data: int  # read by every step, whatever the number of runs
    moved: float  # in all, by one step of a single run
    repeated: int  # by that step, in the later turns of its own loops


def footprint(kernel: Kernel) -> Footprint:
    if kernel.algorithm.is_users_own:
        return _of_step(kernel)
    one, draws = _of_gradient(Source(kernel.problem, kernel.noise, 1)), kernel.algorithm.draws
    size = tree.bytes_of(kernel.problem.x0)
    step = _COPIES_OF_X * size + draws * one.step
    moved = draws * (_PASSES_OVER_X * size + one.moved)
    return Footprint(step, draws * one.sample, one.data, moved, draws * one.repeated)


@cached_by_signature
def _of_step(kernel: Kernel) -> Footprint:
    state, samples = jax.eval_shape(Kernel.init, kernel, key_type()), sample_shapes(kernel.source)

    def step(own: tuple, kernel: Kernel) -> Any:
        return kernel.step(own[0], np.int32(1), *own[1:])  # type: ignore[arg-type]

    found = traffic(step, (state, samples, key_type()), kernel)
    return Footprint(found.per_run + 2 * tree.bytes_of(state), tree.bytes_of(samples), *found[1:])


@cached_by_signature
def _of_gradient(source: Source) -> Footprint:
    """Tracing a method's whole step would cost more than it tells."""

    def gradient(own: tuple, source: Source) -> Any:
        inputs = Inputs(source.problem, source.noise, None, None, np.int32(1), *own[1:])
        return Oracle(inputs).gradient(own[0])

    samples, memory = sample_shapes(source), noise_state_shapes((source.problem, source.noise))
    found = traffic(gradient, (source.problem.x0, samples, memory), source)
    return Footprint(found.per_run + tree.bytes_of(memory), tree.bytes_of(samples), *found[1:])


@cached_by_signature
def reading_of(parts: tuple[Kernel, Observer]) -> tuple[int, int]:
    """The bytes of what a reading needs of a run, and of what it computes."""
    kernel, observer = parts
    view = (kernel.problem.x0, kernel.state_shapes() if observer.of_state else None)
    found = traffic(lambda view, parts: parts[1].read(parts[0], view), view, parts)
    return tree.bytes_of(view), found.per_run
