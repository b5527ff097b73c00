"""What a finished run hands back."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

History = dict[str, tuple[list[int], list[float]]]


@dataclass
class Result:
    """``summary`` is summary.json. ``history`` maps each TensorBoard tag to its (rounds, values).

    ``statement`` is what the run says at its end, and ``brief`` the part of it that a comparison repeats.
    """

    folder: Path
    summary: dict[str, Any]
    history: History
    statement: list[str]
    brief: list[str] = field(default_factory=list)
