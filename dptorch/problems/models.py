"""Small networks for the mlp and cnn presets."""

import math
from collections.abc import Sequence

from torch import nn

from dptorch.errors import InputError


def mlp(shape: Sequence[int], outputs: int, hidden: int = 64) -> nn.Sequential:
    return nn.Sequential(nn.Flatten(), nn.Linear(math.prod(shape), hidden), nn.ReLU(), nn.Linear(hidden, outputs))


def cnn(shape: Sequence[int], outputs: int, hidden: int = 64) -> nn.Sequential:
    """Two convolutions, each followed by pooling, and two linear layers."""
    if len(shape) != 3 or min(shape[1:]) < 16:
        raise InputError(
            f"problem=cnn needs images of at least 16 by 16, but a record has shape {tuple(shape)}. Use "
            "problem=mlp, or data=mnist."
        )
    high, wide = (((side - 4) // 2 - 4) // 2 for side in shape[1:])
    return nn.Sequential(
        *(nn.Conv2d(shape[0], 8, 5), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Conv2d(8, 16, 5), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(16 * high * wide, hidden), nn.ReLU(), nn.Linear(hidden, outputs)),
    )
