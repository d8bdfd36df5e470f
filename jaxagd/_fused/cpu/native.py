"""From LLVM IR to a function in this process. It is the only module that drives LLVM."""

import contextlib
import ctypes
import functools
import hashlib
import itertools
import os
import tempfile
import threading
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding as llvm

from jaxagd._fused.cpu.emit import ENTRY
from jaxagd._fused.cpu.target import Target

_SIGNATURE = ctypes.CFUNCTYPE(
    ctypes.c_int32, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p
)
_DIGEST_BYTES = 32
_lock = threading.Lock()
_library_numbers = itertools.count()


@functools.cache
def _machine(target: Target) -> Any:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    options = {"cpu": target.cpu, "features": target.features, "reloc": "pic", "codemodel": "small"}
    return llvm.Target.from_triple(target.triple).create_target_machine(opt=2, **options)


def _optimised(text: str, target: Target) -> Any:
    """The loops are already vectorised, hoisted and unrolled, so LLVM has only to tidy up."""
    machine = _machine(target)
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = target.triple, str(machine.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.add_loop_rotate_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return module


def object_code(text: str, target: Target) -> bytes:
    with _lock:
        return _machine(target).emit_object(_optimised(text, target))


def assembly(text: str, target: Target) -> str:
    with _lock:
        return _machine(target).emit_assembly(_optimised(text, target))


def _cached_object_code(text: str, target: Target, directory: Path) -> bytes:
    """A file starts with a checksum, since damaged code would end the process."""
    key = hashlib.sha256(repr((text, target, llvmlite.__version__)).encode())
    path = directory / f"fused-{key.hexdigest()}.o"

    def checksum(code: bytes) -> bytes:
        return hashlib.sha256(key.digest() + code).digest()

    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:_DIGEST_BYTES] == checksum(stored[_DIGEST_BYTES:]):
            return stored[_DIGEST_BYTES:]
    code = object_code(text, target)
    with contextlib.suppress(OSError):
        directory.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=directory) as scratch:
            Path(scratch, "code").write_bytes(checksum(code) + code)
            os.replace(Path(scratch, "code"), path)
    return code


@functools.cache
def _linker() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.create_lljit_compiler(use_jit_link=True)


class Function:
    """Compiled code, which stays loaded for as long as this object lives."""

    def __init__(self, text: str, target: Target, cache: Path | None) -> None:
        code = _cached_object_code(text, target, cache) if cache else object_code(text, target)
        builder = llvm.JITLibraryBuilder().add_object_img(code).add_current_process()
        with _lock:
            name = f"kernel{next(_library_numbers)}"
            self._library = builder.export_symbol(ENTRY).link(_linker(), name)
        self.call = _SIGNATURE(self._library[ENTRY])
