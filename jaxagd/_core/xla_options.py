"""Options for XLA's compiler. They are not a stable interface, so tests check each."""

from typing import Any

import jax

# For a program that runs for less time than it would take to optimise.
QUICK: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):  # Later versions have only the emitters that compile slowly.
    QUICK["xla_cpu_use_fusion_emitters"] = False
# It saves copying the state at each step. Vectors of 512 bits are not asked for, since the XLA of
# JAX 0.10 then computes arctan wrongly.
HOT_LOOP: dict[str, Any] = {"xla_cpu_copy_insertion_use_region_analysis": True}
# Where each core has a chunk of its own, splitting an operation between cores only costs.
ONE_CORE: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}
