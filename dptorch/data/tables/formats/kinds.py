"""What kind of file some bytes are. The content decides, and not the file's name."""

import re

from dptorch._utils.limits import Limits
from dptorch.data.archives import zip_kind
from dptorch.errors import InputError

WORKBOOKS = ("xlsx", "xls", "xlsb", "ods")
_READ = {
    "Parquet": rb"PAR1[\x00-\x1f]",
    "Feather": rb"ARROW1",
    "npy": rb"\x93NUMPY",
    "xls": rb"\xd0\xcf\x11\xe0",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    "SPSS": rb"\$FL[23]",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
}
_OTHERS = {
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
_ZIPPED = {"docx": "a Word document", "torch": "a file of torch's", "zip": "an archive within an archive"}


def kind_of(content: bytes, source: str, limits: Limits) -> str:
    """``text`` for anything that is not known to be something else."""
    if content.startswith(b"PK\x03\x04"):
        kind = zip_kind(content, source, limits)
        other = _ZIPPED.get(kind)
    else:
        kind = next((name for name, mark in _READ.items() if re.match(mark, content)), "text")
        other = next((name for name, mark in _OTHERS.items() if re.match(mark, content[:4000])), None)
    if other:
        raise InputError(
            f"{source} is {other}, which is not read as a table. Save it as CSV, or load it with data._target_."
        )
    return kind
