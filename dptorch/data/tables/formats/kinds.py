"""Which format a file has. Its content decides, and not its name."""

import re

from dptorch._utils.limits import Limits
from dptorch.data.archives import ZIP_SIGNATURE, zip_kind
from dptorch.errors import InputError

WORKBOOKS = ("xlsx", "xls", "xlsb", "ods")
_SIGNATURES = {
    "Parquet": rb"PAR1[\x00-\x1f]",
    "Feather": rb"ARROW1",
    "npy": rb"\x93NUMPY",
    "xls": rb"\xd0\xcf\x11\xe0",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    "SPSS": rb"\$FL[23]",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
}
_SIGNATURES_OF_UNREAD_FORMATS = {
    "a JSON file": rb'(\xef\xbb\xbf)?\s*(\[\s*)?(\{\s*"|\[\s*[-\d"][^\n]*\]\s*,)',
    "an HTML or XML file": rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)",
    "a file of R's own, RDS or RData": rb"RD[XAB][23]\n|X\n\x00\x00\x00[\x02\x03]",
    "an HDF5 file": rb"\x89HDF",
    "a MATLAB file": rb"MATLAB \d\.\d MAT",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "an SQLite database": rb"SQLite format 3",
    "a PDF": rb"%PDF-",
    "a picture": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
    "a 7z, RAR or Zstandard archive": rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd",
    "a tar archive": rb"(?s).{257}ustar[\x00 ]",
}
_UNREAD_ZIP_FORMATS = {"docx": "a Word document", "torch": "a file of torch's", "zip": "an archive within an archive"}
_OPENING_BYTES = 4000  # this bounds the search for a signature


def kind_of(content: bytes, source: str, limits: Limits) -> str:
    """Return the name of the file's format, or ``text`` if it has no signature. A format with no reader is an error."""
    if content.startswith(ZIP_SIGNATURE):
        kind = zip_kind(content, source, limits)
        unread = _UNREAD_ZIP_FORMATS.get(kind)
    else:
        kind = _first_match(_SIGNATURES, content) or "text"
        unread = _first_match(_SIGNATURES_OF_UNREAD_FORMATS, content)
    if unread:
        raise InputError(
            f"{source} is {unread}, which is not read as a table. Save it as CSV, or load it with data._target_."
        )
    return kind


def _first_match(signatures: dict[str, bytes], content: bytes) -> str | None:
    opening = content[:_OPENING_BYTES]
    return next((name for name, signature in signatures.items() if re.match(signature, opening)), None)
