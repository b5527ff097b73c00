"""These are the small networks of the ``mlp`` and ``cnn`` presets."""

import math
from collections.abc import Sequence

from torch import nn

from dptorch.errors import InputError

_KERNEL_SIZE = 5
_POOL_SIZE = 2
_FIRST_CHANNELS = 8
_SECOND_CHANNELS = 16
_SMALLEST_SIDE = 16  # the two convolutions and poolings leave one pixel of it


def mlp(shape: Sequence[int], outputs: int, hidden: int = 64) -> nn.Sequential:
    """Return a multilayer perceptron with one layer of ``hidden`` units, for records of any ``shape``."""
    return nn.Sequential(nn.Flatten(), nn.Linear(math.prod(shape), hidden), nn.ReLU(), nn.Linear(hidden, outputs))


def cnn(shape: Sequence[int], outputs: int, hidden: int = 64) -> nn.Sequential:
    """Return a network of two convolutions, each followed by pooling, and two linear layers.

    ``shape`` is that of an image, (channels, height, width).
    """
    if len(shape) != 3 or min(shape[1:]) < _SMALLEST_SIDE:
        raise InputError(
            f"problem=cnn needs images of at least {_SMALLEST_SIDE} by {_SMALLEST_SIDE}, but a record has shape "
            f"{tuple(shape)}. Use problem=mlp, or data=mnist."
        )
    channels, height, width = shape
    pixels_left = _side_after_block(_side_after_block(height)) * _side_after_block(_side_after_block(width))
    return nn.Sequential(
        nn.Conv2d(channels, _FIRST_CHANNELS, _KERNEL_SIZE),
        nn.MaxPool2d(_POOL_SIZE),
        nn.ReLU(),
        nn.Conv2d(_FIRST_CHANNELS, _SECOND_CHANNELS, _KERNEL_SIZE),
        nn.MaxPool2d(_POOL_SIZE),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(_SECOND_CHANNELS * pixels_left, hidden),
        nn.ReLU(),
        nn.Linear(hidden, outputs),
    )


def _side_after_block(side: int) -> int:
    """Return the length of an image's side after one convolution and one pooling."""
    return (side - _KERNEL_SIZE + 1) // _POOL_SIZE
