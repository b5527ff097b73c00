"""These are fixed features of an image, on which a linear model learns well under noise."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, normalize

from dptorch.errors import InputError

_SOBEL_KERNEL = [[-1, 0, 1], [-2, 0, 2], [-1, 0, 1]]  # the horizontal derivative; its transpose is the vertical one
_IMAGES_AT_A_TIME = 1000  # each takes one copy of itself for every direction


class EdgeFeatures(nn.Module):
    """This layer computes histograms of oriented gradients, and scales each image's features to norm 1.

    It maps (images, channels, height, width) to (images, directions × grid²). Each pixel's Sobel gradient is split
    between the two nearest ``directions``. Each direction is pooled at the centres of a ``grid`` by a Gaussian of half
    a cell, and its square root is taken. Colours are averaged, and the background should be 0. The layer has no
    parameters and reads no other image, so it costs no privacy.

    Args:
        directions: The bins of a histogram.
        grid: The cells along each side of an image.

    >>> EdgeFeatures()(torch.rand(2, 1, 28, 28)).shape
    torch.Size([2, 588])
    """

    def __init__(self, directions: int = 12, grid: int = 7) -> None:
        super().__init__()
        self.directions = directions
        self.grid = grid

    def forward(self, images: Tensor) -> Tensor:
        if images.dim() != 4:
            raise InputError(
                f"Edge features need images of shape (channels, height, width), not {tuple(images.shape[1:])}."
            )
        gray = images.mean(1, keepdim=True)
        height, width = gray.shape[2:]
        pooled = self._pooling_matrix(gray, height) @ self._strengths(gray) @ self._pooling_matrix(gray, width).T
        features = pooled.flatten(1).sqrt()
        return normalize(features - features.mean(1, keepdim=True), dim=1)

    def _strengths(self, gray: Tensor) -> Tensor:
        """Return each direction's share of each pixel's gradient, (images, directions, height, width)."""
        sobel = gray.new_tensor(_SOBEL_KERNEL)
        kernels = torch.stack([sobel, sobel.T])[:, None]
        across, down = conv2d(gray, kernels, padding=1).split(1, dim=1)
        angles = torch.atan2(down, across) * (self.directions / (2 * math.pi))  # in units of a bin
        bins = torch.arange(self.directions).to(gray)[:, None, None]
        offsets = (angles - bins + 1) % self.directions - 1  # around the circle
        return torch.hypot(across, down) * (1 - offsets.abs()).clamp(min=0)

    def _pooling_matrix(self, like: Tensor, pixels: int) -> Tensor:
        """Return the Gaussian weight of each of a side's ``pixels`` in each cell, (grid, pixels)."""
        cell = pixels / self.grid
        centres = (torch.arange(self.grid).to(like) + 0.5) * cell - 0.5
        distances = (torch.arange(pixels).to(like) - centres[:, None]) / cell
        return torch.exp(-2 * distances**2)


def edge_features(images: np.ndarray) -> np.ndarray:
    """Return the ``EdgeFeatures`` of many images, in float32. The scale of their pixels does not matter."""
    layer = EdgeFeatures()
    features = []
    for start in range(0, len(images), _IMAGES_AT_A_TIME):
        batch = torch.tensor(images[start : start + _IMAGES_AT_A_TIME], dtype=torch.float32)
        features.append(layer(batch).numpy())
    return np.concatenate(features)
