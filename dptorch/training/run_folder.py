"""Claiming an output folder, and writing into it safely."""

import json
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from dptorch._utils.files import write_text
from dptorch.errors import InputError
from dptorch.tasks.world import World


@contextmanager
def claimed_folder(
    out: str | None, label: str, resume: bool, world: World, member: str = ""
) -> Iterator[tuple[Path, bool]]:
    """The folder, made on every host, and whether a run in it is being continued.

    A marker lists the launchers that own it, so that torchrun's restarts find their own run and no other.
    ``member`` tells apart the runs of one launch. A start that fails leaves no marker to block the next.
    """
    marker, folder, choice = f".launch-{world.token}{member}", None, ("", False)
    try:
        with world.together():
            first = max(world.all_gather(0 if out else _next_number()))
            if world.rank == 0:
                folder = Path(out).expanduser() if out else _new_folder(label, first, world)
                choice = str(folder), resume or _is_restarted_in(folder, world)
                _mark(folder, marker, choice[1], world)
            name, continuing = world.all_gather(choice)[0]
            folder = Path(out).expanduser() if out else Path(name)
            _mark(folder, marker, continuing, world)
        yield folder, continuing
    except BaseException:
        if folder is not None:
            _unmark(folder, marker)
        raise


def claim_folder(out: str | None, label: str, resume: bool, world: World) -> tuple[Path, bool]:
    """For a command that writes at once."""
    with claimed_folder(out, label, resume, world) as claim:
        return claim


def _is_restarted_in(folder: Path, world: World) -> bool:
    markers = folder.glob(".launch-*") if world.restarted else ()
    with suppress(OSError):
        return any(world.launchers & set(marker.read_text().split()) for marker in markers)
    return False


def _contents(folder: Path) -> set[str]:
    """Without the locks and the empty folders that a start leaves."""
    entries = (entry for entry in folder.iterdir() if not entry.name.startswith(".lock-"))
    return {entry.name for entry in entries if not (entry.is_dir() and _is_idle(entry))}


def _is_idle(folder: Path) -> bool:
    """The folder of checkpoints before there is one, or that of a run which never began."""
    names = [entry.name for entry in folder.iterdir()]
    return not names if folder.name == "checkpoints" else "checkpoints" in names and not _contents(folder)


def _unmark(folder: Path, marker: str) -> None:
    with suppress(OSError):
        if all(name.startswith(".launch-") for name in _contents(folder)):
            (folder / marker).unlink()
            folder.rmdir()


def _next_number() -> int:
    """Short, since TensorBoard names a run by its folder."""
    numbers = (re.match(r"(\d+)_", folder.name) for folder in Path("runs").glob("*"))
    return max((int(number[1]) for number in numbers if number), default=0) + 1


def _new_folder(label: str, first: int, world: World) -> Path:
    if own := next((folder for folder in Path("runs").glob("*") if _is_restarted_in(folder, world)), None):
        return own
    for number in count(first):
        folder = Path(f"runs/{number:03}_{label}")
        try:
            folder.mkdir(parents=True)
            break
        except FileExistsError:
            if not folder.exists():
                raise InputError("runs is a file, and cannot hold the output. Choose a folder with out=DIR.") from None
        except OSError as error:
            raise InputError(f"Cannot create {folder}: {error.strerror}. Choose a folder with out=DIR.") from error
    return folder


def _mark(folder: Path, marker: str, continuing: bool, world: World) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        present = _contents(folder)
        is_run = "config.yaml" in present or any(name.startswith(".launch-") for name in present)
        if present and marker not in present and not (continuing and is_run):
            remedy = "Choose another out" + (", or continue that run with resume=true." if is_run else ".")
            raise InputError(f"The folder {folder} already holds {'a run' if is_run else 'files'}. {remedy}")
        if marker not in present:
            (folder / marker).write_text("\n".join(world.launchers))
        if not continuing and len(list(folder.glob(".launch-*"))) > 1:
            raise InputError(f"Another run is starting in {folder}. Choose another out.")
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another out.") from error


@contextmanager
def locked(folder: Path, rank: int) -> Iterator[None]:
    """Keeps a second process from resuming a run that is still going."""
    with open(folder / f".lock-{rank}", "w") as file:
        if sys.platform != "win32":
            import fcntl

            for tries_left in range(50, -1, -1):  # the ranks of a killed launcher need a moment to stop
                try:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                except BlockingIOError:
                    if not tries_left:
                        raise InputError(f"The run in {folder} is still going. Stop it before resuming.") from None
                    time.sleep(0.1)
                except OSError:  # a file system without locks
                    break
        yield


def write_json(path: Path, value: object) -> None:
    """NaN and infinity, which JSON lacks, become null."""
    strict = json.loads(json.dumps(value), parse_constant=lambda _: None)
    write_text(path, json.dumps(strict, indent=2) + "\n")
