"""Operations that only rearrange elements. Most are views, which change the index of a load."""

import math
from collections.abc import Sequence

from jaxagd._fused.graph import Op
from jaxagd._fused.loops import (
    Apply,
    Constant,
    Expr,
    Index,
    Nest,
    Position,
    Store,
    linear,
    range_of,
)
from jaxagd._fused.lowering.context import Context, Rule, Stored, Tensor, space, uniform


def _constant(context: Context, op: Op) -> list[Tensor]:
    array = op.attributes["value"]
    if array.ndim == 0:
        return [uniform(Constant(array[()], array.dtype))]
    table = context.table(array)

    def element(index: Sequence[Index]) -> Expr:
        if all(isinstance(each, int) for each in index):
            return Constant(array[tuple(index)], array.dtype)
        return table(index)

    return [element]


def _iota(context: Context, op: Op) -> list[Tensor]:
    dim, dtype = op.attributes["iota_dimension"], op.results[0].dtype
    return [lambda index: Apply("convert", [Position(index[dim])], dtype)]


def _broadcast(context: Context, op: Op) -> list[Tensor]:
    (source,) = context.args(op)
    dims = list(zip(op.attributes["broadcast_dimensions"], op.args[0].shape, strict=True))
    return [lambda index: source([0 if extent == 1 else index[dim] for dim, extent in dims])]


def _transpose(context: Context, op: Op) -> list[Tensor]:
    (source,), permutation = context.args(op), op.attributes["permutation"]
    inverse = [permutation.index(dim) for dim in range(len(permutation))]
    return [lambda index: source([index[dim] for dim in inverse])]


def _strided(source: Tensor, starts: Sequence[int], strides: Sequence[int]) -> Tensor:
    def element(index: Sequence[Index]) -> Expr:
        parts = zip(starts, index, strides, strict=True)
        return source([linear(start, (each, stride)) for start, each, stride in parts])

    return element


def _slice(context: Context, op: Op) -> list[Tensor]:
    (source,) = context.args(op)
    return [_strided(source, op.attributes["start_indices"], op.attributes["strides"])]


def _reverse(context: Context, op: Op) -> list[Tensor]:
    (source,), shape = context.args(op), op.args[0].shape
    flipped = [dim in op.attributes["dimensions"] for dim in range(len(shape))]
    starts = [extent - 1 if flips else 0 for extent, flips in zip(shape, flipped, strict=True)]
    return [_strided(source, starts, [-1 if flips else 1 for flips in flipped])]


def _reshape(context: Context, op: Op) -> list[Tensor]:
    """Splitting a dimension is a view. Merging some would need divisions, so it is a copy."""
    (source,), old, new = context.args(op), op.args[0].shape, op.results[0].shape
    runs = _matching_runs(old, new)
    old_runs, new_runs = [run for run, _ in runs], [run for _, run in runs]
    if all(len(run) == 1 for run in old_runs):

        def element(index: Sequence[Index]) -> Expr:
            merged = iter(_merged(index, new, new_runs))
            return source([0 if extent == 1 else next(merged) for extent in old])

        return [element]
    extents = [math.prod(old[dim] for dim in run) for run in old_runs]
    copy = Stored(context.grid_of(op.results[0]), space(extents), op.results[0].dtype)
    index = space(old)
    _fill(context, copy, [Store(copy(_merged(index, old, old_runs)), source(index))])
    return [lambda index: copy(_merged(index, new, new_runs))]


def _matching_runs(old: Sequence[int], new: Sequence[int]) -> list[tuple[list[int], list[int]]]:
    """The shortest runs of dimensions that have as many elements in both shapes."""
    shapes = (old, new)
    waiting = [[dim for dim, extent in enumerate(shape) if extent > 1] for shape in shapes]
    runs = []
    while waiting[0]:
        run, sizes = (list[int](), list[int]()), [1, 1]
        while not run[0] or sizes[0] != sizes[1]:
            side = int(sizes[0] > sizes[1])
            run[side].append(waiting[side].pop(0))
            sizes[side] *= shapes[side][run[side][-1]]
        runs.append(run)
    return runs


def _merged(index: Sequence[Index], shape: Sequence[int], runs: list[list[int]]) -> list[Index]:
    """One index for each run of dimensions."""
    merged = []
    for run in runs:
        flat: Index = 0
        for dim in run:
            flat = linear(0, (flat, shape[dim]), (index[dim], 1))
        merged.append(flat)
    return merged


def _fill(context: Context, stored: Stored, pieces: list[Store]) -> None:
    context.add(Nest((), defines=(stored.buffer,)))
    for piece in pieces:
        piece.is_piece = True
        context.store([piece])


def _concatenate(context: Context, op: Op) -> list[Tensor]:
    dim, whole = op.attributes["dimension"], context.allocate(op.results[0])
    spans, pieces, start = [], [], 0
    for value in op.args:
        if value.size:
            source, index = context.tensors[value], space(value.shape)
            pieces.append(Store(whole(_shifted(index, dim, start)), source(index)))
            spans.append((start, start + value.shape[dim], source))
        start += value.shape[dim]
    _fill(context, whole, pieces)

    def element(index: Sequence[Index]) -> Expr:
        """If every load stays within one piece, the whole is never built."""
        low, high = range_of(index[dim])
        for start, stop, source in spans:
            if start <= low and high < stop:
                return source(_shifted(index, dim, -start))
        return whole(index)

    return [element]


def _shifted(index: Sequence[Index], dim: int, offset: int) -> list[Index]:
    return [*index[:dim], linear(offset, (index[dim], 1)), *index[dim + 1 :]]


def padded(
    context: Context,
    source: Tensor,
    shape: Sequence[int],
    filler: Expr,
    edges: Sequence[tuple[int, int]],
    strides: Sequence[int],
) -> Tensor:
    """The source's elements, `strides` apart, with filler between them and at the edges."""
    if not any(map(any, edges)) and all(stride == 1 for stride in strides):
        return source
    extents, skipped, counts, starts = [], [], [], []
    for extent, (low, high), stride in zip(shape, edges, strides, strict=True):
        extents.append(low + high + max((extent - 1) * stride + 1, 0))
        # A negative edge cuts elements off.
        skipped.append(-(min(low, 0) // stride))
        counts.append(extent - skipped[-1] + min(high, 0) // stride)
        starts.append(low + skipped[-1] * stride)
    if min(counts) <= 0:
        return uniform(filler)
    index = space(counts)
    element = _strided(source, skipped, [1] * len(shape))(index)
    grid = [var for var in context.grid if var in element.vars | filler.vars]
    whole = Stored(grid, space(extents), filler.dtype)
    context.assign(whole, uniform(filler))
    at = [linear(s, (each, step)) for s, each, step in zip(starts, index, strides, strict=True)]
    context.store([Store(whole(at), element)])
    return whole


def _pad(context: Context, op: Op) -> list[Tensor]:
    (source, filler), given = context.args(op), op.attributes
    edges = list(zip(given["edge_padding_low"], given["edge_padding_high"], strict=True))
    strides = [gap + 1 for gap in given["interior_padding"]]
    return [padded(context, source, op.args[0].shape, filler(()), edges, strides)]


RULES: dict[str, Rule] = {
    "constant": _constant,
    "iota": _iota,
    "broadcast_in_dim": _broadcast,
    "transpose": _transpose,
    "slice": _slice,
    "reverse": _reverse,
    "reshape": _reshape,
    "concatenate": _concatenate,
    "pad": _pad,
}
