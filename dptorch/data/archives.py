"""Packed files. The limit on their size holds as they unpack."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import IO, Any

from dptorch._utils.limits import Limits
from dptorch.errors import InputError, listed

_STREAMS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_FAILURES = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_CLUTTER = re.compile(r"(^|/)(__MACOSX/|\.|(readme|licen[cs]e|index)(\.\w+)?$)|\.(names|md|pdf)$|/$", re.I)
_PIECE = 1 << 22


def unpacked(content: bytes, path: str, limits: Limits) -> bytes:
    """A zip file that is itself a document, such as a workbook, stays as it is."""
    for name, (mark, opener) in _STREAMS.items():
        if re.match(mark, content):
            return _drained(opener, content, name, path, limits)
    if not content.startswith(b"PK\x03\x04") or zip_kind(content, path, limits) != "zip":
        return content
    files = [name for name in zipfile.ZipFile(io.BytesIO(content)).namelist() if not _CLUTTER.search(name)]
    if len(files) != 1:
        raise InputError(f"{path} is a zip file with {len(files)} files: {listed(files)}. Unpack it, and name one.")
    return _drained(lambda source: zipfile.ZipFile(source).open(files[0]), content, "zip", path, limits)


def zip_kind(content: bytes, path: str, limits: Limits) -> str:
    try:
        entries = zipfile.ZipFile(io.BytesIO(content)).infolist()
    except _FAILURES as error:
        raise InputError(f"{path} is a damaged zip or xlsx file ({error}). Copy or save it again.") from error
    limits.check("bytes", sum(entry.file_size for entry in entries), f"Unpacked, {path}")
    names = {entry.filename for entry in entries}
    marks = {
        "xl/workbook.bin": "xlsb",
        "word/document.xml": "docx",
        "[Content_Types].xml": "xlsx",
        "content.xml": "ods",
    }
    if names and all(name.endswith(".npy") for name in names):
        return "npz"
    if any(name.endswith("/data.pkl") for name in names):
        return "torch"
    return next((kind for mark, kind in marks.items() if mark in names), "zip")


def _drained(opener: Callable[[IO[bytes]], IO[bytes]], packed: bytes, name: str, path: str, limits: Limits) -> bytes:
    """What is large is measured before any of it is kept."""
    source, size = io.BytesIO(packed), 0
    pieces: list[bytes] = []
    try:
        with opener(source) as stream:
            while piece := stream.read(_PIECE):
                size += len(piece)
                is_large = size > limits.bytes / 8
                pieces = [] if is_large else [*pieces, piece]
                if is_large:
                    limits.check("bytes", max(size, size * len(packed) // source.tell() // 4 * 3), f"Unpacked, {path}")
        return b"".join(pieces) if pieces or not size else opener(io.BytesIO(packed)).read()
    except InputError:
        raise
    except _FAILURES as error:
        raise InputError(f"{path} is a damaged or encrypted {name} file ({error}). Copy or pack it again.") from error
