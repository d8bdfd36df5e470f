"""Merging nests that have the same loops, so that what passes between them stays in registers."""

import dataclasses
from collections.abc import Hashable, Iterable

from jaxagd._fused.loops import (
    Affine,
    Apply,
    Buffer,
    Clamped,
    Expr,
    Index,
    Load,
    Nest,
    Position,
    Procedure,
    Reduction,
    Statement,
    Store,
    Var,
    blocks_of,
    nests_in,
    statements_in,
)


def fuse(procedure: Procedure) -> None:
    _Fusion(procedure.grid).fuse(procedure.body)


@dataclasses.dataclass(eq=False)
class _Group:
    """Statements that will become one. Groups and their members are collected last first."""

    loops: frozenset[Var] | None  # None if no other statement can join
    rank: int = 0
    reduced: frozenset[Var] = frozenset()
    members: list[Statement] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(slots=True)
class _Access:
    buffer: Buffer
    writes: bool
    pattern: (
        Hashable  # Two accesses can share a nest if they have the same one, and it is not None.
    )
    is_piece: bool = False


class _Fusion:
    def __init__(self, grid: Iterable[Var]) -> None:
        self._shared = {(var.axis.root(), var.extent): var for var in grid}

    def shared(self, var: Var) -> Var:
        """The one variable that stands for all loops of this length along this axis."""
        return self._shared.setdefault((var.axis.root(), var.extent), var)

    def fuse(self, body: list[Statement]) -> None:
        """From the last statement to the first, each joins the latest group that it can."""
        groups: list[_Group] = []
        later: dict[Buffer, list[tuple[_Access, _Group]]] = {}
        for statement in reversed(body):
            for block in blocks_of(statement):
                self.fuse(block)
            accesses, least = self._accesses(statement), 0
            for access in accesses:
                for other, group in later.get(access.buffer, ()):
                    if _conflict(access, other):
                        can_share = access.pattern is not None and access.pattern == other.pattern
                        least = max(least, group.rank + (not can_share))
                        least += least == group.rank and not self._fits(statement, group)
            group = self._group_for(statement, groups, least)
            group.members.append(statement)
            for access in accesses:
                later.setdefault(access.buffer, []).append((access, group))
        body[:] = [self._merged(group.members[::-1]) for group in reversed(groups)]

    def _fits(self, statement: Statement, group: _Group) -> bool:
        if not isinstance(statement, Nest) or group.loops != self._loops(statement):
            return False
        reduced = frozenset(map(self.shared, statement.reduced))
        return group.loops is not None and (not reduced or group.reduced in (reduced, frozenset()))

    def _loops(self, statement: Statement) -> frozenset[Var] | None:
        if not isinstance(statement, Nest) or statement.ordered or not statement.targets:
            return None
        return frozenset(map(self.shared, statement.loops))

    def _group_for(self, statement: Statement, groups: list[_Group], least: int) -> _Group:
        loops = self._loops(statement)
        alike = (group for group in groups[least:] if group.loops == loops)
        group = next((group for group in alike if self._fits(statement, group)), None)
        if group is None:
            groups.insert(least, group := _Group(loops))
            for rank in range(least, len(groups)):
                groups[rank].rank = rank
        if isinstance(statement, Nest) and statement.reduced:
            group.reduced = frozenset(map(self.shared, statement.reduced))
        return group

    def _accesses(self, statement: Statement) -> list[_Access]:
        if not isinstance(statement, Nest):
            inside = list(nests_in([statement]))
            written = {target.buffer for nest in inside for target in nest.targets}
            read = {load.buffer for nest in inside for load in nest.loads}
            read |= {each.flag for each in statements_in([statement]) if not isinstance(each, Nest)}
            return [_Access(buffer, buffer in written, None) for buffer in read | written]

        def pattern(access: Load) -> Hashable:
            if not statement.visits_once(access):
                return None
            return tuple(map(self.shared, access.index))  # type: ignore[arg-type]

        if not statement.targets:
            return [_Access(buffer, True, None) for buffer in statement.defines]
        return [
            *(_Access(load.buffer, False, pattern(load)) for load in statement.loads),
            *(
                _Access(s.target.buffer, True, pattern(s.target), s.is_piece)
                for s in statement.stores
            ),
            *(_Access(t.buffer, True, None) for r in statement.reductions for t in r.targets),
        ]

    def _merged(self, members: list[Statement]) -> Statement:
        nests = [member for member in members if isinstance(member, Nest)]
        if not nests:
            return members[0]
        merged, rewriter = Nest(tuple(map(self.shared, nests[0].loops))), _Rewriter(self)
        merged.ordered = tuple(map(self.shared, nests[0].ordered))
        stores: dict[Hashable, Store] = {}
        for nest in nests:
            new = rewriter.of(nest)
            for store in nest.stores:
                target = rewriter.target(store.target, new)
                stores[target.buffer, target.index] = Store(target, new[store.value])
                rewriter.stored[target.buffer, target.index] = new[store.value]
            for each in nest.reductions:
                targets = [rewriter.target(target, new) for target in each.targets]
                starts, updates = [new[e] for e in each.starts], [new[e] for e in each.updates]
                merged.reductions.append(
                    Reduction(targets, starts, each.accumulators, updates, each.monoid)
                )
                merged.reduced = tuple(map(self.shared, nest.reduced))
            merged.defines += nest.defines
        merged.stores = list(stores.values())
        return merged


def _conflict(access: _Access, other: _Access) -> bool:
    return (access.writes or other.writes) and not (access.is_piece and other.is_piece)


class _Rewriter:
    """Writes expressions with the shared variables, and with stored values in place of loads."""

    def __init__(self, fusion: _Fusion) -> None:
        self._shared = fusion.shared
        self.stored: dict[Hashable, Expr] = {}
        self._loaded: dict[Hashable, Load] = {}

    def of(self, nest: Nest) -> dict[Expr, Expr]:
        new: dict[Expr, Expr] = {}
        for expr in nest.exprs:
            if isinstance(expr, Apply):
                args = [new[arg] for arg in expr.args]
                new[expr] = Apply(expr.name, args, expr.dtype, expr.attributes, expr.result)
            elif isinstance(expr, Load):
                key = expr.buffer, tuple(self._index(index, new) for index in expr.index)
                if key not in self.stored and key not in self._loaded:
                    self._loaded[key] = Load(*key)
                new[expr] = self.stored.get(key) or self._loaded[key]
            elif isinstance(expr, Position):
                new[expr] = Position(self._index(expr.index, new))
            else:
                new[expr] = expr
        return new

    def target(self, access: Load, new: dict[Expr, Expr]) -> Load:
        return Load(access.buffer, tuple(self._index(index, new) for index in access.index))

    def _index(self, index: Index, new: dict[Expr, Expr]) -> Index:
        if isinstance(index, Var):
            return self._shared(index)
        if isinstance(index, int):
            return index
        terms = (
            (
                self._shared(term)
                if isinstance(term, Var)
                else Clamped(new[term.value], term.highest),
                n,
            )
            for term, n in index.terms
        )
        return Affine(index.offset, tuple(terms))
