"""A compiled procedure, and how it is called."""

from collections.abc import Sequence
from concurrent.futures import CancelledError, Future, wait
from typing import Any, NamedTuple

import numpy as np

from jaxagd._fused.cpu import packing
from jaxagd._fused.cpu.layout import tile_counts
from jaxagd._fused.cpu.packing import Packed, Port
from jaxagd._fused.interrupt import Interrupt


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
            grid = port.where_it_varies(counts), port.where_it_varies(self.tile)
            if arg.port != port or (arg.counts, arg.tile) != grid:
                raise AssertionError("An argument was packed for another kernel or another grid.")
        results = [Packed(port, counts, self.tile) for port in self.results]
        tiles = tile_counts(counts, self.tile)
        pointers = _pointers([*packed, *self.constants, *results], tiles)
        scratch = packing.aligned_zeros(self.scratch_bytes)
        if len(pointers):
            is_interrupted = self._compiled(interrupt).call(
                pointers.ctypes.data, len(pointers), scratch.ctypes.data, interrupt.address
            )
            if is_interrupted:
                raise CancelledError
        return [result.read() for result in results]

    def _compiled(self, interrupt: Interrupt) -> Any:
        while not wait([self.function], timeout=0.1).done:
            if interrupt.is_set():
                raise CancelledError
        return self.function.result()


def _pointers(arrays: list[Packed], tiles: list[int]) -> np.ndarray:
    """[tile, array]"""
    steps = np.array([array.steps for array in arrays], np.int64).reshape(-1, len(tiles))
    positions = np.indices(tiles).reshape(len(tiles), -1).T
    addresses = positions @ steps.T + [array.address for array in arrays]
    return np.ascontiguousarray(addresses, np.int64)
