"""Reads and writes at indices that the program computes. A read is clamped, a scatter dropped."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxagd._fused.graph import Op
from jaxagd._fused.loops import Apply, Clamped, Constant, Expr, Index, Store, linear
from jaxagd._fused.lowering.context import BOOL, Context, Rule, Stored, Tensor, space


def _from(start: Expr, highest: int, offset: Index) -> Index:
    """An index in a window, whose start is moved so that the whole window fits."""
    if highest == 0:
        return offset
    if isinstance(start, Constant):
        return linear(min(max(int(start.value), 0), highest), (offset, 1))
    return linear(0, (Clamped(start, highest), 1), (offset, 1))


def _in_window(
    starts: Sequence[Tensor], whole: Sequence[int], window: Sequence[int], index: Sequence[Index]
) -> list[Index]:
    parts = zip(starts, whole, window, index, strict=True)
    return [_from(start(()), extent - size, each) for start, extent, size, each in parts]


def _dynamic_slice(context: Context, op: Op) -> list[Tensor]:
    (source, *starts), window = context.args(op), op.results[0].shape
    index = space(window)
    return [context.define(index, source(_in_window(starts, op.args[0].shape, window, index)))]


def _copies_to_update(context: Context, op: Op) -> list[Stored]:
    copies = [context.allocate(result) for result in op.results]
    for copy, source in zip(copies, context.args(op), strict=False):
        context.assign(copy, source, starts_update=True)
    return copies


def _dynamic_update_slice(context: Context, op: Op) -> list[Stored]:
    (_, update, *starts), window = context.args(op), op.args[1].shape
    (result,) = _copies_to_update(context, op)
    if op.args[1].size:
        index = space(window)
        target = result(_in_window(starts, op.args[0].shape, window, index))
        context.store([Store(target, update(index))])
    return [result]


class _Dimensions(NamedTuple):
    """The dimension numbers that a gather and a scatter have in common."""

    window: Sequence[int]  # of the result or the updates, which run along a window
    collapsed: Sequence[int]  # of the operand, in which a window is one element wide
    operand_batch: Sequence[int]
    indices_batch: Sequence[int]
    indexed: Sequence[int]  # of the operand, one for each entry of an index vector
    index_vector: int

    def outer(self, index: Sequence[Index]) -> list[Index]:
        """The part of an index that picks the window."""
        return [each for dim, each in enumerate(index) if dim not in self.window]

    def batch(self, index: Sequence[Index]) -> list[Index]:
        outer = self.outer(index)
        return [outer[dim - (dim > self.index_vector)] for dim in self.indices_batch]

    def starts(self, indices: Tensor, rank: int, index: Sequence[Index]) -> dict[int, Expr]:
        """Where the window starts, along each indexed dimension of the operand."""
        outer, vector = self.outer(index), self.index_vector
        return {
            dim: indices([*outer[:vector], entry, *outer[vector:]] if vector < rank else outer)
            for entry, dim in enumerate(self.indexed)
        }

    def offsets(self, rank: int, index: Sequence[Index]) -> list[Index]:
        """The index into the operand, if every window started at zero."""
        along_window = (index[dim] for dim in self.window)
        fixed: dict[int, Index] = dict.fromkeys(self.collapsed, 0)
        fixed.update(zip(self.operand_batch, self.batch(index), strict=True))
        return [fixed[dim] if dim in fixed else next(along_window) for dim in range(rank)]


def _gather(context: Context, op: Op) -> list[Tensor]:
    (source, indices), given, shape = context.args(op), op.attributes, op.args[0].shape
    dimensions = _Dimensions(
        window=given["offset_dims"],
        collapsed=given["collapsed_slice_dims"],
        operand_batch=given["operand_batching_dims"],
        indices_batch=given["start_indices_batching_dims"],
        indexed=given["start_index_map"],
        index_vector=given["index_vector_dim"],
    )
    index = space(op.results[0].shape)
    if not op.args[0].size:
        return [context.define(index, Constant(0, op.results[0].dtype))]
    at = dimensions.offsets(len(shape), index)
    for dim, start in dimensions.starts(indices, len(op.args[1].shape), index).items():
        at[dim] = _from(start, shape[dim] - max(given["slice_sizes"][dim], 1), at[dim])
    return [context.define(index, source(at))]


def _scatter(context: Context, op: Op) -> list[Stored]:
    count, given, shape = len(op.results), op.attributes, op.args[0].shape
    indices, *updates = context.args(op)[count:]
    results = _copies_to_update(context, op)
    if not op.args[-1].size:
        return results
    dimensions = _Dimensions(
        window=given["update_window_dims"],
        collapsed=given["inserted_window_dims"],
        operand_batch=given["input_batching_dims"],
        indices_batch=given["scatter_indices_batching_dims"],
        indexed=given["scattered_dims_to_operand_dims"],
        index_vector=given["index_vector_dim"],
    )
    index = space(op.args[-1].shape)
    at = dimensions.offsets(len(shape), index)
    fits: Expr = Constant(True, BOOL)
    for dim, start in dimensions.starts(indices, len(op.args[count].shape), index).items():
        highest = shape[dim] - getattr(at[dim], "extent", 1)
        fits = Apply("and", [fits, _is_within(start, highest)], BOOL)
        at[dim] = _from(start, highest, at[dim])
    olds = [result(at) for result in results]
    news = context.call(op.regions[0], [*olds, *(update(index) for update in updates)])
    stores = [
        Store(old, Apply("select", [fits, new, old], old.dtype))
        for old, new in zip(olds, news, strict=True)
    ]
    # Two windows may overlap, unless they belong to different members of a batch.
    batch = dimensions.batch(index)
    context.store(stores, ordered=[each for each in dimensions.outer(index) if each not in batch])
    return results


def _is_within(start: Expr, highest: int) -> Expr:
    limits = {"GE": 0, "LE": min(highest, np.iinfo(start.dtype).max)}
    tests = [
        Apply("compare", [start, Constant(limit, start.dtype)], BOOL, {"comparison_direction": how})
        for how, limit in limits.items()
    ]
    return Apply("and", tests, BOOL)


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": _scatter,
}
