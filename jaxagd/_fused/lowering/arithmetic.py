"""Elementwise operations, reductions, products and running totals."""

from collections.abc import Sequence

import numpy as np

from jaxagd._fused.elementwise import OPERATIONS
from jaxagd._fused.graph import Op, Unsupported, Value
from jaxagd._fused.loops import Apply, Constant, Expr, Index, Nest, Store, linear
from jaxagd._fused.lowering.context import Context, Rule, Stored, Tensor, space, uniform
from jaxagd._fused.lowering.shapes import padded


def _elementwise(context: Context, op: Op) -> list[Stored]:
    if op.name == "bitcast_convert" and op.args[0].shape != op.results[0].shape:
        raise Unsupported("a bitcast between dtypes of different sizes")
    index = space(op.results[0].shape)
    args = [_broadcast_element(context, value, index) for value in op.args]
    return [
        context.define(index, Apply(op.name, args, result.dtype, op.attributes, number))
        for number, result in enumerate(op.results)
    ]


def _broadcast_element(context: Context, value: Value, index: Sequence[Index]) -> Expr:
    """The bounds of `clamp`, the flag of `select` and the keys of Threefry may be smaller."""
    pairs = zip(value.shape, index, strict=False)
    return context.tensors[value]([0 if extent == 1 else each for extent, each in pairs])


def _converted(expr: Expr, dtype: np.dtype) -> Expr:
    return expr if expr.dtype == dtype else Apply("convert", [expr], dtype)


def _starts(context: Context, op: Op) -> list[Expr]:
    return [start(()) for start in context.args(op)[len(op.results) :]]


def _reduce(context: Context, op: Op) -> Sequence[Tensor]:
    dims, starts = op.attributes["dimensions"], _starts(context, op)
    if not op.args[0].size:
        return list(map(uniform, starts))
    full = space(op.args[0].shape)
    terms = [source(full) for source in context.args(op)[: len(starts)]]
    index = [each for dim, each in enumerate(full) if dim not in dims]
    return context.reduce(index, [full[dim] for dim in sorted(dims)], starts, terms, op.regions[0])


def _sum_of_products(
    context: Context, index: Sequence[Index], over: Sequence[Index], factors: list[Expr], op: Op
) -> Sequence[Tensor]:
    dtype = op.results[0].dtype
    product = Apply("multiply", [_converted(factor, dtype) for factor in factors], dtype)
    if all(isinstance(each, int) for each in over):
        return [context.define(index, product)]
    return context.reduce(index, over, [Constant(0, dtype)], [product], "add")


def _dot(context: Context, op: Op) -> Sequence[Tensor]:
    given, result = op.attributes, op.results[0]
    if not op.args[0].size:
        return [uniform(Constant(0, result.dtype))]
    summed = [op.args[0].shape[dim] for dim in given["lhs_contracting_dimensions"]]
    full = space([*result.shape, *summed])
    index, over = full[: len(result.shape)], full[len(result.shape) :]
    free = iter(index[len(given["lhs_batching_dimensions"]) :])
    factors = []
    for side, value in zip(("lhs", "rhs"), op.args, strict=True):
        at = dict(zip(given[f"{side}_batching_dimensions"], index, strict=False))
        at.update(zip(given[f"{side}_contracting_dimensions"], over, strict=True))
        dims = range(len(value.shape))
        factors.append(context.tensors[value]([at[d] if d in at else next(free) for d in dims]))
    return _sum_of_products(context, index, over, factors, op)


def _windowed(
    index: Sequence[Index], over: Sequence[Index], strides: Sequence[int], gaps: Sequence[int]
) -> list[Index]:
    parts = zip(index, strides, over, gaps, strict=True)
    return [linear(0, (each, stride), (offset, gap)) for each, stride, offset, gap in parts]


