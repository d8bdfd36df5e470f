"""Along which axes of the grid each value varies. Instances share the work for all the rest."""

import functools
import operator
from collections.abc import Sequence

from jaxagd._fused.graph import Block, Op, Value

Axes = int  # a set of the grid's axes, with a bit for each


def varying_axes(main: Block, of_params: Sequence[Axes]) -> dict[Value, Axes]:
    axes = dict(zip(main.params, of_params, strict=True))
    _of_block(main, axes)
    return axes


def _of_block(block: Block, axes: dict[Value, Axes]) -> None:
    for op in block.ops:
        if op.name == "while":
            _of_loop(op, axes)
        elif op.name == "case":
            for branch in op.regions:
                _of_block(branch, axes)
            for index, result in enumerate(op.results):
                sources = [*op.args, *(branch.results[index] for branch in op.regions)]
                axes[result] = _union(sources, axes)
        else:
            axes.update(dict.fromkeys(op.results, _union(op.inputs(), axes)))


def _of_loop(op: Op, axes: dict[Value, Axes]) -> None:
    test, body = op.regions
    carried, before = [axes[value] for value in op.args], None
    while carried != before:
        for region in op.regions:
            axes.update(zip(region.params, carried, strict=True))
            _of_block(region, axes)
        before, of_test = carried, axes[test.results[0]]
        carried = [old | axes[new] | of_test for old, new in zip(before, body.results, strict=True)]
    axes.update(zip(op.results, carried, strict=True))


def _union(values: Sequence[Value], axes: dict[Value, Axes]) -> Axes:
    return functools.reduce(operator.or_, map(axes.__getitem__, values), 0)
