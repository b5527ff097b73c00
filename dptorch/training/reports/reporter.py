"""Where the words of a run go: to the terminal for a command, and to Python's warnings for a call."""

import inspect
import textwrap
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from dptorch._utils.text_tables import Rows
from dptorch.training.reports import terminal
from dptorch.training.reports.progress import Advance, Label, no_progress, progress

_WARNING = "Warning: "
_WIDTH = 100


class Reporter:
    """Prints all that a run has to say."""

    def say(self, *lines: str, every_rank: bool = False, wrap: bool = False) -> None:
        """Report these lines. With ``every_rank``, each rank has lines of its own."""
        terminal.say(*(wrapped(lines) if wrap else lines), every_rank=every_rank)

    def table(self, header: Sequence[str], rows: Rows) -> None:
        """Report a table of figures."""
        terminal.show_table(header, rows)

    def folder(self, folder: Path) -> None:
        """Report where the output is."""
        terminal.show_folder(folder)

    def progress(self, label: Label, total: int) -> AbstractContextManager[Advance]:
        """Return a context that shows the progress of long work."""
        return progress(label, total)


class WarningReporter(Reporter):
    """Prints nothing but progress, and raises each line that is a warning through Python's ``warnings``."""

    def __init__(self, shows_progress: bool = True) -> None:
        self._shows_progress = shows_progress
        self._raised: set[str] = set()

    def say(self, *lines: str, every_rank: bool = False, wrap: bool = False) -> None:
        for line in lines:
            speaker, is_a_warning, message = line.partition(_WARNING)
            if is_a_warning and message not in self._raised:
                self._raised.add(message)
                warn(speaker + message)

    def table(self, header: Sequence[str], rows: Rows) -> None:
        pass

    def folder(self, folder: Path) -> None:
        pass

    def progress(self, label: Label, total: int) -> AbstractContextManager[Advance]:
        return progress(label, total) if self._shows_progress else no_progress()


def warn(message: str) -> None:
    """Raise a warning that points at the user's own call. A run that stops short gets scikit-learn's category."""
    category: type[Warning] = UserWarning
    if "did not converge" in message:
        from sklearn.exceptions import ConvergenceWarning

        category = ConvergenceWarning
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("dptorch."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def wrapped(lines: Sequence[str]) -> list[str]:
    """Return the lines broken at spaces to the terminal's usual width."""
    wrapper = textwrap.TextWrapper(_WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
    return [part for line in lines for part in wrapper.wrap(line)]
