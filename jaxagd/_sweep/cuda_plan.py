"""How the fused engine's work on a group is cut into chunks and launches, for GPUs."""

import math

import jax
import numpy as np
from jax.sharding import Mesh

from jaxagd._fused.cuda import target
from jaxagd._fused.cuda.compile import Design
from jaxagd._fused.loops import While, statements_in
from jaxagd._fused.workload import Workload
from jaxagd._sweep import cuda_loop, fused, plan, processes
from jaxagd._sweep.bound import Bound
from jaxagd._sweep.cuda_loop import CudaLoop
from jaxagd._sweep.xla_loop import RUN_AXIS

_CYCLES_A_SECOND = 1.5e9
# Seconds. The first rests on an estimate, which may be several times too low. Later ones are timed.
_FIRST_LAUNCH, _LATER_LAUNCHES = 0.05, 0.1
_COPIED_BYTES = 2**26  # of the records of one launch, which go to the host even if few are due
_MOST_INSTANCES = 2**30  # Teams have numbers of 32 bits.


def loop_and_plan(bound: Bound, demand: plan.Demand) -> tuple[CudaLoop, plan.Plan]:
    """Nothing is compiled yet."""
    gpu = target.of(jax.local_devices()[0])
    # Hosts may differ in their GPUs, but must cut the same chunks.
    multiprocessors, memory = processes.from_leader((gpu.multiprocessors, plan.budget().memory))
    record, row_bytes = demand.recorded_steps(), fused.row_bytes(bound.observer)
    turns = fused.expected_turns(demand, bound.kernel.stop is not None)

    def workload_of(most: float) -> tuple[Workload, int, int]:
        """For chunks of at most so many instances on each device, with their runs and devices."""
        experiments, runs, _ = plan.chunk_shape(demand, most, jax.process_count())
        devices = min(jax.local_device_count(), runs)
        counts = math.ceil(runs / devices), experiments
        return Workload(counts, multiprocessors, turns), runs, devices

    most = min(demand.largest, _MOST_INSTANCES)
    workload = workload_of(most)[0]
    instances = math.prod(workload.counts)
    slots = fused.slots_for(min(len(record), _COPIED_BYTES / instances / row_bytes), bound.observer)
    programs = fused.Programs(bound, demand, slots)
    design = cuda_loop.design(programs.advance, programs.all_axes, workload)
    # A launch holds the state twice, and the host holds all the records.
    per_run_bytes = (
        2 * programs.state_bytes + demand.varying_bytes + row_bytes * (slots + len(record))
    )
    per_run_bytes += demand.per_run_bytes // workload.counts[1] + design.scratch_bytes // instances
    step_seconds = design.schedule.cycles / math.prod(turns) / _CYCLES_A_SECOND
    # If even a single step is too long for a launch, fewer waves of teams make it shorter.
    share = max(_LATER_LAUNCHES / step_seconds, 1 / design.schedule.waves)
    most = min(most, memory / per_run_bytes, instances * share)

    workload, runs, devices = workload_of(most)
    design = cuda_loop.design(programs.advance, programs.all_axes, workload)
    mesh = Mesh(np.array(jax.local_devices()[:devices]), (RUN_AXIS,))
    loop = CudaLoop(programs, workload, cuda_loop.Gpus(mesh, gpu.capability))
    return loop, plan.Plan(
        experiments=workload.counts[1],
        runs=runs,
        devices=devices,
        steps=_steps_of_first_launch(design, turns, record),
        slots=slots,
        blocks=None,
        call_seconds=_LATER_LAUNCHES,
    )


def _steps_of_first_launch(design: Design, turns: tuple[int, ...], record: np.ndarray) -> int:
    loops = (each for each in statements_in(design.procedure.body) if isinstance(each, While))
    if sum(loop.turns is None for loop in loops) > len(turns):
        return 1  # A step has a loop of unknown length, so only a clock can tell what it takes.
    records, steps_between = turns[0], math.prod(turns[1:])
    fitting = records * _FIRST_LAUNCH * _CYCLES_A_SECOND / design.schedule.cycles
    # Records may be denser at the start than on average.
    last = record[min(int(fitting), len(record) - 1)]
    return max(int(min(fitting * steps_between, last)), 1)
