"""Writing files so that each appears whole or not at all, and a failure names it."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

_DEFAULT_MODE = 0o666  # as for ``open``: the umask decides who may read and write


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Raise any ``OSError`` of the block again, with ``path`` as its file name.

    The error of a full disk has no file name, and torch hides it behind a ``RuntimeError`` of its own.
    """
    try:
        yield
    except (OSError, RuntimeError) as error:
        cause = error if isinstance(error, OSError) else error.__context__
        if not isinstance(cause, OSError):
            raise
        raise OSError(cause.errno, cause.strerror, str(path)) from error


@contextmanager
def atomically(path: Path, mode: int = _DEFAULT_MODE) -> Iterator[IO[bytes]]:
    """Yield a temporary binary file, which replaces ``path`` once the block has ended and the bytes are on the disk.

    The file has the permissions ``mode`` from its creation on, so a secret is never readable by others.
    """
    temporary = path.with_name(f".{path.name}.{os.urandom(4).hex()}.part")
    try:
        with naming(path):
            with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write ``text`` atomically, as UTF-8."""
    with atomically(path) as file:
        file.write(text.encode())


def write_tensors(path: Path, value: object, mode: int = _DEFAULT_MODE) -> None:
    """Write ``value`` atomically, with ``torch.save``."""
    import torch

    with atomically(path, mode) as file:
        torch.save(value, file)


def sync_folder(folder: Path) -> None:
    """Make the folder's list of files durable."""
    if sys.platform == "win32":
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
