"""Writing files so that each appears whole or not at all, and a failure names it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """A full disk's error has no file name. torch hides it behind one of its own."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        cause = error if isinstance(error, OSError) else error.__context__
        if not isinstance(cause, OSError):
            raise
        raise OSError(cause.errno, cause.strerror, str(path)) from error


@contextmanager
def atomically(path: Path, mode: int = 0o666) -> Iterator[IO[bytes]]:
    draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}.part")
    try:
        with naming(path):
            with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomically(path) as file:
        file.write(text.encode())


def write_tensors(path: Path, value: object, mode: int = 0o666) -> None:
    import torch

    with atomically(path, mode) as file:
        torch.save(value, file)
