"""Every use of the parts of JAX that are private or may change. `tests/test_internals.py` has each.

Each function imports what it needs, so that a change in JAX breaks only what calls it.
"""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax

# Operations that run their one inner program once. The second kind also holds a Python rule.
PLAIN_CALLS = frozenset(["jit", "remat2", "closed_call", "eval_jaxpr"])
CALLS_WITH_RULES = frozenset(["custom_jvp_call", "custom_vjp_call", "custom_vmap_call"])
RULE_PARAMS = frozenset(["jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule"])
SOLVERS = frozenset(["custom_linear_solve", "call_hi_primitive"])
RANDOM_DRAWS = frozenset(["random_bits", "random_split", "random_gamma"])
DEVICE_MOVES = frozenset(["pvary", "reshard", "mesh_cast", "sharding_constraint"])


def current_trace() -> Any:
    """Equal only within the same transformation, or outside them all."""
    from jax.extend.core import get_opaque_trace_state

    return get_opaque_trace_state()


def outside_transformations() -> AbstractContextManager:
    return jax.core.eval_context()


def is_outside_transformations() -> bool:
    here = current_trace()
    with outside_transformations():
        return current_trace() == here


def vmap_level(tracer: Any) -> Hashable:
    """Equal for the tracers of one call of `vmap`."""
    return id(tracer._trace.tag)


def unmapped(leaf: Any) -> tuple[Any, dict[Hashable, int]]:
    """What the tracers of `vmap` hold inside, and its dimension for each `vmap_level`."""
    dims: dict[Hashable, int] = {}
    while isinstance(leaf, jax.core.Tracer) and hasattr(leaf, "batch_dim"):
        if (new := leaf.batch_dim) is not None:
            dims = {level: dim + (dim >= new) for level, dim in dims.items()}
            dims[vmap_level(leaf)] = new
        leaf = leaf.val
    return leaf, dims


def at_level_of(tracer: Any) -> AbstractContextManager:
    """A context that leaves the transformations which began after the tracer's own."""
    from jax.extend.core import set_current_trace

    return set_current_trace(tracer._trace)


def with_methods(tracer: Any, mixin: type) -> Any:
    """The same tracer of `vmap`, whose methods the mixin overrides."""
    base: type = type(tracer)
    return _subclass(mixin, base)(tracer._trace, tracer.val, tracer.batch_dim)


@functools.cache
def _subclass(mixin: type, base: type) -> type:
    return type(base.__name__, (mixin, base), {"__slots__": ()})


def trace_settings() -> Hashable:
    """All the settings that a trace depends on."""
    from jax._src.config import trace_context

    return trace_context()


def open_jaxpr(jaxpr: Any) -> Any:
    """Without its constants. From JAX 0.11, the two are one class."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def is_literal(atom: Any) -> bool:
    return hasattr(atom, "val")


def bind(eqn: Any, arguments: Sequence) -> list:
    """The equation's results for these arguments."""
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*arguments, **eqn.primitive.get_bind_params(eqn.params))
    return results if eqn.primitive.multiple_results else [results]


def scan_inputs(eqn: Any) -> tuple[int, int]:
    """How many of them are constant, and how many are carried."""
    if "num_consts" in eqn.params:
        return eqn.params["num_consts"], eqn.params["num_carry"]
    constants, carried, _ = eqn.params["ft_in"].unpack()
    return len(constants), len(carried)


def used_inputs(jaxpr: Any) -> list[bool]:
    from jax.interpreters.partial_eval import dce_jaxpr

    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][-len(jaxpr.invars) :]


def new_primitive(
    name: str,
    function: Callable,
    result_types: Callable,
    batching_rule: Callable,
    jvp_rule: Callable | None = None,
    transpose_rule: Callable | None = None,
) -> Any:
    """An operation with several results. `batching_rule` sees only calls that are batched."""
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    def batched(_: Any, arguments: Sequence, axes: Sequence, **params: Any) -> tuple:
        if any(axis is not None for axis in axes):
            return batching_rule(arguments, axes, **params)
        results = primitive.bind(*arguments, **params)
        return results, [None] * len(results)

    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(function)
    primitive.def_abstract_eval(result_types)
    mlir.register_lowering(primitive, mlir.lower_fun(function))
    batching.fancy_primitive_batchers[primitive] = batched
    if jvp_rule is not None and transpose_rule is not None:
        ad.primitive_jvps[primitive] = jvp_rule
        ad.primitive_transposes[primitive] = transpose_rule
    return primitive


def is_symbolic_zero(tangent: Any) -> bool:
    from jax.interpreters.ad import Zero

    return isinstance(tangent, Zero)


def is_being_transposed(operand: Any) -> bool:
    from jax.interpreters.ad import is_undefined_primal

    return is_undefined_primal(operand)


def broadcast_type(left: Any, right: Any) -> Any:
    """Of two integer arrays, with the devices over which they vary."""
    return jax.lax.xor_p.abstract_eval(left, right)[0]


def stablehlo_of(traced: Any, platform: str, custom_calls: Mapping[Any, str]) -> Any:
    """Its MLIR module, in which each of these elementwise primitives stays one custom call.

    The operands of such a call are not broadcast.
    """
    from jax.extend.mlir import ir
    from jax.extend.mlir.dialects import stablehlo
    from jax.interpreters import mlir

    def rule(target: str, context: Any, *args: Any) -> Any:
        shape = context.avals_out[0].shape
        kinds = [ir.RankedTensorType.get(shape, args[0].type.element_type)] * len(context.avals_out)
        return stablehlo.CustomCallOp(kinds, args, target).results

    rules: Any = tuple((p, functools.partial(rule, target)) for p, target in custom_calls.items())
    options = mlir.LoweringParameters(override_lowering_rules=rules, hoist_constants_as_args=False)
    return traced.lower(lowering_platforms=(platform,), _private_parameters=options).compiler_ir()
