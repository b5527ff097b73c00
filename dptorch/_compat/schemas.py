"""What the schemas that dptorch bfb0664 wrote leave unsaid."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dptorch.data.schema import Schema


def unstated_source(file: Path) -> str:
    """Return the source of a schema that states none: ``inferred`` if a run wrote it, and otherwise ``public``."""
    folders = {file.parent, file.resolve().parent}
    return "inferred" if any(map(_is_a_run, folders)) else "public"


def _is_a_run(folder: Path) -> bool:
    config = folder / "config.yaml"
    if config.is_file() and config.read_bytes().startswith(b"format: "):
        return True
    return any((folder / name).exists() for name in (".started", "solution.csv")) or any(folder.glob(".launch-*"))


def takes_arff_as_text(schema: "Schema | None") -> bool:
    """Return whether a schema may come from an ARFF file that was read as delimited text, and so names no column."""
    if schema is None or schema.matching != "loose":
        return False
    return all(re.fullmatch(r"column_\d+", name) for name in schema.names)
