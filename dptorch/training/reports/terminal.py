"""What a command prints."""

import codecs
import io
import os
import shlex
import sys
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

_SIGNS = {"→": "->", "≥": ">=", "≤": "<=", "−": "-", "─": "-", "‖": "||", "√": "sqrt", "±": "+-", "×": "x", "·": "*"}


def is_first_rank() -> bool:
    return os.environ.get("RANK", "0") == "0"


def _speaks() -> bool:
    """Each host has one voice."""
    return os.environ.get("LOCAL_RANK", "0") == "0"


def say(*lines: str, every_rank: bool = False) -> None:
    if lines and (every_rank or _speaks()):
        write("\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines))


def write(text: str, stream: TextIO | None = None) -> None:
    """A reader who has gone, as ``head`` does, must not end the run."""
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "dptorch.spelled").decode(encoding), file=stream, flush=True)
    except OSError:
        with suppress(OSError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _spelled(error: UnicodeError) -> tuple[str, int]:
    """In place of what the console's code page lacks."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    name = unicodedata.name(character, "")
    greek = name.split()[-1].lower().replace("lamda", "lambda") if name.startswith("GREEK") else None
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _SIGNS.get(character) or greek or plain or f"\\u{ord(character):04x}", error.start + 1


codecs.register_error("dptorch.spelled", _spelled)


def show_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    if not _speaks():
        return
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(*header, box=box.SIMPLE_HEAD, collapse_padding=True)
    for row in rows:
        table.add_row(*map(_cell, row))
    text = io.StringIO()
    Console(file=text, markup=False, emoji=False, highlight=False, width=240).print(table)  # so that no figure is cut
    write("\n".join(line.rstrip() for line in text.getvalue().splitlines()))


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    return "-" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def show_folder(folder: Path) -> None:
    say(f"Output: {folder}", f"Charts: tensorboard --logdir {shlex.quote(str(folder))}")


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the amount done. The bar shows on a terminal, once for each host."""
    if not _speaks() or not os.isatty(2):
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    bar = Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4)
    task = bar.add_task(label, total=total)
    bar.start()
    try:
        yield lambda done: bar.update(task, completed=done)
    finally:
        with suppress(OSError):  # the terminal may have hung up
            bar.stop()
