"""One run, recorded."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxagd._core import checks, devices
from jaxagd._core.cost import with_nan, without_nan
from jaxagd._core.node import Node
from jaxagd._core.tree import PyTree, Scalar
from jaxagd._run import divergence, scan
from jaxagd._run.bind import AnyMethod, bind
from jaxagd._run.footprint import reading_of
from jaxagd._run.kernel import Kernel
from jaxagd._run.keys import words_of_run
from jaxagd._run.record import Observer, Record, recorded_steps
from jaxagd._run.status import StatusField
from jaxagd.noise import Noise
from jaxagd.noise._random import as_key
from jaxagd.problems._problem import Problem


class Trajectory(Node):
    """What `simulate` returns. It is a pytree, so it can leave `jit` and `vmap`.

    Attributes:
        steps: The recorded steps, ascending.
        values: The objective at each. Infinite where it was not finite.
        metrics: Each metric at each.
        x: The answer after the last step.
        restart_steps: The step after which each of the two restarts came, or −1.
        status: `Status.MAX_STEPS` or `Status.DIVERGED`.
        gradient_calls: The gradients used by each recorded step.
        passes: The passes over the data by each, or NaN if they cannot be known.
    """

    steps: Array
    values: Array
    metrics: dict[str, Array]
    x: PyTree
    restart_steps: Array
    status: Any = StatusField()
    gradient_calls: Array | None = None
    passes: Array | None = None


def simulate(
    problem: Problem,
    method: AnyMethod,
    *,
    steps: int = 1000,
    noise: Noise | None = None,
    seed: Scalar = 0,
    run: Scalar = 0,
    record: str | Sequence[int] = "log",
    metrics: Mapping[str, Callable[[PyTree], Scalar]] | None = None,
) -> Trajectory:
    """One run of a sweep, as a scan of static length.

    It works under `jit`, `vmap` and `shard_map`. `grad` goes through the iterations, so a step
    size or a noise level can be learnt.

    Args:
        problem: What to minimise.
        method: A method, or an `algorithm`.
        steps: The steps to take. A Python integer.
        noise: From `jaxagd.noise`. None gives exact gradients.
        seed: An integer or a JAX key. It may be traced.
        run: Which run of a sweep with this seed to repeat. It may be traced.
        record: "log" (about 30 steps per factor of ten), "all", or a list of steps. The last step
            is always included.
        metrics: Labelled functions from the answer to a number, recorded beside the objective.

    >>> def final(run):
    ...     noise = ja.noise.gaussian(1e-3)
    ...     return simulate(ja.problems.cycle(), ja.agd_plus(2), noise=noise, run=run).values[-1]
    >>> jax.vmap(final)(jnp.arange(3)).round(2).tolist()
    [-0.49, -0.49, -0.49]
    """
    steps = checks.count("steps", steps)
    kernel = bind(problem, method, noise, steps, reversible=True)
    recorded = Record.of(recorded_steps(record, steps), divergence.is_noise_unknown(kernel))
    observer = Observer.of_metrics(metrics, problem)
    blocks = scan.plan_blocks(recorded.steps, *reading_of((kernel, observer)))
    arguments = (kernel, observer, words_of_run(seed, run), recorded)
    avoids_nan = jax.config.values["jax_debug_nans"]
    trajectory = _simulate(*devices.beside_data(arguments), blocks, avoids_nan)
    return with_nan(trajectory) if avoids_nan else trajectory


@functools.partial(jax.jit, static_argnames=("blocks", "avoids_nan"))
def _simulate(
    kernel: Kernel,
    observer: Observer,
    key_words: Array,
    record: Record,
    blocks: scan.Blocks,
    avoids_nan: bool,
) -> Trajectory:
    key = as_key(key_words)
    start = kernel.init(key)
    end = scan.run_blocks(kernel, observer, start, key, jnp.int32(0), record.steps, blocks)
    values, status = record.judged(end.readings.value, divergence.limits(kernel, start, key))
    recorded = (
        record.steps,
        values,
        end.readings.observed,
        *end.cost.after(record.steps, values.dtype)[:2],
    )
    steps, values, measured, *cost = jax.tree.map(lambda a: a[record.asked], recorded)
    if avoids_nan:
        cost = list(map(without_nan, cost))
    restarts = kernel.restart_steps(end.state)
    return Trajectory(steps, values, measured, end.answer, restarts, status, *cost)
