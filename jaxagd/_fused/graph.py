"""A program as operations on whole arrays, with the names and the meanings of StableHLO."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

THREEFRY = "threefry2x32"  # an elementwise operation that StableHLO lacks


class Unsupported(Exception):
    """Its message names what the compiler cannot take, as in "the operation fft"."""


@dataclasses.dataclass(eq=False, slots=True)
class Value:
    shape: tuple[int, ...]
    dtype: np.dtype
    op: "Op | None" = None  # None for a parameter of a block

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(eq=False, slots=True)
class Op:
    name: str
    args: list[Value]
    attributes: dict[str, Any]
    regions: "list[Block]" = dataclasses.field(default_factory=list)
    results: list[Value] = dataclasses.field(default_factory=list)

    def inputs(self) -> list[Value]:
        """Its arguments, and the values from outside that its regions use."""
        if not self.regions:
            return self.args
        return [*self.args, *(value for region in self.regions for value in region.captured())]


@dataclasses.dataclass(eq=False, slots=True)
class Block:
    params: list[Value]
    ops: list[Op]
    results: list[Value]

    def captured(self) -> list[Value]:
        defined = {*self.params, *(value for op in self.ops for value in op.results)}
        used = [*(value for op in self.ops for value in op.inputs()), *self.results]
        return [value for value in dict.fromkeys(used) if value not in defined]

    def blocks(self) -> "Iterator[Block]":
        """This block, and all those inside it."""
        yield self
        for op in self.ops:
            for region in op.regions:
                yield from region.blocks()


def splat_of(value: Value) -> Any:
    """The number in every entry of the value, or None if it is no such constant."""
    op = value.op
    if op is not None and op.name in ("broadcast_in_dim", "reshape"):
        return splat_of(op.args[0])
    if op is not None and op.name == "constant" and op.attributes["value"].ndim == 0:
        return op.attributes["value"][()]
    return None