def _reduce_window(context: Context, op: Op) -> Sequence[Tensor]:
    given, shape, starts = op.attributes, op.args[0].shape, _starts(context, op)
    ones, window = (1,) * len(shape), given["window_dimensions"]
    edges = given.get("padding", ((0, 0),) * len(shape))
    strides, gaps = given.get("window_strides", ones), given.get("window_dilations", ones)
    spacing = given.get("base_dilations", ones)
    if strides == gaps == spacing == ones:
        for dim, extent in enumerate(shape):
            others = [d for d in range(len(shape)) if d != dim]
            is_alone = all(window[d] == 1 and edges[d] == (0, 0) for d in others)
            is_cumulative = edges[dim] in ((extent - 1, 0), (0, extent - 1))
            if is_alone and is_cumulative and window[dim] == extent > 1:
                return _running_totals(context, op, dim, is_reversed=edges[dim][0] == 0)
    full = space([*op.results[0].shape, *window])
    index, over = full[: len(shape)], full[len(shape) :]
    at = _windowed(index, over, strides, gaps)
    terms = [
        padded(context, source, shape, start, edges, spacing)(at)
        for source, start in zip(context.args(op), starts, strict=False)
    ]
    return context.reduce(index, over, starts, terms, op.regions[0])


def _running_totals(context: Context, op: Op, dim: int, is_reversed: bool) -> list[Stored]:
    """JAX writes `cumsum` as windows as long as the array. This takes linear time instead."""
    shape, sources = op.results[0].shape, context.args(op)[: len(op.results)]
    totals = [context.allocate(result) for result in op.results]
    context.add(Nest((), defines=tuple(total.buffer for total in totals)))
    first, step = (shape[dim] - 1, -1) if is_reversed else (0, 1)

    def at(index: Sequence[Index], ahead: int) -> list[Index]:
        return [*index[:dim], linear(first + step * ahead, (index[dim], step)), *index[dim + 1 :]]

    def advance(before: list[Expr], place: list[Index], ordered: Index) -> None:
        after = context.call(op.regions[0], [*before, *(source(place) for source in sources)])
        stores = [Store(total(place), new) for total, new in zip(totals, after, strict=True)]
        context.store(stores, ordered=[ordered])

    index = space([*shape[:dim], 1, *shape[dim + 1 :]])
    advance(_starts(context, op), at(index, 0), 0)
    index = space([*shape[:dim], shape[dim] - 1, *shape[dim + 1 :]])
    advance([total(at(index, 0)) for total in totals], at(index, 1), index[dim])
    return totals


def _convolution(context: Context, op: Op) -> Sequence[Tensor]:
    given, (image, weights), result = op.attributes, op.args, op.results[0]
    is_grouped = given["feature_group_count"] > 1 or given["batch_group_count"] > 1
    if is_grouped or any(given.get("window_reversal", ())):
        raise Unsupported("a convolution with groups or a reversed window")
    if not image.size or not weights.size:
        return [uniform(Constant(0, result.dtype))]

    def by_role(name: str, first: str, second: str) -> list[int]:
        pair = given[f"{name}_{first}_dimension"], given[f"{name}_{second}_dimension"]
        return [*pair, *given[f"{name}_spatial_dimensions"]]

    def arranged(dims: list[int], values: Sequence) -> list:
        return [values[dims.index(dim)] for dim in range(len(dims))]

    of_image, of_result = (by_role(name, "batch", "feature") for name in ("input", "output"))
    of_weights = by_role("kernel", "output_feature", "input_feature")
    full = space([*result.shape, *(weights.shape[dim] for dim in of_weights[1:])])
    index, over = full[: len(result.shape)], full[len(result.shape) :]
    member, feature, *place = (index[dim] for dim in of_result)
    ones = (1,) * len(place)
    edges = arranged(of_image, [(0, 0), (0, 0), *given.get("padding", [(0, 0)] * len(place))])
    spacing = arranged(of_image, [1, 1, *given.get("lhs_dilation", ones)])
    zero = Constant(0, image.dtype)
    source = padded(context, context.tensors[image], image.shape, zero, edges, spacing)
    strides, gaps = given.get("window_strides", ones), given.get("rhs_dilation", ones)
    factors = [
        source(arranged(of_image, [member, over[0], *_windowed(place, over[1:], strides, gaps)])),
        context.tensors[weights](arranged(of_weights, [feature, *over])),
    ]
    return _sum_of_products(context, index, over, factors, op)


RULES: dict[str, Rule] = {
    **dict.fromkeys(OPERATIONS, _elementwise),
    "reduce": _reduce,
    "reduce_window": _reduce_window,
    "dot_general": _dot,
    "convolution": _convolution,
}
