"""One checkpoint file for each rank and round: atomic, versioned, and readable by its owner alone."""

import pickle
import re
import zipfile
from pathlib import Path
from typing import Any

import torch

from dptorch._utils.files import atomically, sync_folder
from dptorch.errors import InputError, RunError
from dptorch.tasks.world import World

FORMAT = 1  # also raise it when an update rule changes: a private run must replay the same messages
# A checkpoint holds the keys of the noise, so only its owner may read it.
PRIVATE_FILE = 0o600
PRIVATE_FOLDER = 0o700
_KEPT = 3


class CheckpointFiles:
    """This rank's files in a run's folder of checkpoints.

    Attributes:
        started: A mark that the run has sent a message. It outlives the checkpoints, which users delete for their keys.
        skipped: A note on each damaged checkpoint that ``newest`` has passed over.
    """

    def __init__(self, run_folder: Path, world: World) -> None:
        self.folder = run_folder / "checkpoints"
        self.started = run_folder / ".started"
        self.skipped: list[str] = []
        self._world = world
        self.folder.mkdir(mode=PRIVATE_FOLDER, exist_ok=True)
        for draft in self.folder.glob(f".rank{world.rank}-*.part"):
            draft.unlink()

    def _path(self, round_: int) -> Path:
        return self.folder / f"rank{self._world.rank}-round{round_:09}.pt"

    def _rounds(self) -> list[int]:
        pattern = re.compile(rf"rank{self._world.rank}-round(\d+)\.pt")
        matches = (pattern.fullmatch(file.name) for file in self.folder.iterdir())
        return sorted(int(match[1]) for match in matches if match)

    def save(self, round_: int, state: dict[str, Any]) -> None:
        """Write the checkpoint of this round, and make it survive a power cut."""
        try:
            with atomically(self._path(round_), PRIVATE_FILE) as file:
                torch.save({"format": FORMAT, "round": round_, "ranks": self._world.ranks, **state}, file)
            sync_folder(self.folder)
        except (OSError, RuntimeError) as error:
            cause = getattr(error, "strerror", None) or getattr(error.__context__, "strerror", None) or error
            raise RunError(
                f"Could not write the checkpoint of round {round_} in {self.folder}: {cause}. The earlier "
                "checkpoints are whole. Free some space, and continue with resume=true."
            ) from error

    def prune(self, round_: int) -> None:
        """Remove all but the last few checkpoints. Call this once every rank has saved ``round_``."""
        saved = [number for number in self._rounds() if number <= round_]
        for old in saved[:-_KEPT]:
            self._path(old).unlink()

    def newest(self) -> dict[str, Any] | None:
        """Return the newest checkpoint that every rank has whole. Every rank calls this together."""
        own_rounds = self._rounds()
        last = read_checkpoint(self._path(own_rounds[-1])) if own_rounds else None
        if last and last["ranks"] != self._world.ranks:
            raise InputError(
                f"The run had {last['ranks']} ranks, and this launch has {self._world.ranks}. Resume with as many "
                "processes as before."
            )
        common_rounds = set.intersection(*map(set, self._world.all_gather(own_rounds)))
        for round_ in sorted(common_rounds, reverse=True):
            checkpoint = read_checkpoint(self._path(round_))
            if all(self._world.all_gather(checkpoint is not None)):
                return checkpoint
            self.skipped.append(f"the checkpoint of round {round_} is damaged; falling back to the one before")
        return None

    def drop_after(self, round_: int) -> None:
        """Remove later checkpoints, which belong to a course that a changed setting may not repeat."""
        for later in self._rounds():
            if later > round_:
                self._path(later).unlink()


def stored_fingerprint(run_folder: Path, rank: int) -> dict[str, Any]:
    """Return the fingerprint in the rank's newest whole checkpoint, or an empty one if there is none."""
    for path in sorted(run_folder.glob(f"checkpoints/rank{rank}-round*.pt"), reverse=True):
        checkpoint = read_checkpoint(path)
        if checkpoint:
            return checkpoint["fingerprint"]
    return {}


def read_checkpoint(path: Path) -> dict[str, Any] | None:
    """Return the contents of a checkpoint, or None if it is missing or damaged."""
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:  # torch.load does not check the sums
                return None
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        version = checkpoint["format"]
    except PermissionError:
        raise InputError(f"{path} can be read by its owner alone. Resume as that user.") from None
    except (OSError, RuntimeError, ValueError, EOFError, KeyError, zipfile.BadZipFile, pickle.UnpicklingError):
        return None
    if version != FORMAT:
        raise InputError(f"{path} has format {version}, and this version of dptorch reads {FORMAT}. Upgrade it.")
    return checkpoint
