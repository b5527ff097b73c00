"""Files as bytes and as text, and text that is safe to hand to a spreadsheet."""

import codecs
import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from dptorch._utils.files import atomically
from dptorch._utils.limits import DEFAULT_LIMITS, Limits
from dptorch.data.archives import unpacked
from dptorch.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "cp950"]


def read_bytes(path: str | Path, limits: Limits = DEFAULT_LIMITS, key: str = "data.path") -> bytes:
    """The file's content, unpacked if it is gzip, bzip2, xz or zip. ``key`` is the setting that named the file."""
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
    earlier: bool = False,
) -> tuple[str, str]:
    """The text, with plain line ends, and its encoding: as given, as marked, ``unmarked``, or else detected.

    A ``likely`` code page is taken for a file that is not Unicode.
    """
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    encoding = encoding or marked or unmarked or _detect(content, path, likely, earlier)
    try:
        text = content.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{path} is not {encoding} text ({error}). Set data.encoding.") from error
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{path} is not a text file. Save it as CSV, xlsx or Parquet.")
    return text.replace("\r\n", "\n").replace("\r", "\n"), encoding


def _detect(content: bytes, path: str | Path, likely: str | None, earlier: bool) -> str:
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if (high := content[start:4000:2]).count(0) > len(high) / 2:
            return encoding
    try:
        content.decode()
        return "utf-8"
    except UnicodeDecodeError as error:
        lenient = content.decode(errors="replace")
        broken = lenient.count("\ufffd")
        if len(lenient) - len(lenient.encode("ascii", "ignore")) > 3 * broken:  # mostly valid accents
            raise InputError(
                f"{path} is UTF-8, except in row {content.count(10, 0, error.start) + 1}, which has a byte of another "
                "encoding. Correct that row, or set data.encoding."
            ) from None
    if likely and not likely.startswith("utf"):
        return likely
    foreign = re.findall(rb"[^\s,;]*[\x80-\xff][^\s,;]*", b"\n".join(_foreign_lines(content)))
    # Accents scattered among Latin letters read as Western: a detector cannot tell those pages apart.
    if not any(re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", word) for word in foreign):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(b" ".join(foreign), cp_isolation=_CODE_PAGES).best()
    if best is None:
        raise InputError(f"{path} is not text in a known encoding. Set data.encoding, or save it as UTF-8.")
    if best.encoding == "cp949" and not earlier:
        return _korean_or_chinese(b" ".join(foreign), path)
    return best.encoding


def _korean_or_chinese(words: bytes, path: str | Path) -> str:
    """Read as Korean, one Chinese character in three comes out as Han, which Korean tables hardly have."""
    korean, chinese = words.decode("cp949", "replace"), words.decode("gb2312", "replace")
    han, hangul = (set(re.findall(letters, korean)) for letters in ("[\u4e00-\u9fff\uf900-\ufaff]", "[\uac00-\ud7a3]"))
    if "\ufffd" in chinese:
        return "cp949"
    if len(han) > len(hangul) / 10:
        return "gb18030"
    if len(hangul) < 10:
        raise InputError(
            f"{path} could be Chinese ({chinese.split()[0][:12]}) or Korean ({korean.split()[0][:12]}). Set "
            "data.encoding=gbk or data.encoding=cp949."
        )
    return "cp949"


def _foreign_lines(content: bytes) -> list[bytes]:
    return [line[:1000] for line in content.splitlines() if not line.isascii()][:2000]


def write_csv(path: str | Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    with atomically(Path(path)) as file:
        writer = csv.writer(codecs.getwriter("utf-8")(file), lineterminator="\n")
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)


def _inert(cell: object) -> object:
    if not isinstance(cell, str) or re.fullmatch(r"[+-]?[0-9.]+(e[+-]?[0-9]+)?", cell):
        return cell
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) or cell[:1] in ("\t", "\r") else cell
