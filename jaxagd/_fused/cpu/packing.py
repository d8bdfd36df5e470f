"""Copying arrays into the layouts of a kernel, and out of them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxagd._fused.cpu.layout import ALIGNMENT, Layout, aligned, tile_counts
from jaxagd._fused.loops import Buffer
from jaxagd._fused.varying import Axes


def aligned_zeros(size: int) -> np.ndarray:
    memory = np.zeros(size + ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % ALIGNMENT :][:size]


class Port(NamedTuple):
    """An argument or a result of one instance, and how a tile holds it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    axes: Axes  # of the grid, along which it varies
    grid_strides: tuple[int, ...]  # in bytes
    strides: tuple[int, ...]  # in bytes
    size: int  # in bytes, for one tile

    @classmethod
    def of(
        cls, shape: tuple[int, ...], axes: Axes, buffer: Buffer, layout: Layout, grid_rank: int
    ) -> "Port":
        of_grid, of_buffer = [0] * grid_rank, []
        for dim, stride in zip(buffer.dims, layout.strides, strict=True):
            if dim.grid_axis is None:
                of_buffer.append(stride * buffer.dtype.itemsize)
            else:
                of_grid[dim.grid_axis] = stride * buffer.dtype.itemsize
        # A buffer has no dimension of length 1.
        strides = tuple(0 if extent == 1 else of_buffer.pop(0) for extent in shape)
        return cls(shape, buffer.dtype, axes, tuple(of_grid), strides, aligned(layout.size))

    def where_it_varies(self, counts: Sequence[int]) -> tuple[int, ...]:
        """These counts, with 1 along the other axes of the grid."""
        return tuple(count if self.axes >> axis & 1 else 1 for axis, count in enumerate(counts))


class Packed:
    """An array, tile by tile. The last tile along an axis is filled up with its last instance."""

    def __init__(self, port: Port, counts: Sequence[int], tile: Sequence[int]) -> None:
        self.port = port
        self.counts = port.where_it_varies(counts)
        self.tile = port.where_it_varies(tile)
        tiles = tile_counts(self.counts, self.tile)
        memory = aligned_zeros(math.prod(tiles) * port.size)
        self.address = memory.ctypes.data
        self.steps: list[int] = []  # the bytes from one tile to the next, along each axis
        self._filled: tuple[int, ...] = ()
        shape, strides = list[int](), list[int]()
        for axis, (count, size) in enumerate(zip(tiles, self.tile, strict=True)):
            self.steps.append(math.prod(tiles[axis + 1 :]) * port.size if count > 1 else 0)
            self._filled += (count * size,)
            shape += [count, size]
            strides += [self.steps[axis], port.grid_strides[axis]]
        self._view = np.ndarray(
            (*shape, *port.shape), port.dtype, memory, strides=(*strides, *port.strides)
        )

    def write(self, array: np.ndarray) -> "Packed":
        """An array that is the same along some axes of the grid may have any length there."""
        whole = self.counts + self.port.shape
        if array.shape != whole:
            if array.ndim == len(whole):
                array = array[tuple(map(slice, self.counts))]
            array = np.broadcast_to(array, whole)
        for axis, (count, filled) in enumerate(zip(self.counts, self._filled, strict=True)):
            if filled > count:
                array = array.take(np.arange(filled), axis, mode="clip")
        self._view[...] = array.reshape(self._view.shape)
        return self

    def read(self) -> np.ndarray:
        return self._view.reshape(self._filled + self.port.shape)[tuple(map(slice, self.counts))]
