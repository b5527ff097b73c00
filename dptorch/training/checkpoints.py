"""One checkpoint file for each rank and round: atomic, versioned, and readable by its owner alone."""

import os
import pickle
import re
import sys
import zipfile
from pathlib import Path
from typing import Any

import torch

from dptorch._utils.files import atomically
from dptorch.errors import InputError, RunError
from dptorch.tasks.world import World

FORMAT = 1  # also raise it when an update rule changes: a private run must replay the same messages
_KEPT = 3


class Checkpoints:
    def __init__(self, folder: Path, world: World) -> None:
        self.folder, self.world = folder / "checkpoints", world
        self.folder.mkdir(mode=0o700, exist_ok=True)
        self.started = folder / ".started"  # outlives the checkpoints, which users delete for their keys
        self.skipped: list[str] = []
        for draft in self.folder.glob(f".rank{world.rank}-*.part"):
            draft.unlink()

    def _path(self, round_: int) -> Path:
        return self.folder / f"rank{self.world.rank}-round{round_:09}.pt"

    def _rounds(self) -> list[int]:
        names = (re.fullmatch(rf"rank{self.world.rank}-round(\d+)\.pt", f.name) for f in self.folder.iterdir())
        return sorted(int(name[1]) for name in names if name)

    def save(self, round_: int, state: dict[str, Any]) -> None:
        try:
            with atomically(self._path(round_), 0o600) as file:
                torch.save({"format": FORMAT, "round": round_, "ranks": self.world.ranks, **state}, file)
            _sync(self.folder)
        except (OSError, RuntimeError) as error:
            cause = getattr(error, "strerror", None) or getattr(error.__context__, "strerror", None) or error
            raise RunError(
                f"Could not write the checkpoint of round {round_} in {self.folder}: {cause}. The earlier "
                "checkpoints are whole. Free some space, and continue with resume=true."
            ) from error

    def prune(self, round_: int) -> None:
        """Call once every rank has saved ``round_``."""
        for old in [r for r in self._rounds() if r <= round_][:-_KEPT]:
            self._path(old).unlink()

    def newest(self) -> dict[str, Any] | None:
        """The newest checkpoint that every rank has whole."""
        own = self._rounds()
        if own and (last := read_state(self._path(own[-1]))) and last["ranks"] != self.world.ranks:
            raise InputError(
                f"The run had {last['ranks']} ranks, and this launch has {self.world.ranks}. Resume with as many "
                "processes as before."
            )
        for round_ in sorted(set.intersection(*map(set, self.world.all_gather(own))), reverse=True):
            state = read_state(self._path(round_))
            if all(self.world.all_gather(state is not None)):
                return state
            self.skipped.append(f"the checkpoint of round {round_} is damaged; falling back to the one before")
        return None

    def drop_after(self, round_: int) -> None:
        """Later files belong to a course that a changed setting may not repeat."""
        for later in self._rounds():
            if later > round_:
                self._path(later).unlink()


def stored_fingerprint(folder: Path, rank: int) -> dict[str, Any]:
    """From the rank's newest whole checkpoint; empty if there is none."""
    states = map(read_state, sorted(folder.glob(f"checkpoints/rank{rank}-round*.pt"), reverse=True))
    return next((state["fingerprint"] for state in states if state), {})


def read_state(path: Path) -> dict[str, Any] | None:
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:  # torch.load does not check the sums
                return None
        state = torch.load(path, map_location="cpu", weights_only=True)
        version = state["format"]
    except PermissionError:
        raise InputError(f"{path} can be read by its owner alone. Resume as that user.") from None
    except (OSError, RuntimeError, ValueError, EOFError, KeyError, zipfile.BadZipFile, pickle.UnpicklingError):
        return None
    if version != FORMAT:
        raise InputError(f"{path} has format {version}, and this version of dptorch reads {FORMAT}. Upgrade it.")
    return state


def _sync(folder: Path) -> None:
    if sys.platform != "win32":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
