"""A linear model's loss and its derivatives on blocks of records. A block is an agent's records, or a tile of them."""

from functools import cached_property
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from dptorch.privacy.per_sample_clipping import DenseGradients, PerSampleGradients
from dptorch.problems.linear.design import DenseDesign, Design, SparseDesign
from dptorch.problems.losses import Loss
from dptorch.problems.losses.evaluation import evaluator_for

_SLAB_VALUES = 1 << 18


class Blocks:
    """``targets`` is (blocks, records). Points have as many rows for each block. Padding has zero features."""

    def __init__(self, design: Design, targets: Tensor, loss: Loss, outputs: int) -> None:
        self.design, self.targets, self.loss, self.outputs = design, targets, loss, outputs
        self._evaluator = evaluator_for(loss)
        self._targets, self._flat_targets = targets[:, None, None], targets[:, None]

    def __reduce__(self) -> tuple[type["Blocks"], tuple[Design, Tensor, Loss, int]]:
        return type(self), (self.design, self.targets, self.loss, self.outputs)  # without the slabs, which are views

    def _with(self, design: Design, targets: Tensor) -> "Blocks":
        return Blocks(design, targets, self.loss, self.outputs)

    def select(self, blocks: Tensor, index: Tensor) -> "Blocks":
        return self._with(self.design.select(blocks, index), self.targets[blocks, index])

    def at(self, index: Tensor | None) -> "Blocks":
        if index is None:
            return self
        rows = len(index)
        return self.select(torch.arange(rows, device=index.device)[:, None] // (rows // self.design.blocks), index)

    @cached_property
    def finite(self) -> "Blocks":
        return self._with(self.design.finite(), self.targets)

    def margins(self, points: Tensor) -> Tensor:
        """(blocks, points in the block, outputs, records)."""
        design = self.design
        margins = design.margins(points.reshape(design.blocks, -1, design.width))
        return margins.view(design.blocks, -1, self.outputs, design.length)

    def record_losses(self, points: Tensor, index: Tensor | None = None) -> Tensor:
        chosen = self.at(index)
        return self._evaluator.value(chosen.margins(points), chosen._targets).view(*points.shape[:2], -1)

    def record_gradients(self, x: Tensor, index: Tensor | None = None) -> "OuterProducts":
        chosen = self.at(index)
        return OuterProducts(chosen._slopes(x), chosen.design, self.outputs)

    def loss_sums(self, points: Tensor, present: Tensor) -> Tensor:
        """Σ ``record_losses`` over the ``present`` records, (rows, points), in slabs that stay in the cache."""
        per_block = points.numel() // (self.design.blocks * self.design.width)
        step = max(_SLAB_VALUES // 4 // (per_block * self.design.length), 1)
        if step >= self.design.blocks or not isinstance(self.design, DenseDesign):
            return self.record_losses(points).where(present[:, None], 0.0).sum(2)
        slabs = map(self._with, map(DenseDesign, self.design.features.split(step)), self.targets.split(step))
        parts = (by_row.split(step * (len(points) // self.design.blocks)) for by_row in (points, present))
        return torch.cat([slab.loss_sums(*own) for slab, *own in zip(slabs, *parts, strict=True)])

    def axis_differences(self, x: Tensor, step: float) -> "PerSampleGradients":
        """Each record's central differences along every axis, for one output. A feature of 0 moves no margin."""
        design, margins = self.design, self.margins(x)[:, :, 0]
        if isinstance(design, DenseDesign):
            offsets, centre = step * design.features[:, None], margins[..., None]
            rises = self._rise(centre, offsets, self.targets[:, None, :, None]).div_(2 * step)
            return DenseGradients([rises.flatten(0, 1)])
        entries = design.entries
        centre, rises = margins.transpose(0, 1).flatten(1), margins.new_empty(margins.shape[1], len(entries.values))
        parts = (part.split(_SLAB_VALUES // 4, -1) for part in (entries.records, entries.values, self._by_entry, rises))
        for records, values, targets, out in zip(*parts, strict=True):  # in slabs that stay in the cache
            torch.div(self._rise(centre.gather(1, records.expand_as(out)), step * values, targets), 2 * step, out=out)
        return SparseGradients(rises, design)

    @cached_property
    def _by_entry(self) -> Tensor:
        """The target of each stored value's record."""
        assert isinstance(self.design, SparseDesign)
        return self.targets.flatten()[self.design.entries.records]

    def _rise(self, centre: Tensor, offsets: Tensor, targets: Tensor) -> Tensor:
        return self._evaluator.value(centre + offsets, targets).sub_(self._evaluator.value(centre - offsets, targets))

    def gradient_sums(self, x: Tensor) -> Tensor:
        if len(self._slabs) <= 1:
            return self._gradient_sums(x)
        points = x.split(self._slabs[0].design.blocks * (len(x) // self.design.blocks))
        return torch.cat([slab._gradient_sums(at) for slab, at in zip(self._slabs, points, strict=True)])

    def _gradient_sums(self, x: Tensor) -> Tensor:
        return self.design.combine(self._slopes(x)).view_as(x)

    def _slopes(self, x: Tensor) -> Tensor:
        """(blocks, points in the block × outputs, records)."""
        design = self.design
        if self.outputs == 1:
            return self._evaluator.derivative_in_place(
                design.margins(x.reshape(design.blocks, -1, design.width)), self._flat_targets
            )
        return self._evaluator.derivative_in_place(self.margins(x), self._targets).view(
            design.blocks, -1, design.length
        )

    @cached_property
    def _slabs(self) -> list["Blocks"]:
        """Runs of blocks small enough to stay in the cache between a gradient's two passes over them."""
        design = self.design
        if not (isinstance(design, DenseDesign) and design.features.is_cpu):
            return []
        blocks = max(_SLAB_VALUES // (design.length * design.width), 1) * torch.get_num_threads()
        return list(map(self._with, map(DenseDesign, design.features.split(blocks)), self.targets.split(blocks)))

    def joined(self, blocks: slice) -> "Blocks":
        """These blocks as one."""
        return self._with(self.design.joined(blocks), self.targets[blocks].reshape(1, -1))

    def _bends(self, x: Tensor) -> Tensor:
        """For a loss with kinks, those of a squared loss: they show along which directions the margins change."""
        margins = self.margins(x)
        if not self.loss.smooth:
            return torch.ones_like(margins).unsqueeze(-2)
        found = self._evaluator.second_derivative(margins, self._targets)
        return found if self.loss.task == "multiclass" else found.unsqueeze(-2)

    def hessian_sums(self, x: Tensor) -> Tensor:
        """(rows, size, size)."""
        bends, design = self._bends(x), self.design
        sums = x.new_empty(design.blocks, bends.shape[1], self.outputs, design.width, self.outputs, design.width)
        for point in range(bends.shape[1]):
            for a, b in combinations_with_replacement(range(self.outputs), 2):
                sums[:, point, a, :, b] = sums[:, point, b, :, a] = design.grams(bends[:, point, a, b])
        return sums.view(len(x), x.shape[1], x.shape[1])

    def diagonal_sums(self, x: Tensor) -> Tensor:
        """The diagonals of ``hessian_sums``, (rows, size)."""
        bends = self._bends(x).diagonal(dim1=2, dim2=3).mT
        return self.design.squared().combine(bends.reshape(self.design.blocks, -1, self.design.length)).view(x.shape)


class OuterProducts:
    """Each record's gradient is its slope times its features, so no gradient need be formed.

    ``slopes`` is (blocks, points in the block × ``outputs``, records).
    """

    def __init__(self, slopes: Tensor, design: Design, outputs: int) -> None:
        self._slopes, self.design, self._outputs = slopes, design, outputs

    @property
    def slopes(self) -> Tensor:
        """(blocks, points in the block, outputs, records)."""
        return self._slopes.view(self.design.blocks, -1, self._outputs, self.design.length)

    def slope_norms(self) -> Tensor:
        """Squares underflow below 1e-154, and a norm must never be understated."""
        return self._slopes.abs() if self._outputs == 1 else self.slopes.square().sum(2).sqrt_().clamp_(min=1e-150)

    def norms(self) -> Tensor:
        return self.slope_norms().mul_(self.design.norm_bounds).flatten(0, 1)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        per_slope = weights.reshape(self.design.blocks, -1, self.design.length)
        per_slope = per_slope if self._outputs == 1 else per_slope.repeat_interleave(self._outputs, dim=1)
        weighted = (self._slopes * per_slope).masked_fill_(per_slope.logical_not(), 0.0)
        return self.design.combine(weighted).view(weights.shape[0], -1)


class SparseGradients:
    """Gradients with the zeros of their records. ``values`` is (points in a block, the design's entries)."""

    def __init__(self, values: Tensor, design: SparseDesign) -> None:
        self.values, self.design = values, design

    def _summed(self, terms: Tensor, places: Tensor, size: int) -> Tensor:
        """(rows, size)."""
        sums = torch.stack([places.bincount(own, self.design.blocks * size) for own in terms]).to(terms.dtype)
        return sums.view(len(terms), -1, size).transpose(0, 1).flatten(0, 1)

    def norms(self) -> Tensor:
        return self._summed(self.values.square(), self.design.entries.records, self.design.length).sqrt_()

    def weighted_sum(self, weights: Tensor) -> Tensor:
        design = self.design
        by_point = weights.reshape(design.blocks, -1, design.length).transpose(0, 1).flatten(1)
        per_entry = by_point.gather(1, design.entries.records.expand_as(self.values))
        terms = (self.values * per_entry).masked_fill_(per_entry == 0, 0.0)
        return self._summed(terms, design.entries.columns, design.width)
