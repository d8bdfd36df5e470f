"""The instructions of a reduction, whether its totals lie in lanes or in threads."""

from collections.abc import Callable, Mapping, Sequence

from jaxagd._fused import elementwise
from jaxagd._fused.builder import Code, Register
from jaxagd._fused.loops import Apply, Expr, Reduction

# Long sums go in blocks, and blocks of blocks, which keeps their rounding small. No level adds up
# more than twice this many parts.
_BLOCK = 64

Turn = Callable[[Register, list[Register]], Sequence[Register]]


def first_totals(
    code: Code, reduction: Reduction, value: Callable[[Expr], Register]
) -> list[Register]:
    """If the terms may come in any order, the start is left to be added at the end, once."""
    if not reduction.monoid:
        return list(map(value, reduction.starts))
    dtype = reduction.starts[0].dtype
    return [code.constant(elementwise.identity(reduction.monoid, dtype), dtype)]


def updated(reduction: Reduction, values: Mapping[Expr, Register]) -> list[Register]:
    """The totals after one more term. A product is added with a single rounding."""
    if reduction.monoid == "add":
        (total,), (update,) = reduction.accumulators, reduction.updates
        term = next(arg for arg in update.args if arg is not total)
        if isinstance(term, Apply) and term.name == "multiply" and term.dtype.kind == "f":
            return [values[term.args[0]].multiply_add(values[term.args[1]], values[total])]
    return [values[update] for update in reduction.updates]


def loop(
    end: Register, step: int, totals: list[Register], reductions: Sequence[Reduction], turn: Turn
) -> list[Register]:
    """From zero to a constant end. The totals are those of the reductions, as often as they fit."""
    code, zero = end.code, end.like(0)
    names = [each.monoid or "" for each in reductions]
    if not totals or not all(names):
        return code.loop(zero, end, step, totals, turn)
    names *= len(totals) // len(names)

    def in_blocks(
        start: Register, stop: Register, turns: int, totals: list[Register]
    ) -> list[Register]:
        """There are at most this many turns from `start` to `stop`."""
        if turns <= 2 * _BLOCK:
            return code.loop(start, stop, step, totals, turn)
        length = _turns_of_a_block(turns)

        def block(first: Register, totals: list[Register]) -> list[Register]:
            empty = [
                code.splat(total.like(elementwise.identity(name, total.dtype)), total.lanes)
                for name, total in zip(names, totals, strict=True)
            ]
            last = code.intrinsic("umin", first + length * step, stop)
            parts = in_blocks(first, last, length, empty)
            return list(map(elementwise.combine, names, totals, parts))

        return code.loop(start, stop, length * step, totals, block)

    return in_blocks(zero, end, -(-end.value // step), totals)


def _turns_of_a_block(turns: int) -> int:
    length = _BLOCK
    while turns > 2 * _BLOCK * length:
        length *= _BLOCK
    return length
