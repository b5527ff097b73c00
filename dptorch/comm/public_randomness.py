"""Public randomness. It follows from a seed and the round alone, so every rank and every replay draws alike."""

import hashlib
import math

import numpy as np

_WORD = np.dtype("<u4")  # little-endian on every machine


def public_uniform(seed: int, purpose: str, round_: int, *shape: int) -> np.ndarray:
    """Return uniform draws on [0, 1), in steps of 2⁻³².

    The seed is hashed, since a secret seed of the noise may equal it, and the draws must not give it away.
    """
    source = hashlib.shake_128(f"{seed}/public/{purpose}/{round_}".encode())
    words = np.frombuffer(source.digest(_WORD.itemsize * math.prod(shape)), _WORD)
    return (words * 2.0**-32).reshape(shape)
