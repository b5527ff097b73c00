"""The parts of a run that ``fit`` is given as Python objects, where the command line names a file or a class."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dptorch.data.schema import Schema
    from dptorch.data.tables.frames import Frame

IN_MEMORY = "(in memory)"
"""What the key of a file holds when an object takes the file's place."""


@dataclass(frozen=True, eq=False)
class Objects:
    """Each takes the place of the key that is named beside it."""

    table: "Frame | None" = None  # data.path
    test_table: "Frame | None" = None  # data.test_path
    schema: "Schema | None" = None  # data.schema
