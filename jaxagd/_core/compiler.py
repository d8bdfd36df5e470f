"""How hard XLA works on a program for the CPU. It follows the job's size, never a clock."""

import math
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

from jaxagd._core.devices import is_outside_transformations

# For a program that runs for less time than it would take to optimise.
QUICK: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):  # Later versions have only the emitters that compile slowly.
    QUICK["xla_cpu_use_fusion_emitters"] = False
HOT_LOOP: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,  # A CPU without such vectors ignores this.
    "xla_cpu_copy_insertion_use_region_analysis": True,  # Saves copying the state at each step.
}
# Where each core has a chunk of its own, splitting an operation between cores only costs.
ONE_CORE: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}


def takes_options() -> bool:
    """Only a program for the CPU does, and only outside any other transformation."""
    return jax.default_backend() == "cpu" and is_outside_transformations()


def entries_touched(jaxpr: Any) -> float:
    """The largest array of each operation, added up. Infinite with a loop of unknown length."""
    total = 0.0
    for eqn in jaxpr.eqns:
        if eqn.primitive.name == "while":
            return math.inf
        inner = sum(map(entries_touched, jaxprs_in_params(eqn.params)))
        sizes = (math.prod(getattr(v.aval, "shape", ())) for v in (*eqn.invars, *eqn.outvars))
        total += inner * eqn.params.get("length", 1) or max(sizes, default=0)
    return total
