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

_KEY_BYTES = 32
_CIPHER_BLOCK_BYTES = 64  # ChaCha20's counter counts blocks of this size
_ZEROS = memoryview(bytes(1 << 18))  # encrypting zeros gives the key stream; so many at a time stay in the cache

# Small draws are generated ahead, in blocks. These two numbers decide which bytes a draw gets, so they cannot change.
_BLOCK_VALUES = 1 << 16
_MOST_DRAWS_PER_BLOCK = 256

_TAIL = 2.0**-44  # the probability of a value so far out that it is drawn again, with no limit on its size
_LARGEST_BELOW_ONE = 1 - 2.0**-53
_SIGNIFICANT_BYTES = 8  # of a uniform number in the tail, which is more than a float64 holds

# The state of torch's CPU generator is a header, and then the words of a Mersenne Twister in 8 bytes each.
_TWISTER_WORDS = 624
_TWISTER_BYTES = slice(24, 24 + 8 * _TWISTER_WORDS)

_Request = tuple[str, tuple[int, ...], bool]  # the distribution, the shape, and whether in float32


class Stream:
    """A source of random tensors, made from ChaCha20's output, with a fixed counter range for each agent or edge.

    A process draws only for its own ``slots``, and every draw has a leading axis over them. Each value takes a fixed
    number of bytes, because it comes from the inverse CDF. So a slot gets the same values whichever process hosts it.

    53 bits would end the normal distribution at 8.29σ, and noise with bounded support can reveal a shift for certain.
    So a float64 value that falls in the far tail is drawn again within that tail, from bits of its own.

    Args:
        purpose: A name that keeps this stream apart from others with the same seed.
        seed: The seed from which the key follows. With None, the key comes from the operating system.
        slots: The agents or edges for which this process draws.
        total: The number of slots in all processes together.
        key: A secret key, in place of the one from ``seed``.
    """

    def __init__(self, purpose: str, seed: int | None, slots: range, total: int, key: bytes | None = None) -> None:
        if key is None:
            key = os.urandom(_KEY_BYTES) if seed is None else hashlib.sha256(f"{seed}/{purpose}".encode()).digest()
        self.slots = slots
        self.total = total
        self._key = key
        self._nonce = 0  # the number of the current block
        self._request: _Request | tuple[()] = ()  # what its draws are
        self._block: tuple[Tensor, ...] = ()
        self._used = 0  # how many of them have been handed out

    def normal(self, *shape: int, single: bool = False) -> Tensor:
        """Draw standard normals in float64, or in float32 if ``single``, which is faster but not for privacy noise."""
        return self._draw(("normal", shape, single))

    def uniform(self, *shape: int) -> Tensor:
        """Draw from the uniform distribution on (0, 1)."""
        return self._draw(("uniform", shape, False))

    def laplace(self, *shape: int) -> Tensor:
        """Draw from the Laplace distribution with scale 1."""
        return self._draw(("laplace", shape, False))

    def exponential(self, *shape: int) -> Tensor:
        """Draw from the exponential distribution with scale 1."""
        return self._draw(("exponential", shape, False))

    def _draw(self, request: _Request) -> Tensor:
        """Return the block's next draw. A block that is used up, or holds another kind, gives way to a new one."""
        if request != self._request or self._used == len(self._block):
            self._nonce += 1
            self._request = request
            self._used = 0
            self._block = self._generate(*request)
        self._used += 1
        return self._block[self._used - 1]

    def _generate(self, distribution: str, shape: tuple[int, ...], single: bool) -> tuple[Tensor, ...]:
        """Return the draws of the block with the current nonce, each as (slots, *shape)."""
        size = math.prod(shape)
        draws_that_fit = _BLOCK_VALUES // max(self.total * size, 1)
        draws = min(max(draws_that_fit, 1), _MOST_DRAWS_PER_BLOCK)
        first_position = self.slots.start * draws * size
        words = torch.empty(len(self.slots) * draws * size, dtype=torch.int32 if single else torch.int64)
        self._fill(words, offset=first_position * words.element_size())

        values = _symmetric_uniform(words)
        in_the_tail = [] if single else _indices_in_the_tail(distribution, values)
        values = _inverse_cdf(distribution, values)
        for index in in_the_tail:
            magnitude = self._draw_from_the_tail(distribution, first_position + index)
            values[index] = math.copysign(magnitude, values[index])
        by_slot = values.view(len(self.slots), draws, *shape)
        return by_slot.transpose(0, 1).contiguous().unbind()

    def _draw_from_the_tail(self, distribution: str, position: int) -> float:
        """Return the magnitude of the block's value at ``position``, given that it is in the tail of mass ``_TAIL``."""
        source = hashlib.shake_256(b"tail" + self._key + struct.pack("<QQ", self._nonce, position))
        random_bytes = (source.digest(index + 1)[index] for index in itertools.count())
        log_mass_beyond = math.log(_TAIL) + _log_uniform(random_bytes)
        if distribution != "normal":
            return -log_mass_beyond
        from scipy.special import ndtri_exp

        return -float(ndtri_exp(log_mass_beyond - math.log(2)))  # each side has half of that mass

    def _fill(self, words: Tensor, offset: int) -> None:
        """Overwrite ``words`` with the key stream of the current nonce, from the byte at ``offset`` on."""
        counter, skipped_bytes = divmod(offset, _CIPHER_BLOCK_BYTES)
        counter_and_nonce = struct.pack("<QQ", counter, self._nonce)
        cipher = Cipher(algorithms.ChaCha20(self._key, counter_and_nonce), None).encryptor()
        cipher.update(_ZEROS[:skipped_bytes])
        target = words.numpy().data.cast("B") if len(words) else memoryview(b"")
        for start in range(0, len(target), len(_ZEROS)):
            piece = target[start : start + len(_ZEROS)]
            cipher.update_into(_ZEROS[: len(piece)], piece)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the block. Its draws are views, and pickle would write the whole block for each of them."""
        return vars(self) | {"_block": ()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._restore_block()

    def state_dict(self) -> dict[str, Any]:
        """Return the stream's position and its secret key."""
        key = torch.tensor(list(self._key), dtype=torch.uint8)
        return {"key": key, "nonce": self._nonce, "request": self._request, "used": self._used}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from a ``state_dict``, with exactly the draws that would have followed it."""
        self._key = bytes(state["key"].tolist())
        self._nonce = state["nonce"]
        self._request = tuple(state["request"])
        self._used = state["used"]
        self._restore_block()

    def _restore_block(self) -> None:
        self._block = self._generate(*self._request) if self._request else ()


def _symmetric_uniform(words: Tensor) -> Tensor:
    """Turn random integers, which it overwrites, into floats of the same width that are uniform on (−1, 1).

    Only as many bits are kept as the float holds exactly. So the values are symmetric about 0, and exclude both ends.
    """
    if words.dtype == torch.int32:
        return words.bitwise_right_shift_(32 - 24).to(torch.float32).add_(0.5).mul_(2.0**-23)
    return words.bitwise_right_shift_(64 - 53).to(torch.float64).add_(0.5).mul_(2.0**-52)


def _inverse_cdf(distribution: str, values: Tensor) -> Tensor:
    """Turn ``values`` that are uniform on (−1, 1), which it may overwrite, into draws from ``distribution``."""
    if distribution == "normal":
        return values.erfinv_().mul_(math.sqrt(2))
    if distribution == "laplace":
        return values.abs().log_().mul_(values.sign())
    uniform = values.add_(1).mul_(0.5).clamp_(max=_LARGEST_BELOW_ONE)
    if distribution == "uniform":
        return uniform
    return uniform.log_().neg_()


def _indices_in_the_tail(distribution: str, values: Tensor) -> list[int]:
    """Return the indices of the ``values`` that ``_inverse_cdf`` sends to the tail of mass ``_TAIL``."""
    if distribution == "uniform" or not len(values):
        return []
    if distribution == "normal":
        lowest, highest = values.aminmax()  # this settles nearly every block, in one pass and with no copy
        if max(abs(float(lowest)), abs(float(highest))) < 1 - _TAIL:
            return []
        mass_beyond = 1 - values.abs()
    elif distribution == "laplace":
        mass_beyond = values.abs()
    else:
        mass_beyond = (1 + values) / 2
    if mass_beyond.min() >= _TAIL:
        return []
    return (mass_beyond < _TAIL).nonzero().flatten().tolist()


def _log_uniform(random_bytes: Iterator[int]) -> float:
    """Return ln U for the U whose digits in base 256 are ``random_bytes``, at full precision however small U is."""
    leading_zeros = 0
    first_digit = next(random_bytes)
    while first_digit == 0:
        leading_zeros += 1
        first_digit = next(random_bytes)
    digits = bytes([first_digit, *itertools.islice(random_bytes, _SIGNIFICANT_BYTES - 1)])
    significand = int.from_bytes(digits, "big") / 256**_SIGNIFICANT_BYTES
    return math.log(significand) - leading_zeros * math.log(256)


@contextmanager
def secret_torch_state(stream: Stream, device: torch.device) -> Iterator[None]:
    """Run the block with torch's own generator, which dropout uses, in a state that is drawn from ``stream``.

    The CPU generator's whole state is written, because ``manual_seed`` keeps only 32 bits, which could be guessed.
    """
    words = (stream.uniform(_TWISTER_WORDS)[0] * 2**32).long()
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus):
        torch.default_generator.manual_seed(0)  # for a header that does not depend on earlier draws
        state = torch.get_rng_state()
        state[_TWISTER_BYTES] = words.view(torch.uint8)
        torch.set_rng_state(state)
        if gpus:
            torch.cuda.manual_seed((int(words[0]) << 31) ^ int(words[1]))  # two words make a seed of 63 bits
        yield
