"""Cryptographic random streams whose values do not depend on how agents are spread over processes."""

import hashlib
import itertools
import math
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from torch import Tensor

_BLOCK_VALUES = 1 << 16  # small draws are generated this many values at a time
_MOST_DRAWS_PER_BLOCK = 256
_ZEROS = memoryview(bytes(1 << 18))
_TAIL = 2.0**-44  # the chance of a value so far out that it is drawn again, with no limit on its size

_Request = tuple[str, tuple[int, ...], bool]  # the distribution, the shape, and whether in float32


class Stream:
    """ChaCha20 output, cut into one fixed counter range for each of ``total`` slots (agents or edges).

    A process draws only its own ``slots``, and every draw has a leading axis over them. Each value
    takes a fixed number of bytes (normals come from the inverse CDF), so a slot gets the same values
    whichever process hosts it. The key is ``key``, or else follows from ``seed`` and ``purpose``, or
    else comes from the operating system.

    53 bits would end the normals at 8.29σ, and noise with an end can reveal a shift for certain. So a
    float64 value that falls in the far tail is drawn again within that tail, from bits of its own.
    """

    def __init__(self, purpose: str, seed: int | None, slots: range, total: int, key: bytes | None = None) -> None:
        if key is None:
            key = os.urandom(32) if seed is None else hashlib.sha256(f"{seed}/{purpose}".encode()).digest()
        self.slots, self.total = slots, total
        self._key = key
        self._nonce = 0
        self._request: _Request | tuple[()] = ()
        self._block: tuple[Tensor, ...] = ()
        self._used = 0

    def normal(self, *shape: int, single: bool = False) -> Tensor:
        """Standard normals in float64, or in float32 if ``single`` (faster; not for privacy noise)."""
        return self._draw(("normal", shape, single))

    def uniform(self, *shape: int) -> Tensor:
        """Uniform on (0, 1)."""
        return self._draw(("uniform", shape, False))

    def laplace(self, *shape: int) -> Tensor:
        """Laplace with scale 1."""
        return self._draw(("laplace", shape, False))

    def exponential(self, *shape: int) -> Tensor:
        """Exponential with scale 1."""
        return self._draw(("exponential", shape, False))

    def _draw(self, request: _Request) -> Tensor:
        if request != self._request or self._used == len(self._block):
            self._nonce += 1
            self._request, self._used = request, 0
            self._block = self._generate(*request)
        self._used += 1
        return self._block[self._used - 1]

    def _generate(self, kind: str, shape: tuple[int, ...], single: bool) -> tuple[Tensor, ...]:
        size = math.prod(shape)
        draws = min(max(_BLOCK_VALUES // max(self.total * size, 1), 1), _MOST_DRAWS_PER_BLOCK)
        words = torch.empty(len(self.slots) * draws * size, dtype=torch.int32 if single else torch.int64)
        start = self.slots.start * draws * size
        self._fill(words, offset=start * words.element_size())
        # Keep as many bits as the float holds exactly: values are symmetric in (-1, 1), ends excluded.
        dropped, kept, dtype = (8, 23, torch.float32) if single else (11, 52, torch.float64)
        values = words.bitwise_right_shift_(dropped).to(dtype).add_(0.5).mul_(2.0**-kept)
        far = [] if single else _far_out(kind, values)
        values = _inverse_cdf(kind, values)
        for index in far:
            values[index] = math.copysign(self._tail_value(kind, start + index), values[index])
        return values.view(len(self.slots), draws, *shape).transpose(0, 1).contiguous().unbind()

    def _tail_value(self, kind: str, position: int) -> float:
        """The size of a value, given that it lies in the tail of mass ``_TAIL``."""
        source = hashlib.shake_256(b"tail" + self._key + struct.pack("<QQ", self._nonce, position))
        bits = (source.digest(index + 1)[index] for index in itertools.count())
        log_mass = math.log(_TAIL) + _log_uniform(bits)
        if kind != "normal":
            return -log_mass
        from scipy.special import ndtri_exp

        return -float(ndtri_exp(log_mass - math.log(2)))

    def _fill(self, words: Tensor, offset: int) -> None:
        counter, skipped = divmod(offset, 64)
        nonce = struct.pack("<QQ", counter, self._nonce)
        cipher = Cipher(algorithms.ChaCha20(self._key, nonce), None).encryptor()
        cipher.update(_ZEROS[:skipped])
        target = words.numpy().data.cast("B") if len(words) else memoryview(b"")
        for start in range(0, len(target), len(_ZEROS)):
            piece = target[start : start + len(_ZEROS)]
            cipher.update_into(_ZEROS[: len(piece)], piece)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_block": ()}  # views, for each of which pickle would write the whole block

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._restore_block()

    def state_dict(self) -> dict[str, Any]:
        """The position and the secret key."""
        key = torch.tensor(list(self._key), dtype=torch.uint8)
        return {"key": key, "nonce": self._nonce, "request": self._request, "used": self._used}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._key = bytes(state["key"].tolist())
        self._nonce, self._request, self._used = state["nonce"], tuple(state["request"]), state["used"]
        self._restore_block()

    def _restore_block(self) -> None:
        self._block = self._generate(*self._request) if self._request else ()


def _inverse_cdf(kind: str, values: Tensor) -> Tensor:
    """From ``values`` that are uniform on (−1, 1), which it may overwrite."""
    if kind == "normal":
        return values.erfinv_().mul_(math.sqrt(2))
    if kind == "laplace":
        return values.abs().log_().mul_(values.sign())
    values.add_(1).mul_(0.5).clamp_(max=1 - 2.0**-53)
    return values if kind == "uniform" else values.log_().neg_()


def _far_out(kind: str, values: Tensor) -> list[int]:
    """The places of the ``values`` that ``_inverse_cdf`` sends to the tail of mass ``_TAIL``."""
    if kind == "uniform" or not len(values):
        return []
    if kind == "normal" and max(abs(float(end)) for end in values.aminmax()) < 1 - _TAIL:
        return []
    beyond = 1 - values.abs() if kind == "normal" else values.abs() if kind == "laplace" else (1 + values) / 2
    return (beyond < _TAIL).nonzero().flatten().tolist() if beyond.min() < _TAIL else []


def _log_uniform(octets: Iterator[int]) -> float:
    """ln U for the U whose digits in base 256 are ``octets``, at full precision however small it is."""
    zeros = 0
    while not (leading := next(octets)):
        zeros += 1
    digits = int.from_bytes(bytes([leading, *itertools.islice(octets, 7)]), "big")
    return math.log(digits / 2**64) - zeros * math.log(256)


@contextmanager
def secret_torch_state(stream: Stream, device: torch.device) -> Iterator[None]:
    """Inside the block, torch's own generator, which dropout uses, runs from a state drawn from ``stream``."""
    words = (stream.uniform(624)[0] * 2**32).long()
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(0)
        state = torch.get_rng_state()
        state[24 : 24 + 8 * 624] = words.view(torch.uint8)  # the twister's words; manual_seed keeps only 32 bits
        torch.set_rng_state(state)
        if device.type == "cuda":
            torch.cuda.manual_seed(int(words[0]) << 31 ^ int(words[1]))
        yield
