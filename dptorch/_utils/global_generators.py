"""Saving and seeding the global random generators of torch, NumPy and Python, from which a user's code draws."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

_SEED_WORDS = 4  # of 32 bits each, for each generator that is seeded from torch's


@contextmanager
def kept_generators(others: bool = True, with_torch: bool = True) -> Iterator[None]:
    """Restore the global generators after the block, whatever it has drawn or seeded.

    Args:
        others: Whether to restore NumPy's and Python's.
        with_torch: Whether to restore torch's, for the CPU and for the GPU in use.
    """
    gpus = [torch.cuda.current_device()] if torch.cuda.is_initialized() else []
    states = (np.random.get_state(), random.getstate()) if others else None
    try:
        with torch.random.fork_rng(gpus, enabled=with_torch):
            yield
    finally:
        if states:
            numpy_state, python_state = states
            np.random.set_state(numpy_state)
            random.setstate(python_state)


def seed_torch(seed: int) -> None:
    """Seed torch's generator for the CPU, and that of the current GPU if one is in use."""
    torch.default_generator.manual_seed(seed)
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed(seed)


def seed_others_from_torch() -> None:
    """Seed NumPy's and Python's generators with draws from torch's."""
    words = torch.randint(2**32, (2 * _SEED_WORDS,)).tolist()
    np.random.seed(words[:_SEED_WORDS])
    random.seed(str(words[_SEED_WORDS:]))
