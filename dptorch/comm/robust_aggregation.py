"""Rules that bound what a few bad values can do to a mean. None of them is exact."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dptorch.errors import require_choice

AGGREGATORS = ("clip", "trim", "median", "nnm")


@dataclass(frozen=True)
class RobustAggregator:
    """Against b = ``tolerates`` bad values.

    clip:    shorten each offset to the (2b + 1)-th largest of their lengths (Gaucher and others).
    trim:    in each coordinate, drop b values at each end. ``median`` keeps only the middle.
    nnm:     replace each of n values by the mean of its n − b nearest, and then trim.
    """

    name: str
    tolerates: int

    def __post_init__(self) -> None:
        require_choice("robust", self.name, AGGREGATORS)

    def mean(self, offsets: Tensor, present: Tensor) -> Tensor:
        """``offsets`` from the recipient's own value are (recipients, places, trials, size), and 0 unless ``present``.

        One that is not finite counts as 0. ``clip`` divides by the number of places.
        """
        offsets = offsets.where(offsets.isfinite().all(3, keepdim=True), 0.0)
        count = present.sum(1, keepdim=True)
        if self.name == "clip":
            lengths = torch.linalg.vector_norm(offsets, dim=3, keepdim=True)
            radius = lengths.topk(2 * self.tolerates + 1, dim=1).values[:, -1:]
            return (offsets * (radius / lengths).where(lengths > radius, 1.0)).mean(1)
        if self.name == "nnm":
            offsets = _near_means(offsets, present, count - self.tolerates)
        dropped = (count - 1) // 2 if self.name == "median" else self.tolerates
        places = torch.arange(offsets.shape[1], device=offsets.device)[:, None, None]
        ordered = offsets.where(present, torch.inf).sort(1).values
        return ordered.where((places >= dropped) & (places < count - dropped), 0.0).sum(1) / (count - 2 * dropped)[:, 0]


def _near_means(values: Tensor, present: Tensor, nearest: Tensor) -> Tensor:
    by_trial = values.transpose(1, 2)
    distances = torch.cdist(by_trial, by_trial, compute_mode="donot_use_mm_for_euclid_dist")
    distances = distances.nan_to_num().where(present.permute(0, 2, 3, 1), torch.inf)
    is_near = distances.argsort(dim=3, stable=True).argsort(dim=3) < nearest
    return ((is_near.to(values.dtype) / nearest) @ by_trial).transpose(1, 2)
