"""A site's record of what it has heard, so that no peer can make it replay its noise on other values.

A resumed run repeats some rounds with the same noise. If a peer then sent something new, this site's next gradient
would differ, and subtracting its two messages would remove the noise.
"""

import hashlib
import os
import struct
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor

from dptorch._utils.files import naming
from dptorch.comm.host import Host
from dptorch.errors import RunError

_ENTRY = struct.Struct("<Q16s")  # the round, and a digest of what arrived in one exchange


class Witness:
    """The rounds after ``done`` are compared with the file, for as far as it goes, and are then added to it."""

    def __init__(self, path: Path, done: int, is_durable: bool, is_strict: bool) -> None:
        self._path, self._is_durable, self._is_strict = path, is_durable, is_strict
        self._file = open(path, "a+b", buffering=0, opener=lambda name, flags: os.open(name, flags, 0o600))  # noqa: SIM115
        whole = self._file.truncate(path.stat().st_size // _ENTRY.size * _ENTRY.size)
        self._expected = deque(entry for entry in _ENTRY.iter_unpack(path.read_bytes()[:whole]) if entry[0] > done)

    def __call__(self, round_: int, arrived: list[Tensor]) -> None:
        digest = hashlib.sha256()
        for values in arrived:
            digest.update(values.detach().cpu().flatten().contiguous().view(torch.uint8).numpy().data)
        entry = round_, digest.digest()[:16]
        if not self._expected:
            with naming(self._path):
                self._file.write(_ENTRY.pack(*entry))
                if self._is_durable:
                    os.fsync(self._file.fileno())
        elif self._expected.popleft() != entry and self._is_strict:
            raise RunError(
                f"In round {round_}, a site sent something other than it did before the run was interrupted. To answer "
                "would replay this site's noise on other values, and reveal its data. Have every site use the hardware "
                "and threads that it used before. If you trust them all, force=true goes on under that assumption."
            )

    def close(self) -> None:
        self._file.close()


@contextmanager
def witnessing(network: Host, path: Path, done: int, is_durable: bool, is_strict: bool) -> Iterator[None]:
    network.witness = witness = Witness(path, done, is_durable, is_strict)
    try:
        yield
    finally:
        network.witness = None
        witness.close()
