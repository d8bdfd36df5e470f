"""Writing files whole or not at all, and reading npz archives without pickle."""

import contextlib
import io
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

TEMPORARY_SUFFIX = ".partial"


def is_writer() -> bool:
    """Of several processes, only the first writes."""
    # Asking for the index would start a backend.
    return not jax.distributed.is_initialized() or jax.process_index() == 0


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike) -> Iterator[IO[bytes]]:
    """A file that replaces `path` only once it is complete and on disk.

    A pipe or a device is written to instead, once the content is complete.
    """
    try:
        is_special = os.path.exists(path) and not os.path.isfile(path)
        with (_written_to if is_special else _replacing)(path) as file:
            yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OSError(error.errno, f"Could not write {path}: {error.strerror or error}") from error


@contextlib.contextmanager
def _written_to(path: str | os.PathLike) -> Iterator[IO[bytes]]:
    content = io.BytesIO()
    yield content
    Path(path).write_bytes(content.getbuffer())


@contextlib.contextmanager
def _replacing(path: str | os.PathLike) -> Iterator[IO[bytes]]:
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{uuid.uuid4().hex}{TEMPORARY_SUFFIX}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with open(temporary, "wb") as file:
            if target.exists():
                _copy_access(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _copy_access(source: Path, target: Path) -> None:
    status = source.stat()
    for owner in (status.st_uid, -1):  # Only root may give a file away, but the group can stay.
        with contextlib.suppress(OSError, AttributeError):
            os.chown(target, owner, status.st_gid)
            break
    shutil.copymode(source, target)


def write_npz(path: str | os.PathLike, arrays: Mapping[str, Any]) -> None:
    with atomic_write(path) as file:
        np.savez(file, **arrays)


def read_npz(path: str | os.PathLike) -> dict[str, np.ndarray]:
    """Every array in the file. Raises ValueError if it is not an intact npz archive."""
    with open(path, "rb") as file:
        try:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is cut short, or not an npz archive")
            # NumPy stops at the end that a header states, and so may never reach a checksum.
            if damaged := zipfile.ZipFile(file).testzip():
                raise ValueError(f"its {damaged} fails its checksum")
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                return {name: archive[name] for name in archive.files}
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
            raise ValueError(str(error)) from error


def newer_format(path: str | os.PathLike, version: int, known: int) -> ValueError:
    return ValueError(
        f"{path} has format version {version}, newer than the {known} that this release reads. "
        "Upgrade jaxagd."
    )
