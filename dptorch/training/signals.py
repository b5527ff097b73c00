"""When the ranks stop or save. They must do so after the same round, so they vote."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from dptorch.comm.host import Host
from dptorch.tasks.world import World

CHECKPOINT_SECONDS = 60.0
SLOW_SECONDS = 3.0  # between votes; torchrun kills its ranks 30 s after a signal
_MOST_ROUNDS_BETWEEN_VOTES = 50


class Halting:
    """The rounds between votes double while votes come quickly, and go back to one when they do not."""

    def __init__(self, network: Host, world: World) -> None:
        self._network, self._world = network, world
        self._signal, self._gap, self._next_vote = 0, 1, 0
        self.saved_at = self._voted_at = time.perf_counter()

    def decide(self, round_: int) -> tuple[int, bool]:
        """The signal that stops the run, or 0, and whether a checkpoint is due by the clock."""
        if round_ < self._next_vote:
            return 0, False
        stop, now = self._signal or (signal.SIGTERM if self._world.orphaned else 0), time.perf_counter()
        is_due = now - self.saved_at > CHECKPOINT_SECONDS
        if self._network.ranks == 1:
            return stop, is_due
        stops, dues, slows = zip(
            *self._network.all_gather([int(stop), is_due, now - self._voted_at > SLOW_SECONDS]), strict=True
        )
        self._gap = 1 if any(slows) else min(2 * self._gap, _MOST_ROUNDS_BETWEEN_VOTES)
        self._next_vote, self._voted_at = round_ + self._gap, time.perf_counter()
        return max(stops), bool(dues[0])

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """The first signal ends the run at a checkpoint, and a second Ctrl-C ends it at once."""
        first = [0.0]

        def note(number: int, frame: object) -> None:
            if self._signal and number == signal.SIGINT and time.monotonic() > first[0] + 0.5:
                raise KeyboardInterrupt
            self._signal, first[0] = number, first[0] or time.monotonic()

        before = {number: signal.signal(number, note) for number in _stop_signals()}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)


def _stop_signals() -> list[signal.Signals]:
    if threading.current_thread() is not threading.main_thread():
        return []
    hangs_up = hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN  # nohup ignores it
    return [signal.SIGINT, signal.SIGTERM, *([signal.SIGHUP] if hangs_up else [])]
