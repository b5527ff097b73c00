"""Detecting the encoding of a text file: Unicode, or one of Windows' code pages."""

import codecs
import re
from pathlib import Path

from dptorch.errors import InputError

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16's, with which it begins
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "cp950"]
_NON_ASCII_WORD = re.compile(rb"[^\s,;]*[\x80-\xff][^\s,;]*")
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]")  # a run of accents, or a byte that cp1252 lacks
_HAN = re.compile("[\u4e00-\u9fff\uf900-\ufaff]")
_HANGUL = re.compile("[\uac00-\ud7a3]")
_UNDECODABLE = "\ufffd"

# These bound the work on a large file.
_SAMPLE_BYTES = 4000
_SAMPLE_LINES = 2000
_LONGEST_LINE = 1000

_ACCENTS_FOR_EACH_STRAY_BYTE = 3  # with more characters outside ASCII than this, a file is damaged UTF-8
_HANGUL_FOR_EACH_HAN = 10  # Korean text has at least so many, and so many different ones show that it is Korean


def marked_encoding(content: bytes) -> str | None:
    """Return the encoding that the content's byte-order mark names, if it has one."""
    return next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)


def detect_encoding(content: bytes, path: str | Path, likely: str | None, checks_korean: bool) -> str:
    """Return the encoding of content with no byte-order mark. A ``likely`` code page is taken if it is not Unicode."""
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        high_bytes = content[offset:_SAMPLE_BYTES:2]
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    if _is_utf8(content, path):
        return "utf-8"
    if likely and not likely.startswith("utf"):
        return likely

    lines = [line[:_LONGEST_LINE] for line in content.splitlines() if not line.isascii()][:_SAMPLE_LINES]
    words = b" ".join(_NON_ASCII_WORD.findall(b"\n".join(lines)))
    # Accents scattered among Latin letters read as Western: a detector cannot tell those pages apart.
    if not _NOT_WESTERN.search(words):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    if best is None:
        raise InputError(f"{path} is not text in a known encoding. Set data.encoding, or save it as UTF-8.")
    if best.encoding == "cp949" and checks_korean:
        return _korean_or_chinese(words, path)
    return best.encoding


def _is_utf8(content: bytes, path: str | Path) -> bool:
    """Return whether the content is UTF-8, and raise an error if it is so but for a few stray bytes."""
    try:
        content.decode()
    except UnicodeDecodeError as error:
        text = content.decode(errors="replace")
        non_ascii_count = len(text) - len(text.encode("ascii", "ignore"))
        if non_ascii_count <= _ACCENTS_FOR_EACH_STRAY_BYTE * text.count(_UNDECODABLE):
            return False
        row = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path} is UTF-8, except in row {row}, which has a byte of another "
            "encoding. Correct that row, or set data.encoding."
        ) from None
    return True


def _korean_or_chinese(words: bytes, path: str | Path) -> str:
    """Return the code page of words that the detector takes for Korean.

    Read as Korean, one Chinese character in three comes out as Han, which Korean tables hardly have.
    """
    korean = words.decode("cp949", "replace")
    chinese = words.decode("gb2312", "replace")
    if _UNDECODABLE in chinese:
        return "cp949"
    han_count = len(set(_HAN.findall(korean)))
    hangul_count = len(set(_HANGUL.findall(korean)))
    if han_count > hangul_count / _HANGUL_FOR_EACH_HAN:
        return "gb18030"
    if hangul_count < _HANGUL_FOR_EACH_HAN:
        raise InputError(
            f"{path} could be Chinese ({chinese.split()[0][:12]}) or Korean ({korean.split()[0][:12]}). Set "
            "data.encoding=gbk or data.encoding=cp949."
        )
    return "cp949"
