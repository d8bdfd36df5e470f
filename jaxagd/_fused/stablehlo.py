"""From a JAX function, through StableHLO, to the compiler's own graph."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.mlir import ir, passmanager
from jax.extend.mlir.dialects import stablehlo
from jax.extend.random import threefry2x32_p

from jaxagd._core.threefry import threefry_primitive
from jaxagd._core.tracing import jax_internals
from jaxagd._fused.graph import THREEFRY, Block, Op, Unsupported, Value

_DTYPES = {
    "i1": np.dtype(bool),
    "f32": np.dtype(np.float32),
    "f64": np.dtype(np.float64),
    **{f"i{bits}": np.dtype(f"int{bits}") for bits in (8, 16, 32, 64)},
    **{f"ui{bits}": np.dtype(f"uint{bits}") for bits in (8, 16, 32, 64)},
}
_TYPE_NAMES = {"f16": "float16", "bf16": "bfloat16"}
_WITHOUT_EFFECT = ("optimization_barrier", "sharding_constraint")
# The custom calls that have an operation here.
_CUSTOM_CALLS = {THREEFRY: THREEFRY, "cpu_lgamma_ffi": "lgamma", "Sharding": "sharding_constraint"}
# This library pass writes erf, lgamma, top_k and the like with the operations of StableHLO itself.
_EXPAND_CHLO = "builtin.module(func.func(chlo-legalize-to-stablehlo))"
_DIMENSION_NUMBERS = {
    "dot_general": stablehlo.DotDimensionNumbers,
    "gather": stablehlo.GatherDimensionNumbers,
    "scatter": stablehlo.ScatterDimensionNumbers,
    "convolution": stablehlo.ConvDimensionNumbers,
}
_register_passes = functools.cache(stablehlo.register_stablehlo_passes)


def read(traced: jax.stages.Traced) -> Block:
    """The main function. A call holds the block of its callee, which all its calls share."""
    _register_passes()
    # Written out, Threefry would be most of a program. JAX would also make a slow loop of it.
    hashes = dict.fromkeys([threefry2x32_p, threefry_primitive()], THREEFRY)
    module = jax_internals.stablehlo_of(traced, "cpu", hashes)
    with module.context:
        passmanager.PassManager.parse(_EXPAND_CHLO).run(module.operation)
        return _Reader(module).function("main")


class _Reader:
    def __init__(self, module: ir.Module) -> None:
        operations = (each.operation for each in module.body.operations)
        self._sources = {
            ir.StringAttr(function.attributes["sym_name"]).value: function
            for function in operations
            if function.name == "func.func"
        }
        self._functions: dict[str, Block] = {}
        self._values: dict[ir.Value, Value] = {}
        self._type_of: Callable[[ir.Type], tuple] = functools.cache(_shape_and_dtype)

    def function(self, name: str) -> Block:
        if name not in self._functions:
            self._functions[name] = self._block(self._sources[name].regions[0].blocks[0])
        return self._functions[name]

    def _block(self, source: ir.Block) -> Block:
        block = Block(self._defined(source.arguments, None), [], [])
        for each in source.operations:
            operation = each.operation
            name = operation.name.partition(".")[2]
            if name == "custom_call":
                name = _custom_call_target(operation)
            args = [self._values[operand] for operand in operation.operands]
            if name == "return":
                block.results = args
            elif name in _WITHOUT_EFFECT:
                self._values.update(zip(operation.results, args, strict=True))
            else:
                op = Op(name, args, self._attributes(name, operation))
                op.regions = [self._block(region.blocks[0]) for region in operation.regions]
                op.results = self._defined(operation.results, op)
                block.ops.append(op)
        return block

    def _defined(self, sources: Sequence[ir.Value], op: Op | None) -> list[Value]:
        values = []
        for source in sources:
            self._values[source] = value = Value(*self._type_of(source.type), op=op)  # type: ignore[misc]
            values.append(value)
        return values

    def _attributes(self, name: str, operation: ir.Operation) -> dict[str, Any]:
        attributes = operation.attributes
        if name in ("call", "composite"):
            callee = attributes["callee" if name == "call" else "decomposition"]
            return {"callee": self.function(ir.FlatSymbolRefAttr(callee).value)}
        if name == "constant":
            dtype = self._type_of(operation.results[0].type)[1]
            return {"value": _constant(attributes["value"], dtype)}
        found: dict[str, Any] = {}
        for key in attributes:
            if key.endswith("dimension_numbers"):
                found |= _dimension_numbers(_DIMENSION_NUMBERS[name](attributes[key]))
            elif (value := _plain(key, attributes[key])) is not None:
                found[key] = value
        return found


def _shape_and_dtype(kind: ir.Type) -> tuple[tuple[int, ...], np.dtype]:
    if not isinstance(kind, ir.RankedTensorType):
        raise Unsupported("a callback or another side effect")
    element = str(kind.element_type)
    if element not in _DTYPES:
        raise Unsupported(f"the dtype {_TYPE_NAMES.get(element, element)}")
    return tuple(kind.shape), _DTYPES[element]


def _custom_call_target(operation: ir.Operation) -> str:
    target = ir.StringAttr(operation.attributes["call_target_name"]).value
    if "callback" in target:
        raise Unsupported("a callback to Python, such as jax.debug.print")
    if target not in _CUSTOM_CALLS:
        raise Unsupported(f"the operation {target}")
    return _CUSTOM_CALLS[target]


def _constant(attribute: ir.Attribute, dtype: np.dtype) -> np.ndarray:
    """It has no dimensions if all its entries are the same."""
    if not isinstance(attribute, ir.DenseElementsAttr):
        raise Unsupported("a constant that is stored outside the program")
    array = np.asarray(attribute)
    if attribute.is_splat and array.size:
        array = array[(0,) * array.ndim]
    return np.array(array, dtype)


def _dimension_numbers(numbers: Any) -> dict[str, Any]:
    names = (name for name in vars(type(numbers)) if "_dim" in name or name.endswith("_map"))
    values = {name: getattr(numbers, name) for name in names}
    return {name: tuple(v) if isinstance(v, list) else v for name, v in values.items()}


def _plain(key: str, attribute: ir.Attribute) -> Any:
    """None for an attribute that changes no result on a CPU, such as a precision or a sharding."""
    if isinstance(attribute, ir.DenseI64ArrayAttr | ir.DenseBoolArrayAttr):
        return tuple(attribute)
    if isinstance(attribute, ir.BoolAttr | ir.IntegerAttr):
        return attribute.value
    if key == "padding":
        return tuple(map(tuple, np.asarray(attribute).tolist()))
    if key == "comparison_direction":
        return stablehlo.ComparisonDirectionAttr(attribute).value
    if key == "compare_type":
        return stablehlo.ComparisonTypeAttr(attribute).value
    if key == "algorithm":
        raise Unsupported("a matrix product with an algorithm of its own")
    return None
