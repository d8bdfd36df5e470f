"""The CPU that code is made for."""

import functools
import platform
from typing import NamedTuple

from jaxagd._fused.graph import Unsupported


class Target(NamedTuple):
    triple: str
    cpu: str
    features: str

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86_64")

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")

    @property
    def lanes(self) -> int:
        """The 32-bit numbers in a vector register. A 64-bit vector of as many takes two."""
        return 16 if self.has("avx512f") else 8 if self.has("avx") else 4

    @property
    def registers(self) -> int:
        return 16 if self.is_x86 and not self.has("avx512f") else 32


@functools.cache
def host() -> Target:
    from llvmlite import binding as llvm

    triple = llvm.get_process_triple()
    if not triple.startswith(("x86_64", "aarch64", "arm64")) or platform.system() == "Windows":
        raise Unsupported(f"the platform {triple}")
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # On some systems LLVM knows only the name of the CPU.
        features = ""
    return Target(triple, llvm.get_host_cpu_name(), features)
