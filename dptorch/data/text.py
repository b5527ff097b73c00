"""Reading files as bytes and as text, and writing CSV files that are safe to open in a spreadsheet."""

import codecs
import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from dptorch._utils.files import atomically
from dptorch._utils.limits import DEFAULT_LIMITS, Limits
from dptorch.data.archives import unpacked
from dptorch.data.text_encodings import detect_encoding, marked_encoding
from dptorch.errors import InputError

_NUMBER = re.compile(r"[+-]?[0-9.]+(e[+-]?[0-9]+)?")
_STARTS_OF_FORMULAS = ("=", "+", "-", "@")


def read_bytes(path: str | Path, limits: Limits = DEFAULT_LIMITS, key: str = "data.path") -> bytes:
    """Return a file's content, unpacked if it is gzip, bzip2, xz or zip. ``key`` is the setting that named the file."""
    file = Path(path).expanduser()
    try:
        limits.check("bytes", file.stat().st_size, str(path))
        content = file.read_bytes()
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. Check {key}; it is relative to {Path.cwd()}.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check {key}.") from error
    content = unpacked(content, str(path), limits)
    if not content or content.isspace():
        raise InputError(f"{path} is empty. Check {key}.")
    return content


def decode(
    content: bytes,
    path: str | Path,
    encoding: str | None = None,
    unmarked: str | None = None,
    likely: str | None = None,
    checks_korean: bool = True,
) -> tuple[str, str]:
    """Return a file's text, with plain line ends, and the name of its encoding.

    Args:
        content: The file's bytes.
        path: What messages call the file.
        encoding: The encoding that the user gave, which comes before all else.
        unmarked: The encoding of a file with no byte-order mark. If None, it is detected.
        likely: The code page to take if detection finds that the file is not Unicode.
        checks_korean: Whether a file that is detected as Korean is checked for being Chinese.
    """
    encoding = encoding or marked_encoding(content) or unmarked or detect_encoding(content, path, likely, checks_korean)
    try:
        text = content.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{path} is not {encoding} text ({error}). Set data.encoding.") from error
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")  # a byte-order mark, and DOS's end of file or padding
    if "\x00" in text:
        raise InputError(f"{path} is not a text file. Save it as CSV, xlsx or Parquet.")
    return text.replace("\r\n", "\n").replace("\r", "\n"), encoding


def write_csv(path: str | Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file atomically. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    with atomically(Path(path)) as file:
        writer = csv.writer(codecs.getwriter("utf-8")(file), lineterminator="\n")
        writer.writerow(map(_escape_formula, header))
        writer.writerows(map(_escape_formula, row) for row in rows)


def _escape_formula(cell: object) -> object:
    if not isinstance(cell, str) or _NUMBER.fullmatch(cell):
        return cell
    if cell.lstrip().startswith(_STARTS_OF_FORMULAS) or cell.startswith(("\t", "\r")):
        return f"'{cell}"
    return cell
