"""Public chance. It follows from a seed and the round alone, so every rank and every replay draws alike."""

import hashlib
import math

import numpy as np


def public_uniform(seed: int, purpose: str, round_: int, *shape: int) -> np.ndarray:
    """On [0, 1), in steps of 2⁻³². The seed is hashed, since a noise seed may equal it."""
    words = hashlib.shake_128(f"{seed}/public/{purpose}/{round_}".encode()).digest(4 * math.prod(shape))
    return (np.frombuffer(words, "<u4") * 2.0**-32).reshape(shape)
