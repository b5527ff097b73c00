"""JSON files, as a run writes and reads them."""

import json
from pathlib import Path
from typing import Any

from dptorch._utils.files import write_text
from dptorch.errors import InputError


def write_json(path: Path, value: object) -> None:
    """Write ``value`` atomically. NaN and infinity, which JSON lacks, become null."""
    strict = json.loads(json.dumps(value), parse_constant=lambda _: None)
    write_text(path, json.dumps(strict, indent=2) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    """Read a file of a run's folder or of a release folder."""
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"Cannot read {path}: {error}. Copy the whole folder again.") from error
