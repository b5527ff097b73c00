"""Telling the user whom a rank has been waiting for, so that a slow or missing site does not look like a hang."""

import os
import sys
import threading
import time
from contextlib import suppress
from functools import cache

_QUIET_SECONDS = 10.0  # a shorter wait is not reported
_POLLING_SECONDS = 0.5


class WaitReporter:
    """A thread that prints one line for each long wait. It takes a thread, because a gloo wait cannot be polled.

    Attributes:
        awaited: Set this before a wait, to a rank or a description together with the round, and to None after it.
    """

    def __init__(self) -> None:
        self.awaited: tuple[object, int] | None = None
        self._quiet_seconds = _QUIET_SECONDS
        threading.Thread(target=self._poll, daemon=True).start()

    def report_before(self, timeout: float) -> None:
        """Make sure that a wait is reported when half of ``timeout`` has passed, at the latest."""
        self._quiet_seconds = min(self._quiet_seconds, timeout / 2)

    def _poll(self) -> None:
        last_seen = self.awaited
        waiting_since = 0.0
        is_reported = False
        while True:
            time.sleep(_POLLING_SECONDS)
            awaited = self.awaited
            if awaited is not last_seen:  # each wait sets a new tuple, even for the same rank and round
                last_seen = awaited
                waiting_since = time.monotonic()
                is_reported = False
            elif awaited is not None and not is_reported and time.monotonic() > waiting_since + self._quiet_seconds:
                is_reported = True
                _report(*awaited)


@cache
def wait_reporter() -> WaitReporter:
    """Return this process's one reporter, and start it on the first call."""
    return WaitReporter()


def describe_round(round_: int) -> str:
    """Return the words that say in a message when something happened."""
    return f"in round {round_}" if round_ else "during set-up"


def _report(awaited: object, round_: int) -> None:
    name = f"rank {awaited}" if isinstance(awaited, int) else awaited
    with suppress(OSError, ValueError):  # the stream may be closed
        sys.stderr.write(f"dptorch [rank {os.environ.get('RANK', 0)}]: waiting for {name} {describe_round(round_)}\n")
        sys.stderr.flush()
