"""Robust aggregation, which bounds what a few Byzantine values can do to a mean. None of these rules is exact."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dptorch.errors import require_choice

AGGREGATORS = ("clip", "trim", "median", "nnm")


@dataclass(frozen=True)
class RobustAggregator:
    """A robust mean of n values, of which up to b = ``tolerates`` are Byzantine.

        clip      shorten each offset to the (2b + 1)-th largest of their lengths, and take the mean
        trim      in each coordinate, drop the b values at each end, and take the mean of the rest
        median    in each coordinate, keep only the middle
        nnm       nearest-neighbour mixing: replace each value by the mean of its n − b nearest, and then trim

    ``clip`` is from Gaucher, Dieuleveut and Hendrikx (2025), https://arxiv.org/abs/2410.10418. ``trim`` and ``median``
    are from Yin and others, "Byzantine-Robust Distributed Learning: Towards Optimal Statistical Rates" (2018), and
    ``nnm`` from Allouah and others, "Fixing by Mixing" (2023).
    """

    name: str
    tolerates: int

    def __post_init__(self) -> None:
        require_choice("robust", self.name, AGGREGATORS)

    def __repr__(self) -> str:
        """Return the text that a private run stores among its replay conditions, and which therefore cannot change."""
        return f"Rule(name={self.name!r}, tolerates={self.tolerates!r})"

    def mean(self, offsets: Tensor, present: Tensor) -> Tensor:
        """Return each recipient's robust mean of ``offsets``, as (recipients, trials, size).

        Args:
            offsets: The senders' values less the recipient's own, as (recipients, slots, trials, size). One that is
                not finite counts as 0.
            present: A mask of the slots that hold a value. The others must be 0. ``clip`` divides by the number of all
                slots, and not of these.
        """
        offsets = offsets.where(offsets.isfinite().all(3, keepdim=True), 0.0)
        if self.name == "clip":
            return _clipped_mean(offsets, self.tolerates)
        count = present.sum(1, keepdim=True)
        if self.name == "nnm":
            offsets = _nearest_neighbour_means(offsets, present, count - self.tolerates)
        trimmed = (count - 1) // 2 if self.name == "median" else self.tolerates
        return _trimmed_mean(offsets, present, count, trimmed)


def _clipped_mean(offsets: Tensor, tolerates: int) -> Tensor:
    lengths = torch.linalg.vector_norm(offsets, dim=3, keepdim=True)
    radius = lengths.topk(2 * tolerates + 1, dim=1).values[:, -1:]
    factors = (radius / lengths).where(lengths > radius, 1.0)
    return (offsets * factors).mean(1)


def _trimmed_mean(values: Tensor, present: Tensor, count: Tensor, trimmed: Tensor | int) -> Tensor:
    """Return the coordinate-wise mean of the ``count`` present values, without the ``trimmed`` at each end."""
    ordered = values.where(present, torch.inf).sort(1).values  # empty slots come last
    positions = torch.arange(values.shape[1], device=values.device)[:, None, None]
    is_kept = (positions >= trimmed) & (positions < count - trimmed)
    kept_count = (count - 2 * trimmed)[:, 0]
    return ordered.where(is_kept, 0.0).sum(1) / kept_count


def _nearest_neighbour_means(values: Tensor, present: Tensor, neighbours: Tensor) -> Tensor:
    """Replace each value by the mean of its nearest ``neighbours`` among the present values, itself included."""
    by_trial = values.transpose(1, 2)
    neighbours = neighbours.transpose(1, 2)  # at a coordinator, each trial has a count of its own
    distances = torch.cdist(by_trial, by_trial, compute_mode="donot_use_mm_for_euclid_dist")
    distances = distances.nan_to_num().where(present.permute(0, 2, 3, 1), torch.inf)
    is_near = distances.argsort(dim=3, stable=True).argsort(dim=3) < neighbours
    weights = is_near.to(values.dtype) / neighbours
    return (weights @ by_trial).transpose(1, 2)
