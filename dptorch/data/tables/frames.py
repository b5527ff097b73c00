"""Data frames as a source of tables. ``formats/data_frames.py`` reads them, by the same rules as files."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Frame:
    """This wraps a pandas or Polars frame, or an Arrow table, with the name by which messages call it."""

    content: Any
    name: str = "the data frame"


def is_frame(value: object) -> bool:
    """Return whether ``value`` is a data frame. This imports no library of frames."""
    kind = type(value)  # asking a lazy frame itself for its columns would start to evaluate it
    libraries = {base.__module__.partition(".")[0] for base in kind.__mro__}
    return hasattr(kind, "columns") and bool(libraries & {"pandas", "polars", "pyarrow"} or hasattr(kind, "iloc"))
