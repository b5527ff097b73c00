"""What a run prints, on any console and under any launcher."""

import codecs
import os
import shlex
import sys
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TextIO

from dptorch._utils.text_tables import Rows, printable, text_table

_ASCII_SIGNS = {
    "→": "->",
    "≥": ">=",
    "≤": "<=",
    "−": "-",
    "─": "-",
    "‖": "||",
    "√": "sqrt",
    "±": "+-",
    "×": "x",
    "·": "*",
}
_SPELLING_HANDLER = "dptorch.spelled"


def speaks_for_its_host() -> bool:
    """Return whether this process prints. Of the ranks on one host, only the first does."""
    return os.environ.get("LOCAL_RANK", "0") == "0"


def say(*lines: str, every_rank: bool = False) -> None:
    """Print lines that may hold a user's text, once for each host unless ``every_rank`` has its own to say."""
    if lines and (every_rank or speaks_for_its_host()):
        write("\n".join(map(printable, lines)))


def write(text: str, stream: TextIO | None = None) -> None:
    """Print text in whatever the console can show. A reader who has gone, as ``head`` does, does not end the run."""
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, _SPELLING_HANDLER).decode(encoding), file=stream, flush=True)
    except OSError:
        with suppress(OSError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    """Return ASCII for a character that the console's code page lacks, such as "epsilon" for ε."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    name = unicodedata.name(character, "")
    if character in _ASCII_SIGNS:
        spelling = _ASCII_SIGNS[character]
    elif name.startswith("GREEK"):
        spelling = name.split()[-1].lower().replace("lamda", "lambda")
    else:
        without_accents = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
        spelling = without_accents or f"\\u{ord(character):04x}"
    return spelling, error.start + 1


codecs.register_error(_SPELLING_HANDLER, _spelled_out)


def show_table(header: Sequence[str], rows: Rows) -> None:
    """Print a table, set off by empty lines."""
    if speaks_for_its_host():
        indented = (f"  {line}" for line in text_table(header, rows).splitlines())
        write("\n".join(["", *indented, ""]))


def show_folder(folder: Path) -> None:
    """Say where the output is, and how to see its charts."""
    say(f"Output: {folder}", f"Charts: tensorboard --logdir {shlex.quote(str(folder))}")
