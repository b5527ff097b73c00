"""Claiming a run's folder, so that no run ever writes into another's.

A hidden file ``.launch-TOKEN`` marks a folder as claimed. It lists the launchers that own it, so that ranks which
torchrun restarts find their own run and no other.
"""

import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import IO, NamedTuple

from dptorch.errors import InputError
from dptorch.tasks.world import World

CONDITIONAL_MARK = ".conditional"
"""A file that says that the run in its folder has had assumptions."""

_RUNS = Path("runs")
_LAUNCH = ".launch-"
_LOCK = ".lock-"
# The ranks of a killed launcher need a moment to stop, so a lock is tried for five seconds.
_TRIES_TO_LOCK = 50
_SECONDS_BETWEEN_TRIES = 0.1


class RunFolder(NamedTuple):
    """A folder that this launch owns, and whether it continues a run that is already there."""

    path: Path
    is_resumed: bool


@contextmanager
def claimed_folder(out: str | None, label: str, resume: bool, world: World, member: str = "") -> Iterator[RunFolder]:
    """Make the folder on every host, and claim it. A start that fails leaves no mark to block the next.

    Args:
        out: The folder, or None for a new one under runs/.
        label: The end of a new folder's name.
        resume: Whether a run in the folder may be continued.
        world: The processes of the launch, which all enter this together.
        member: Tells apart the runs of one launch.
    """
    mark = f"{_LAUNCH}{world.token}{member}"
    path = None
    try:
        with world.together():
            first_number = max(world.all_gather(0 if out else _next_number()))
            choice = ("", False)
            if world.rank == 0:
                path = Path(out).expanduser() if out else _new_folder(label, first_number, world)
                choice = (str(path), resume or _was_begun_by(world, path))
                _mark(path, mark, choice[1], world)
            name, is_resumed = world.all_gather(choice)[0]
            path = Path(out).expanduser() if out else Path(name)
            _mark(path, mark, is_resumed, world)
        yield RunFolder(path, is_resumed)
    except BaseException:
        if path is not None:
            _unmark(path, mark)
        raise


def claim_folder(out: str | None, label: str, resume: bool, world: World) -> RunFolder:
    """Claim a folder for a command that writes into it at once."""
    with claimed_folder(out, label, resume, world) as folder:
        return folder


def _was_begun_by(world: World, folder: Path) -> bool:
    """Return whether torchrun has restarted these ranks, and the run in the folder is theirs."""
    if not world.restarted:
        return False
    with suppress(OSError):
        return any(world.launchers & set(mark.read_text().split()) for mark in folder.glob(f"{_LAUNCH}*"))
    return False


def _contents(folder: Path) -> set[str]:
    """Return the names in a folder, without the locks and the empty folders that a mere start leaves."""
    entries = (entry for entry in folder.iterdir() if not entry.name.startswith(_LOCK))
    return {entry.name for entry in entries if not (entry.is_dir() and _is_unused(entry))}


def _is_unused(folder: Path) -> bool:
    """Return whether this is a folder of checkpoints with none in it, or that of a run which never began."""
    names = [entry.name for entry in folder.iterdir()]
    if folder.name == "checkpoints":
        return not names
    return "checkpoints" in names and not _contents(folder)


def _next_number() -> int:
    """Return the next free number under runs/. Names stay short, since TensorBoard names a run by its folder."""
    matches = (re.match(r"(\d+)_", folder.name) for folder in _RUNS.glob("*"))
    return max((int(match[1]) for match in matches if match), default=0) + 1


def _new_folder(label: str, first_number: int, world: World) -> Path:
    """Make a numbered folder under runs/, or return the one that these ranks had before their restart."""
    for folder in _RUNS.glob("*"):
        if _was_begun_by(world, folder):
            return folder
    for number in count(first_number):
        folder = _RUNS / f"{number:03}_{label}"
        try:
            folder.mkdir(parents=True)
            break
        except FileExistsError:
            if not folder.exists():
                raise InputError("runs is a file, and cannot hold the output. Choose a folder with out=DIR.") from None
        except OSError as error:
            raise InputError(f"Cannot create {folder}: {error.strerror}. Choose a folder with out=DIR.") from error
    return folder


def _mark(folder: Path, mark: str, is_resumed: bool, world: World) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        present = _contents(folder)
        if mark not in present:
            _require_free(folder, present, is_resumed)
            (folder / mark).write_text("\n".join(world.launchers))
        if not is_resumed and len(list(folder.glob(f"{_LAUNCH}*"))) > 1:
            raise InputError(f"Another run is starting in {folder}. Choose another out.")
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another out.") from error


def _require_free(folder: Path, present: set[str], is_resumed: bool) -> None:
    holds_a_run = "config.yaml" in present or any(name.startswith(_LAUNCH) for name in present)
    if holds_a_run and not is_resumed:
        raise InputError(
            f"The folder {folder} already holds a run. Choose another out, or continue that run with resume=true."
        )
    if present and not holds_a_run:
        raise InputError(f"The folder {folder} already holds files. Choose another out.")


def _unmark(folder: Path, mark: str) -> None:
    """Remove the mark and the folder, if nothing else has been written there."""
    with suppress(OSError):
        if all(name.startswith(_LAUNCH) for name in _contents(folder)):
            (folder / mark).unlink()
            folder.rmdir()


@contextmanager
def locked(folder: Path, rank: int) -> Iterator[None]:
    """Inside this block, no second process can resume the run in the folder as this rank."""
    with open(folder / f"{_LOCK}{rank}", "w") as file:
        if not _take_the_lock(file):
            raise InputError(f"The run in {folder} is still going. Stop it before resuming.")
        yield


def _take_the_lock(file: IO[str]) -> bool:
    if sys.platform == "win32":
        return True
    import fcntl

    for _ in range(_TRIES_TO_LOCK):
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        except BlockingIOError:
            time.sleep(_SECONDS_BETWEEN_TRIES)
        except OSError:  # a file system without locks
            return True
    return False
