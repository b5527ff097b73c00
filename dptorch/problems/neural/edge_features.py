"""Fixed features of an image, on which a linear model learns well under noise."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, normalize

from dptorch.errors import InputError


class EdgeFeatures(nn.Module):
    """Histograms of gradient directions: (images, channels, height, width) to (images, directions × grid²), of norm 1.

    Each pixel's Sobel gradient is split between the two nearest ``directions``. Each direction is pooled at the
    centres of a ``grid`` by a Gaussian of half a cell, and its square root is taken. Colours are averaged, and the
    background should be 0. It has no parameters and reads no other image, so it costs no privacy.

    Args:
        directions: The bins of a histogram.
        grid: The cells along each side of an image.

    >>> EdgeFeatures()(torch.rand(2, 1, 28, 28)).shape
    torch.Size([2, 588])
    """

    def __init__(self, directions: int = 12, grid: int = 7) -> None:
        super().__init__()
        self.directions, self.grid = directions, grid

    def forward(self, images: Tensor) -> Tensor:
        if images.dim() != 4:
            raise InputError(
                f"Edge features need images of shape (channels, height, width), not {tuple(images.shape[1:])}."
            )
        gray = images.mean(1, keepdim=True)
        sobel = gray.new_tensor([[-1, 0, 1], [-2, 0, 2], [-1, 0, 1]])
        across, down = conv2d(gray, torch.stack([sobel, sobel.T])[:, None], padding=1).split(1, dim=1)
        angles = torch.atan2(down, across) * (self.directions / (2 * math.pi))
        offsets = (angles - torch.arange(self.directions).to(gray)[:, None, None] + 1) % self.directions - 1
        strengths = torch.hypot(across, down) * (1 - offsets.abs()).clamp(min=0)
        pooled = self._pooling(gray, gray.shape[2]) @ strengths @ self._pooling(gray, gray.shape[3]).T
        features = pooled.flatten(1).sqrt()
        return normalize(features - features.mean(1, keepdim=True), dim=1)

    def _pooling(self, like: Tensor, pixels: int) -> Tensor:
        cell = pixels / self.grid
        centres = (torch.arange(self.grid).to(like) + 0.5) * cell - 0.5
        return torch.exp(-2 * ((torch.arange(pixels).to(like) - centres[:, None]) / cell) ** 2)


def edge_features(images: np.ndarray) -> np.ndarray:
    """Of many images. Their scale does not matter."""
    starts = range(0, len(images), 1000)
    return np.concatenate(
        [EdgeFeatures()(torch.tensor(images[k : k + 1000], dtype=torch.float32)).numpy() for k in starts]
    )
