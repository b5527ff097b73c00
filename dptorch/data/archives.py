"""Unpacking compressed files. The limit on their size holds as they unpack, so a zip bomb takes little memory."""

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

ZIP_SIGNATURE = b"PK\x03\x04"
_SIGNATURES_AND_OPENERS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_DOCUMENTS_BY_ENTRY = {  # in this order, since xlsb and docx files also hold the entry of xlsx
    "xl/workbook.bin": "xlsb",
    "word/document.xml": "docx",
    "[Content_Types].xml": "xlsx",
    "content.xml": "ods",
}
_FAILURES = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_NOT_DATA = re.compile(r"(^|/)(__MACOSX/|\.|(readme|licen[cs]e|index)(\.\w+)?$)|\.(names|md|pdf)$|/$", re.I)
_CHUNK_BYTES = 1 << 22
_SHARE_KEPT_UNMEASURED = 1 / 8  # of the limit; more is unpacked twice, first to measure it


def unpacked(content: bytes, path: str, limits: Limits) -> bytes:
    """Return the content, unpacked if it is compressed. A zip file that is a document, such as a workbook, stays."""
    for kind, (signature, opener) in _SIGNATURES_AND_OPENERS.items():
        if re.match(signature, content):
            return _unpack(opener, content, kind, path, limits)
    if not content.startswith(ZIP_SIGNATURE) or zip_kind(content, path, limits) != "zip":
        return content
    files = [name for name in zipfile.ZipFile(io.BytesIO(content)).namelist() if not _NOT_DATA.search(name)]
    if len(files) != 1:
        raise InputError(f"{path} is a zip file with {len(files)} files: {listed(files)}. Unpack it, and name one.")
    return _unpack(lambda source: zipfile.ZipFile(source).open(files[0]), content, "zip", path, limits)


def zip_kind(content: bytes, path: str, limits: Limits) -> str:
    """Return the format that a zip file's entries show, such as ``xlsx`` or ``npz``, or ``zip`` for a plain archive."""
    try:
        entries = zipfile.ZipFile(io.BytesIO(content)).infolist()
    except _FAILURES as error:
        raise InputError(f"{path} is a damaged zip or xlsx file ({error}). Copy or save it again.") from error
    limits.check("bytes", sum(entry.file_size for entry in entries), f"Unpacked, {path}")
    names = {entry.filename for entry in entries}
    if names and all(name.endswith(".npy") for name in names):
        return "npz"
    if any(name.endswith("/data.pkl") for name in names):
        return "torch"
    return next((kind for entry, kind in _DOCUMENTS_BY_ENTRY.items() if entry in names), "zip")


def _unpack(opener: Callable[[IO[bytes]], IO[bytes]], packed: bytes, kind: str, path: str, limits: Limits) -> bytes:
    """Return all that ``opener`` reads from the packed bytes. What is large is measured before any of it is kept."""
    source = io.BytesIO(packed)
    chunks: list[bytes] = []
    size = 0
    is_large = False
    try:
        with opener(source) as stream:
            while chunk := stream.read(_CHUNK_BYTES):
                size += len(chunk)
                is_large = size > limits.bytes * _SHARE_KEPT_UNMEASURED
                if not is_large:
                    chunks.append(chunk)
                    continue
                chunks.clear()
                # Three quarters of the size that the ratio so far predicts, as the rest may be packed less tightly.
                cautious_estimate = size * len(packed) // source.tell() // 4 * 3
                limits.check("bytes", max(size, cautious_estimate), f"Unpacked, {path}")
        return opener(io.BytesIO(packed)).read() if is_large else b"".join(chunks)
    except InputError:
        raise
    except _FAILURES as error:
        raise InputError(f"{path} is a damaged or encrypted {kind} file ({error}). Copy or pack it again.") from error
