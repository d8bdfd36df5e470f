"""Inlining every call. Each value is then computed once, and outside every loop it can be."""

import dataclasses
from collections.abc import Hashable, Sequence

from jaxagd._fused.graph import Block, Op, Value, splat_of


def inlined(main: Block) -> Block:
    return _Inliner().region(main, {}, is_loop=False)


def _unchanged_argument(name: str, args: list[Value]) -> Value | None:
    """The argument that the operation returns, if the result has its shape and its dtype."""
    if name in ("convert", "reshape"):
        return args[0]
    if name == "select":
        flag = True if args[1] is args[2] else splat_of(args[0])
        return None if flag is None else args[1 if flag else 2]
    if name == "multiply":
        return args[0] if splat_of(args[1]) == 1 else args[1] if splat_of(args[0]) == 1 else None
    return None


@dataclasses.dataclass
class _Scope:
    """A block that is being built."""

    is_loop: bool
    ops: list[Op] = dataclasses.field(default_factory=list)
    known: dict[Hashable, list[Value]] = dataclasses.field(default_factory=dict)


class _Inliner:
    """`copies` maps the values of the source to those of the new graph."""

    def __init__(self) -> None:
        self._scopes: list[_Scope] = []
        self._depths: dict[Value, int] = {}

    def region(self, source: Block, copies: dict[Value, Value], is_loop: bool) -> Block:
        self._scopes.append(_Scope(is_loop))
        params = self._like(source.params, None, len(self._scopes) - 1)
        results = self._copied(source, copies | dict(zip(source.params, params, strict=True)))
        return Block(params, self._scopes.pop().ops, results)

    def _like(self, values: Sequence[Value], op: Op | None, depth: int) -> list[Value]:
        new = [Value(value.shape, value.dtype, op) for value in values]
        self._depths.update(dict.fromkeys(new, depth))
        return new

    def _copied(self, source: Block, copies: dict[Value, Value]) -> list[Value]:
        for op in source.ops:
            args = [copies[value] for value in op.args]
            if callee := op.attributes.get("callee"):
                results = self._copied(callee, dict(zip(callee.params, args, strict=True)))
            elif op.name == "while":
                results = self._loop(op, args, copies)
            elif op.name == "case" and (index := splat_of(args[0])) is not None:
                branch = op.regions[index if index in range(len(op.regions)) else -1]
                results = self._copied(branch, copies)
            elif op.regions:
                regions = [self.region(region, copies, is_loop=False) for region in op.regions]
                results = self._placed(Op(op.name, args, op.attributes, regions), op.results)
            else:
                results = self._simple(op, args)
            copies.update(zip(op.results, results, strict=True))
        return [copies[value] for value in source.results]

    def _loop(self, op: Op, args: list[Value], copies: dict[Value, Value]) -> list[Value]:
        """What the body hands on unchanged is not carried."""
        body = op.regions[1]
        carried = [i for i, param in enumerate(body.params) if body.results[i] is not param]
        regions = []
        for region in op.regions:
            results = [body.results[i] for i in carried] if region is body else region.results
            source = Block([region.params[i] for i in carried], region.ops, results)
            outer = copies | dict(zip(region.params, args, strict=True))
            regions.append(self.region(source, outer, is_loop=True))
        loop = Op("while", [args[i] for i in carried], {}, regions)
        ends = self._placed(loop, [op.results[i] for i in carried])
        by_index = dict(zip(carried, ends, strict=True))
        return [by_index.get(index, arg) for index, arg in enumerate(args)]

    def _simple(self, op: Op, args: list[Value]) -> list[Value]:
        result = op.results[0]
        same = _unchanged_argument(op.name, args)
        if same and (same.shape, same.dtype) == (result.shape, result.dtype):
            return [same]
        if op.name == "reshape" and args[0].op and args[0].op.name == "reshape":
            args = args[0].op.args
        attributes = op.attributes
        details = attributes["value"].tobytes() if op.name == "constant" else (*attributes.items(),)
        key = (op.name, result.shape, result.dtype, details, *args)
        for scope in self._scopes:
            if key in scope.known:
                return scope.known[key]
        results = self._placed(Op(op.name, args, attributes), op.results)
        self._scopes[self._depths[results[0]]].known[key] = results
        return results

    def _placed(self, op: Op, like: Sequence[Value]) -> list[Value]:
        depth = self._depth_for(op)
        op.results = self._like(like, op, depth)
        self._scopes[depth].ops.append(op)
        return op.results

    def _depth_for(self, op: Op) -> int:
        """Just outside the outermost loop in which none of its inputs changes.

        No operation can fail, so it is safe to compute early. Only a loop might never end.
        """
        here = len(self._scopes) - 1
        if op.name in ("while", "case"):
            return here
        inputs = op.inputs()
        if not inputs:
            return 0
        least = max(self._depths[value] for value in inputs)
        return next((d for d in range(least, here) if self._scopes[d + 1].is_loop), here)
