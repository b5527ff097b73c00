"""Stop signals, and the clock of checkpoints. All ranks must stop or save after the same round, so they vote."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from dptorch.comm.host import Host
from dptorch.tasks.world import World

CHECKPOINT_SECONDS = 60.0
SLOW_SECONDS = 3.0  # votes further apart are too slow, since torchrun kills its ranks 30 s after a signal
_MOST_ROUNDS_BETWEEN_VOTES = 50
_ECHO_SECONDS = 0.5  # one Ctrl-C arrives twice, from the terminal and from torchrun
_NO_SIGNAL = 0


class StopSignals:
    """Notes the signals that this rank gets, and agrees with the other ranks on when to act.

    The rounds between votes double while votes come quickly, and go back to one when they do not.
    """

    def __init__(self, network: Host, world: World) -> None:
        self._network = network
        self._world = world
        self._signal = _NO_SIGNAL
        self._first_signal_at: float | None = None
        self._rounds_between_votes = 1
        self._next_vote = 0
        self._saved_at = self._voted_at = time.perf_counter()

    def note_a_checkpoint(self) -> None:
        """Start the interval to the next checkpoint."""
        self._saved_at = time.perf_counter()

    def vote(self, round_: int) -> tuple[int, bool]:
        """Return the signal that stops the run, or 0, and whether a checkpoint is due by rank 0's clock."""
        if round_ < self._next_vote:
            return _NO_SIGNAL, False
        stop = self._signal
        if not stop and self._world.orphaned:
            stop = signal.SIGTERM
        now = time.perf_counter()
        is_due = now - self._saved_at > CHECKPOINT_SECONDS
        if self._network.ranks == 1:
            return stop, is_due

        is_slow = now - self._voted_at > SLOW_SECONDS
        votes = self._network.all_gather([int(stop), is_due, is_slow])
        stops, are_due, are_slow = zip(*votes, strict=True)
        if any(are_slow):
            self._rounds_between_votes = 1
        else:
            self._rounds_between_votes = min(2 * self._rounds_between_votes, _MOST_ROUNDS_BETWEEN_VOTES)
        self._next_vote = round_ + self._rounds_between_votes
        self._voted_at = time.perf_counter()
        return max(stops), bool(are_due[0])

    @contextmanager
    def caught(self) -> Iterator[None]:
        """Inside this block, the first signal waits for the next vote, and a second Ctrl-C ends the run at once."""
        handlers = {number: signal.signal(number, self._note) for number in _catchable_signals()}
        try:
            yield
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)

    def _note(self, number: int, frame: object) -> None:
        now = time.monotonic()
        if self._first_signal_at is None:
            self._first_signal_at = now
        elif number == signal.SIGINT and now > self._first_signal_at + _ECHO_SECONDS:
            raise KeyboardInterrupt
        self._signal = number


def _catchable_signals() -> list[signal.Signals]:
    if threading.current_thread() is not threading.main_thread():
        return []
    signals = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup ignores it
        signals.append(signal.SIGHUP)
    return signals
