"""A compiled procedure, and the copying of arrays into its layouts and out of them."""

import math
from collections.abc import Sequence
from concurrent.futures import CancelledError, Future, wait
from typing import NamedTuple

import numpy as np

from jaxagd._fused.cpu.layout import ALIGNMENT, Layout, aligned
from jaxagd._fused.interrupt import Interrupt
from jaxagd._fused.loops import Buffer
from jaxagd._fused.varying import Axes


def _zeros(size: int) -> np.ndarray:
    memory = np.zeros(size + ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % ALIGNMENT :][:size]


class Port(NamedTuple):
    """An argument or a result of one instance, and how a tile holds it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    axes: Axes  # of the grid, along which it varies
    strides: tuple[int, ...]  # in bytes, along each axis of the grid and then of its own
    size: int  # in bytes, for one tile

    @classmethod
    def of(
        cls, shape: tuple[int, ...], axes: Axes, buffer: Buffer, layout: Layout, rank: int
    ) -> "Port":
        pairs = [
            (dim, stride * buffer.dtype.itemsize)
            for dim, stride in zip(buffer.dims, layout.strides, strict=True)
        ]
        of_grid = {dim.grid_axis: stride for dim, stride in pairs}
        own = (stride for dim, stride in pairs if dim.grid_axis is None)
        strides = [of_grid.get(axis, 0) for axis in range(rank)]
        strides += [0 if extent == 1 else next(own) for extent in shape]
        return cls(shape, buffer.dtype, axes, tuple(strides), aligned(layout.size))


class Packed:
    """An array, tile by tile. The last tile along an axis is filled up with its last instance."""

    def __init__(self, port: Port, counts: Sequence[int], tile: Sequence[int]) -> None:
        self.port, rank = port, len(tile)
        varies = [port.axes >> axis & 1 for axis in range(rank)]
        self.counts = tuple(
            count if flag else 1 for count, flag in zip(counts, varies, strict=True)
        )
        sizes = [size if flag else 1 for size, flag in zip(tile, varies, strict=True)]
        tiles = [math.ceil(count / size) for count, size in zip(self.counts, sizes, strict=True)]
        memory = _zeros(math.prod(tiles) * port.size)
        self.address = memory.ctypes.data
        self.steps = [
            varies[axis] * math.prod(tiles[axis + 1 :]) * port.size for axis in range(rank)
        ]
        self._filled = tuple(count * size for count, size in zip(tiles, sizes, strict=True))
        shape = [n for pair in zip(tiles, sizes, strict=True) for n in pair]
        strides = [n for pair in zip(self.steps, port.strides, strict=False) for n in pair]
        self._view = np.ndarray(
            (*shape, *port.shape), port.dtype, memory, strides=(*strides, *port.strides[rank:])
        )

    def write(self, array: np.ndarray) -> "Packed":
        if array.shape != self.counts + self.port.shape:
            is_shared = [not self.port.axes >> axis & 1 for axis in range(len(self.counts))]
            array = (
                array[tuple(slice(1 if flag else None) for flag in is_shared)]
                if array.ndim > len(self.port.shape)
                else array
            )
            array = np.broadcast_to(array, self.counts + self.port.shape)
        for axis, (count, filled) in enumerate(zip(self.counts, self._filled, strict=True)):
            if filled > count:
                array = array.take(np.arange(filled), axis, mode="clip")
        self._view[...] = array.reshape(self._view.shape)
        return self

    def read(self) -> np.ndarray:
        return self._view.reshape(self._filled + self.port.shape)[tuple(map(slice, self.counts))]


class Kernel(NamedTuple):
    """It takes any number of instances. Threads may call it at the same time."""

    tile: tuple[int, ...]
    params: list[Port]
    constants: list[Packed]
    results: list[Port]
    scratch_bytes: int
    function: Future  # It is compiled in the background.

    def packed(self, number: int, array: np.ndarray, counts: Sequence[int]) -> Packed:
        """An argument in the kernel's own layout, which many calls can then share."""
        return Packed(self.params[number], counts, self.tile).write(array)

    def __call__(
        self, args: Sequence[np.ndarray | Packed], counts: Sequence[int], interrupt: Interrupt
    ) -> list[np.ndarray]:
        """Arrays have a leading axis for each of the grid, of length 1 if they do not vary there.

        It changes no argument, so nothing is lost but its own work if it is interrupted.
        """
        packed = [
            arg if isinstance(arg, Packed) else self.packed(number, arg, counts)
            for number, arg in enumerate(args)
        ]
        for arg, port in zip(packed, self.params, strict=True):
            if arg.port is not port or any(
                port.axes >> axis & 1 and arg.counts[axis] != count
                for axis, count in enumerate(counts)
            ):
                raise AssertionError("An argument was packed for another kernel or another grid.")
        results = [Packed(port, counts, self.tile) for port in self.results]
        every = [*packed, *self.constants, *results]
        tiles = [math.ceil(count / size) for count, size in zip(counts, self.tile, strict=True)]
        steps = np.array([each.steps for each in every], np.int64).reshape(-1, len(tiles))
        pointers = np.indices(tiles).reshape(len(tiles), -1).T @ steps.T
        pointers = np.ascontiguousarray(pointers + [each.address for each in every], np.int64)
        scratch = _zeros(self.scratch_bytes)
        while not wait([self.function], timeout=0.1).done:
            if interrupt.is_set():
                raise CancelledError
        addresses = scratch.ctypes.data, interrupt.address
        if len(pointers) and self.function.result().call(
            pointers.ctypes.data, len(pointers), *addresses
        ):
            raise CancelledError
        return [result.read() for result in results]
