"""What a run keeps from its beginning when a later release continues it."""

from dataclasses import dataclass, field

from dptorch.optim.base.defaults import Settings

EDITION = 2
"""Raised when a run would read its input or draw its noise in another way. Edition 1 scaled the bundled tables by
their training rows, and read a file even if one record could change how another is read."""


@dataclass(frozen=True)
class Earlier:
    """``settings`` are the algorithm's. The default stands for a new run."""

    settings: Settings = field(default_factory=dict)
    edition: int = EDITION
    was_conditional: bool = False
    rounds: int | None = None
    clip: float | None = None
    row_norm: float | None = None


NEW = Earlier()
