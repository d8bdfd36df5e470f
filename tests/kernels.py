"""Running the fused compiler by itself, for other CPUs and with choices that it would not make."""

import ctypes
import mmap

import jax
import numpy as np

from jaxagd._fused.cpu import compile, costs, schedule
from jaxagd._fused.cpu.layout import Arrangement, aligned
from jaxagd._fused.cpu.target import Target, host
from jaxagd._fused.interrupt import Interrupt
from jaxagd._fused.loops import nests_in
from jaxagd._fused.program import Program

# Those that this machine can run. The oldest has four lanes, no gather and no mask, as Arm has.
TARGETS = {"host": host()}
if host().is_x86:
    TARGETS["SSE2"] = Target(host().triple, "x86-64", "")
if host().has("avx2"):
    TARGETS["AVX2"] = Target(host().triple, "haswell", "+avx,+avx2,+fma")


def run(kernel, args, counts):
    results = kernel(args, counts, Interrupt())
    return [np.broadcast_to(a, counts + a.shape[len(counts) :]) for a in results]


def compiled(function, *args, target=None):
    """`function(*args)`, as a grid of one instance."""
    program, workload = Program(function, *args), schedule.Workload((1,))
    kernel = compile.build(compile.design(program, [0] * len(args), workload, target or host()))
    results = run(kernel, [np.asarray(a)[None] for a in args], (1,))
    return jax.tree.unflatten(jax.tree.structure(program.output), [a[0] for a in results])


def random_design(rng, program, axes, counts, target):
    def pick(options):
        return options[rng.integers(len(options))]

    tile = tuple(int(rng.integers(1, count + 1)) for count in counts)
    procedure = program.procedure(axes, pick([tile, counts]))
    nests = [nest for nest in nests_in(procedure.body) if nest.targets]
    ranks = {var.axis.root(): rng.random() for nest in nests for var in nest.loops}
    arrangement, plans = Arrangement(tile, ranks, target.lanes), {}
    for nest in nests:
        vector = pick(costs.candidates(nest, arrangement))
        unrolled = pick(costs.unrollings(nest, arrangement, vector, pick([1, 2, 6, 8])))
        plans[nest] = schedule.NestPlan(schedule.loop_order(nest, arrangement), vector, unrolled, 0)
    chosen = schedule.Schedule(arrangement, plans, 0, 0)
    return compile.Design(program, axes, procedure, chosen, target)


def guarded_zeros(size):
    """Memory between two pages that end the process if they are touched. It ends at the second."""
    page = mmap.PAGESIZE
    inside = -(-aligned(size) // page) * page
    memory = np.frombuffer(mmap.mmap(-1, inside + 2 * page), np.uint8)
    for offset in (0, page + inside):
        address = ctypes.c_void_p(memory.ctypes.data + offset)
        assert ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(page), 0) == 0
    return memory[page + inside - aligned(size) :][:size]
