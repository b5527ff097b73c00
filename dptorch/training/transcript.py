"""A site's transcript of what it has received, so that no peer can make it replay its noise on other values.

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
from dptorch.config.keys import Config
from dptorch.errors import RunError
from dptorch.tasks.world import World
from dptorch.training.checkpoint_files import PRIVATE_FILE

_DIGEST_BYTES = 16
_ENTRY = struct.Struct(f"<Q{_DIGEST_BYTES}s")  # the round, and a digest of what arrived in one exchange


class Transcript:
    """Compares what arrives with a file, for as far as the file goes, and from there on adds to it.

    Args:
        path: The file.
        done: The last round that the run will not repeat.
        is_durable: Whether each entry must reach the disk before the site answers.
        is_strict: Whether a difference ends the run.
    """

    def __init__(self, path: Path, done: int, is_durable: bool, is_strict: bool) -> None:
        self._path = path
        self._is_durable = is_durable
        self._is_strict = is_strict
        self._file = open(path, "a+b", buffering=0, opener=_open_privately)  # noqa: SIM115
        whole_entries = path.stat().st_size // _ENTRY.size  # a kill may have left half an entry
        length = self._file.truncate(whole_entries * _ENTRY.size)
        entries = _ENTRY.iter_unpack(path.read_bytes()[:length])
        self._expected = deque((round_, digest) for round_, digest in entries if round_ > done)

    def __call__(self, round_: int, arrived: list[Tensor]) -> None:
        entry = round_, _digest(arrived)
        if not self._expected:
            self._append(entry)
        elif self._expected.popleft() != entry and self._is_strict:
            raise RunError(
                f"In round {round_}, a site sent something other than it did before the run was interrupted. To answer "
                "would replay this site's noise on other values, and reveal its data. Have every site use the hardware "
                "and threads that it used before. If you trust them all, force=true goes on under that assumption."
            )

    def _append(self, entry: tuple[int, bytes]) -> None:
        with naming(self._path):
            self._file.write(_ENTRY.pack(*entry))
            if self._is_durable:
                os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()


def _open_privately(name: str, flags: int) -> int:
    return os.open(name, flags, PRIVATE_FILE)


def _digest(tensors: list[Tensor]) -> bytes:
    digest = hashlib.sha256()
    for values in tensors:
        flat = values.detach().cpu().flatten()
        if flat.stride(0) != 1:  # torch calls a single value contiguous at any stride
            flat = flat.new_empty(len(flat)).copy_(flat)
        digest.update(flat.view(torch.uint8).numpy().data)
    return digest.digest()[:_DIGEST_BYTES]


@contextmanager
def keeping_a_transcript(network: Host, path: Path, done: int, world: World, config: Config) -> Iterator[None]:
    """Inside this block, all that other ranks send after round ``done`` passes through a ``Transcript``."""
    transcript = Transcript(path, done, is_durable=world.spans_hosts, is_strict=not config.force)
    network.witness = transcript
    try:
        yield
    finally:
        network.witness = None
        transcript.close()
