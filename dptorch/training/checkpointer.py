"""When a run saves a checkpoint, and how it continues from one."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from dptorch.errors import Interrupted
from dptorch.privacy.lasting_budget.admission import TRAINING_KEYS
from dptorch.tasks.task import Task
from dptorch.tasks.world import World
from dptorch.training.checkpoint_files import CheckpointFiles
from dptorch.training.ledger_charges import Account
from dptorch.training.resuming import fingerprint, restore
from dptorch.training.signals import StopSignals


@dataclass
class LoopState:
    """What a checkpoint keeps of the training loop itself.

    Attributes:
        points: Each logged round, with its values by tag.
        seconds: The time that the rounds have taken, up to the last reading of the clock.
    """

    points: list[tuple[int, dict[str, float]]] = field(default_factory=list)
    seconds: float = 0.0
    _read_at: float | None = None

    def start_the_clock(self) -> None:
        self._read_at = time.perf_counter()

    def read_the_clock(self) -> None:
        """Add the time since the last reading, once the clock has been started."""
        if self._read_at is not None:
            now = time.perf_counter()
            self.seconds += now - self._read_at
            self._read_at = now


class Checkpointer:
    """Saves a task before its first message, at intervals, on a signal and at its end. All ranks save together."""

    def __init__(self, task: Task, folder: Path, world: World, account: Account) -> None:
        self.folder = folder
        self.files = CheckpointFiles(folder, world)
        self.state = LoopState()
        self._task = task
        self._world = world
        self._account = account
        self._name_of_keys: str | None = None
        self._signals = StopSignals(task.network, world)
        self._fingerprint = fingerprint(task)

    def resume(self) -> list[str]:
        """Load the newest checkpoint, if there is one, and return notes for the user."""
        checkpoint = restore(self._task, self.files, self._world)
        if checkpoint is None:
            return ["no round had been run, so starting from the beginning"]
        self.state = LoopState(checkpoint["history"], checkpoint["seconds"])
        self._name_of_keys = checkpoint.get("name_of_keys")
        return [*self.files.skipped, f"resuming after round {checkpoint['round']}"]

    @contextmanager
    def running(self) -> Iterator[None]:
        """Inside this block, a signal ends the run at a checkpoint."""
        with self._signals.caught():
            stored_name = self._name_of_keys
            self._name_of_keys = self._account.name_of_keys(TRAINING_KEYS, stored_name)
            is_at_the_start = self._task.optimizer.round == 0
            if is_at_the_start or self._name_of_keys != stored_name:
                self._save()  # every rank's noise keys are on disk before the first message
            self._account.pay(self._task, self._name_of_keys)
            if is_at_the_start:
                self.files.started.touch()
            self._signals.note_a_checkpoint()
            yield

    def after_round(self, round_: int) -> None:
        """Save a checkpoint if one is due, and raise ``Interrupted`` if a signal has come."""
        signal, is_due_by_the_clock = self._signals.vote(round_)
        every = self._task.config.checkpoint_every
        is_due = round_ % every == 0 if every else is_due_by_the_clock
        is_last = round_ == self._task.rounds
        if signal or is_due or is_last:
            self._save()
        if signal and not is_last:
            raise Interrupted(f"Stopped after round {round_}. Continue with resume=true out={self.folder}.", signal)

    def _save(self) -> None:
        task = self._task
        round_ = task.optimizer.round
        self.state.read_the_clock()
        self._signals.note_a_checkpoint()
        of_the_loop = {"fingerprint": self._fingerprint, "history": self.state.points, "seconds": self.state.seconds}
        if self._name_of_keys is not None:
            of_the_loop["name_of_keys"] = self._name_of_keys
        self.files.save(round_, task.state_dict() | of_the_loop)
        task.network.all_gather(None)  # no rank drops an old checkpoint before all have the new one
        self.files.prune(round_)
