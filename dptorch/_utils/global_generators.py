"""The global generators of torch, NumPy and Python, from which a user's code draws."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


@contextmanager
def kept_generators(others: bool = True, with_torch: bool = True) -> Iterator[None]:
    """Whatever the block draws or seeds, the generators are left as they were. ``others`` are NumPy's and Python's."""
    states = (np.random.get_state(), random.getstate()) if others else None
    try:
        with torch.random.fork_rng([torch.cuda.current_device()] if torch.cuda.is_initialized() else [], with_torch):
            yield
    finally:
        if states:
            np.random.set_state(states[0])
            random.setstate(states[1])


def seed_torch(seed: int) -> None:
    torch.default_generator.manual_seed(seed)
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed(seed)


def seed_others_from_torch() -> None:
    words = torch.randint(2**32, (8,)).tolist()
    np.random.seed(words[:4])
    random.seed(str(words[4:]))
