"""Showing how far long work has come: a bar on a terminal or in a notebook, and a line now and then in a log."""

import html
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any

from dptorch.training.reports.terminal import speaks_for_its_host, write

Advance = Callable[[int], None]
"""Takes the amount of work that is done."""
Label = str | Callable[[], str]
"""What the work is called, or a function that says so anew each time."""

_SECONDS_BETWEEN_LOG_LINES = 30.0
_SECONDS_BETWEEN_FRAMES = 0.5  # in a notebook, where shorter work therefore shows nothing
_STANDARD_ERROR = 2


def progress(label: Label, total: int) -> AbstractContextManager[Advance]:
    """Return a context that shows the progress towards ``total``, once for each host."""
    if not speaks_for_its_host():
        return no_progress()
    if _is_in_a_notebook():
        return _notebook_bar(label, total)
    if os.isatty(_STANDARD_ERROR):
        return _terminal_bar(label, total)
    return nullcontext(
        _throttled(lambda done: write(_text(label, done, total), sys.stderr), _SECONDS_BETWEEN_LOG_LINES)
    )


def no_progress() -> AbstractContextManager[Advance]:
    """Return a context that shows nothing."""
    return nullcontext(lambda done: None)


def _text(label: Label, done: int, total: int) -> str:
    return f"{_name(label)}: {done:,} of {total:,}"


def _name(label: Label) -> str:
    return label if isinstance(label, str) else label()


def _throttled(show: Advance, seconds: float) -> Advance:
    """Return a function that calls ``show`` only when this many seconds have passed since it last did."""
    shown_at = time.monotonic()

    def advance(done: int) -> None:
        nonlocal shown_at
        if time.monotonic() - shown_at > seconds:
            show(done)
            shown_at = time.monotonic()

    return advance


def _is_in_a_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def _notebook_bar(label: Label, total: int) -> Iterator[Advance]:
    """Draw the browser's own progress bar, which needs no widgets, and remove it at the end."""
    from IPython.display import HTML, display

    handle: Any = None

    def show(done: int) -> None:
        nonlocal handle
        bar = HTML(f'<progress value="{done}" max="{total}"></progress> {html.escape(_text(label, done, total))}')
        if handle is None:
            handle = display(bar, display_id=True)
        else:
            handle.update(bar)

    try:
        yield _throttled(show, _SECONDS_BETWEEN_FRAMES)
    finally:
        if handle is not None:
            handle.update(HTML(""))


@contextmanager
def _terminal_bar(label: Label, total: int) -> Iterator[Advance]:
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    bar = Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4)
    task = bar.add_task(_name(label), total=total)
    bar.start()
    try:
        yield lambda done: bar.update(task, completed=done, description=_name(label))
    finally:
        with suppress(OSError):  # the terminal may have hung up
            bar.stop()
