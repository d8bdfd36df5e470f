"""A flag that Python sets, and that running kernels read."""

import ctypes


class Interrupt:
    """Once it is set, from any thread, a kernel stops within a turn of its innermost loop."""

    def __init__(self) -> None:
        self._flag = ctypes.c_int32(0)

    @property
    def address(self) -> int:
        return ctypes.addressof(self._flag)

    def set(self) -> None:
        self._flag.value = 1

    def is_set(self) -> bool:
        return bool(self._flag.value)
