"""Telling the user whom a rank has been waiting for."""

import os
import sys
import threading
import time
from contextlib import suppress
from functools import cache

_QUIET_SECONDS = 10.0


class Watch:
    """Set ``awaited`` before a wait, and None after it. A thread looks on, since a gloo wait cannot be polled."""

    def __init__(self) -> None:
        self.awaited: tuple[object, int] | None = None  # a rank or a description, and the round
        self.quiet_seconds = _QUIET_SECONDS
        threading.Thread(target=self._look_on, daemon=True).start()

    def _look_on(self) -> None:
        seen, since = self.awaited, 0.0
        while True:
            time.sleep(0.5)
            if (awaited := self.awaited) is not seen:
                seen, since = awaited, time.monotonic()
            elif awaited is not None and time.monotonic() > since + self.quiet_seconds:
                since = float("inf")
                _tell(*awaited)


def _tell(whom: object, round_: int) -> None:
    name = f"rank {whom}" if isinstance(whom, int) else whom
    with suppress(OSError, ValueError):
        sys.stderr.write(f"dptorch [rank {os.environ.get('RANK', 0)}]: waiting for {name} {moment(round_)}\n")
        sys.stderr.flush()


def moment(round_: int) -> str:
    return f"in round {round_}" if round_ else "during set-up"


@cache
def watch() -> Watch:
    return Watch()
