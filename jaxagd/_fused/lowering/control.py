"""Loops and branches. Where instances disagree, all go along, and a mask keeps what each needs."""

from collections.abc import Sequence

import numpy as np

from jaxagd._fused.graph import Op, Value, splat_of
from jaxagd._fused.loops import Apply, Buffer, Constant, Expr, If, Index, Var, While
from jaxagd._fused.lowering.context import BOOL, Context, Rule, Stored, Tensor, space, uniform


def _instances(context: Context, mask: Expr) -> tuple[Var, ...]:
    return tuple(var for var in context.grid if var in mask.vars)


def _in_any(context: Context, mask: Expr) -> Buffer:
    """A flag that is set if the mask is, for any instance."""
    if not (over := _instances(context, mask)):
        return context.define((), mask).buffer
    return context.reduce((), over, [Constant(False, BOOL)], [mask], "or")[0].buffer


def _among_active(context: Context, mask: Expr) -> Expr:
    """An instance that is only going along must not start a loop that might never end."""
    if context.active is None or not mask.vars:
        return mask
    return context.define((), Apply("and", [mask, context.active], BOOL))(())


def _where(mask: Expr, new: Tensor, old: Tensor) -> Tensor:
    def element(index: Sequence[Index]) -> Expr:
        kept = old(index)
        return Apply("select", [mask, new(index), kept], kept.dtype)

    return element


def _while(context: Context, op: Op) -> list[Stored]:
    test, body = op.regions
    carried = [context.allocate(result) for result in op.results]
    for carry, start in zip(carried, context.args(op), strict=True):
        context.assign(carry, start)
    for region in op.regions:
        context.tensors.update(zip(region.params, carried, strict=True))
    with context.block(context.active) as testing:
        context.lower(test)
        # It is a copy, since the end of a turn may overwrite the carry that it came from.
        goes_on = context.define((), context.tensors[test.results[0]](()))(())
        active = _among_active(context, goes_on)
        flag = _in_any(context, active)
    with context.block(active if active.vars else context.active) as turn:
        context.lower(body)
        changed = [i for i, param in enumerate(body.params) if body.results[i] is not param]
        ends = {i: _apart_from(context, body.results[i], carried) for i in changed}
        for i, end in ends.items():
            context.assign(carried[i], _where(goes_on, end, carried[i]) if goes_on.vars else end)
    context.body.append(While(testing, flag, turn, _instances(context, active), _known_turns(op)))
    return carried


def _apart_from(context: Context, value: Value, carried: list[Stored]) -> Tensor:
    """The value's tensor, or a copy if it is a view of a carry, which is about to change."""
    tensor = context.tensors[value]
    if not value.size or (isinstance(tensor, Stored) and tensor not in carried):
        return tensor
    index = space(value.shape)
    return context.define(index, tensor(index))


def _known_turns(op: Op) -> int | None:
    """For a counter that rises from one constant to another, as in a scan. It only guides costs."""
    test, comparison = op.regions[0], op.regions[0].results[0].op
    if comparison is None or comparison.attributes.get("comparison_direction") != "LT":
        return None
    counter, limit = comparison.args
    if counter not in test.params or counter.dtype.kind not in "iu":
        return None
    first, last = splat_of(op.args[test.params.index(counter)]), splat_of(limit)
    return None if first is None or last is None else max(int(last) - int(first), 0)


def _case(context: Context, op: Op) -> list[Stored]:
    results = [context.allocate(result) for result in op.results]
    chosen = context.args(op)[0](())
    if chosen.vars:
        _masked_branches(context, op, chosen, results)
    else:
        _plain_branches(context, op, chosen, results, 0)
    return results


def _takes(op: Op, chosen: Expr, number: int) -> Expr:
    """An index that is out of range, on either side, takes the last branch."""
    unsigned = np.dtype(np.uint32)
    sides = [Apply("bitcast_convert", [chosen], unsigned), Constant(number, unsigned)]
    direction = "GE" if number == len(op.regions) - 1 else "EQ"
    return Apply("compare", sides, BOOL, {"comparison_direction": direction})


def _plain_branches(
    context: Context, op: Op, chosen: Expr, results: list[Stored], number: int
) -> None:
    """Those from this number on."""

    def take() -> None:
        context.lower(branch := op.regions[number])
        for result, value in zip(results, branch.results, strict=True):
            context.assign(result, context.tensors[value])

    if number == len(op.regions) - 1:
        return take()
    flag = _in_any(context, _takes(op, chosen, number))
    with context.block(context.active) as then:
        take()
    with context.block(context.active) as otherwise:
        _plain_branches(context, op, chosen, results, number + 1)
    context.body.append(If(flag, then, otherwise, (), _is_likely(op, number)))


def _is_likely(op: Op, number: int) -> bool:
    """The true side of a `cond` is taken to be the rare one."""
    return len(op.regions) != 2 or number == 0


def _masked_branches(context: Context, op: Op, chosen: Expr, results: list[Stored]) -> None:
    # A result starts as what some branch hands on unchanged, so that branch need not touch it.
    defaults = []
    for index, result in enumerate(results):
        values = (branch.results[index] for branch in op.regions)
        defaults.append(next((value for value in values if value in context.tensors), None))
        zero = uniform(Constant(0, result.buffer.dtype))
        context.assign(result, zero if defaults[-1] is None else context.tensors[defaults[-1]])
    for number, branch in enumerate(op.regions):
        takes = context.define((), _takes(op, chosen, number))(())
        active = _among_active(context, takes)
        flag = _in_any(context, active)
        with context.block(active) as then:
            context.lower(branch)
            for result, value, default in zip(results, branch.results, defaults, strict=True):
                if value is not default:
                    context.assign(result, _where(takes, context.tensors[value], result))
        context.body.append(If(flag, then, [], _instances(context, active), _is_likely(op, number)))


RULES: dict[str, Rule] = {"while": _while, "case": _case}
