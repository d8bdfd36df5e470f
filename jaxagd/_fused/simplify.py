"""Rewrites of the graph that hold for any target and any number of instances."""

import collections

import numpy as np

from jaxagd._fused.graph import Block, Op, Value, splat_of

_UPDATES = ("scatter", "dynamic_update_slice")


def simplify(main: Block) -> None:
    _remove_unused(main)
    uses = count_uses(main)
    for block in list(main.blocks()):
        block.ops = [new for op in block.ops for new in _without_division_by_constant(op)]
        _contract_products(block, uses)
        _delay_updates(block)


def count_uses(main: Block) -> collections.Counter[Value]:
    uses = collections.Counter[Value]()
    for block in main.blocks():
        uses.update(block.results)
        uses.update(value for op in block.ops for value in op.args)
    return uses


def _remove_unused(main: Block) -> None:
    """Also what a loop carries, or a branch returns, for nobody."""
    used = _used_values(main)
    for block in main.blocks():
        block.ops = [op for op in block.ops if not used.isdisjoint(op.results)]
        for op in block.ops:
            if op.name in ("while", "case"):
                _keep_results(op, [i for i, value in enumerate(op.results) if value in used])


def _used_values(main: Block) -> set[Value]:
    # A loop's parameter is needed if its result is, and the other way round.
    result_of_param = {
        param: result
        for block in main.blocks()
        for op in block.ops
        if op.name == "while"
        for region in op.regions
        for param, result in zip(region.params, op.results, strict=True)
    }
    used: set[Value] = set()
    waiting = list(main.results)
    while waiting:
        value = waiting.pop()
        value = result_of_param.get(value, value)
        if value not in used:
            used.add(value)
            waiting += _sources(value)
    return used


def _sources(value: Value) -> list[Value]:
    op = value.op
    if op is None:
        return []
    if op.name == "while":
        test, body = op.regions
        index = op.results.index(value)
        return [op.args[index], body.results[index], *test.results]
    if op.name == "case":
        index = op.results.index(value)
        return [*op.args, *(branch.results[index] for branch in op.regions)]
    return [*op.args, *(result for region in op.regions for result in region.results)]


def _keep_results(op: Op, kept: list[int]) -> None:
    def chosen(values: list[Value]) -> list[Value]:
        return [values[index] for index in kept]

    op.results = chosen(op.results)
    if op.name == "case":
        for branch in op.regions:
            branch.results = chosen(branch.results)
    else:
        test, body = op.regions
        op.args, body.results = chosen(op.args), chosen(body.results)
        test.params, body.params = chosen(test.params), chosen(body.params)


def _without_division_by_constant(op: Op) -> list[Op]:
    """XLA too multiplies by the reciprocal, so the two round alike."""
    if op.name != "divide" or op.results[0].dtype.kind != "f":
        return [op]
    if (divisor := splat_of(op.args[1])) is None:
        return [op]
    with np.errstate(all="ignore"):
        constant = Op("constant", [], {"value": np.reciprocal(np.asarray(divisor))[...]})
    constant.results = [Value(op.args[1].shape, op.args[1].dtype, constant)]
    op.name, op.args = "multiply", [op.args[0], *constant.results]
    return [constant, op]


def _contract_products(block: Block, uses: collections.Counter[Value]) -> None:
    """Turns a·b ± c into one operation, here, so that no later choice changes its rounding."""
    products = {
        op.results[0]: op
        for op in block.ops
        if op.name == "multiply" and op.results[0].dtype.kind == "f" and uses[op.results[0]] == 1
    }
    absorbed = set()
    for op in block.ops:
        if op.name not in ("add", "subtract"):
            continue
        side = next((side for side in (0, 1) if op.args[side] in products), None)
        if side is not None:
            product = products[op.args[side]]
            absorbed.add(product)
            is_difference = op.name == "subtract"
            op.attributes = {
                "negates_product": is_difference and side == 1,
                "negates_addend": is_difference and side == 0,
            }
            op.name, op.args = "multiply_add", [*product.args, op.args[1 - side]]
    block.ops = [op for op in block.ops if op not in absorbed]


def _delay_updates(block: Block) -> None:
    """An update that follows every other use of its array can be made in place."""
    if not any(op.name in _UPDATES for op in block.ops):
        return
    ordered: list[Op] = []
    delayed: dict[Op | None, None] = {}

    def release(values: list[Value]) -> None:
        for value in values:
            if value.op is not None and value.op in delayed:
                del delayed[value.op]
                release(value.op.inputs())
                ordered.append(value.op)

    for op in block.ops:
        if op.name in _UPDATES:
            delayed[op] = None
        else:
            release(op.inputs())
            ordered.append(op)
    block.ops = [*ordered, *filter(None, delayed)]
