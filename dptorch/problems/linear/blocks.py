"""A linear model's loss and its derivatives on blocks of records. A block is an agent's records, or a tile of them."""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations_with_replacement
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from dptorch.data.dataset import WEIGHT
from dptorch.privacy.per_sample_clipping import DenseGradients, PerSampleGradients
from dptorch.problems.linear.design import DenseDesign, Design, SparseDesign
from dptorch.problems.linear.per_sample_gradients import OuterProducts, SparseGradients
from dptorch.problems.losses import Loss, is_shipped_loss
from dptorch.problems.losses.evaluation import evaluator_for

_SLAB_VALUES = 1 << 18  # a slab is a run of about so many float64 values, which stays in a core's cache
_TEMPORARIES = 4  # the tensors of a slab's size that computing a loss holds at once


class Blocks:
    """Features, targets and extras in blocks of one length, with the loss that is computed on them.

    ``targets`` and each of the ``extras`` are (blocks, records). Points have equally many rows for each block. Padding
    has zero features.
    """

    def __init__(self, design: Design, targets: Tensor, loss: Loss, outputs: int, extras: dict[str, Tensor]) -> None:
        self.design = design
        self.targets = targets
        self.loss = loss
        self.outputs = outputs
        self.extras = extras
        self._evaluator = evaluator_for(loss, extras)
        self._is_shipped = is_shipped_loss(loss)
        self._is_multiclass = loss.task == "multiclass"
        # These views broadcast against ``_loss_margins``.
        new_axes = (slice(None), None, None) if self._is_multiclass else (slice(None), None)
        self._targets = targets[new_axes]
        self._extras = {name: values[new_axes] for name, values in extras.items()}

    def __reduce__(self) -> tuple[type["Blocks"], tuple[Any, ...]]:
        # Pickle would write every view, and every slab, as another copy.
        return type(self), (self.design, self.targets, self.loss, self.outputs, self.extras)

    def _subset(self, design: Design, take: Callable[[Tensor], Tensor]) -> "Blocks":
        """Return the blocks of ``design``, with the targets and extras that ``take`` picks for it."""
        extras = {name: take(values) for name, values in self.extras.items()}
        return Blocks(design, take(self.targets), self.loss, self.outputs, extras)

    def select(self, blocks: Tensor, index: Tensor) -> "Blocks":
        """Return one block for each row of ``index``, with the records at those positions of these ``blocks``."""
        return self._subset(self.design.select(blocks, index), lambda values: values[blocks, index])

    def at(self, index: Tensor | None) -> "Blocks":
        """Return the records at these positions of each row's own block, or all of them for None."""
        if index is None:
            return self
        rows_per_block = len(index) // self.design.blocks
        return self.select(torch.arange(len(index), device=index.device)[:, None] // rows_per_block, index)

    def joined(self, blocks: slice) -> "Blocks":
        """Return these blocks as one."""
        return self._subset(self.design.joined(blocks), lambda values: values[blocks].reshape(1, -1))

    def weighted(self, weights: Tensor) -> "Blocks":
        """Return the same records with these weights, (blocks, records), in place of any that they have."""
        return Blocks(self.design, self.targets, self.loss, self.outputs, self.extras | {WEIGHT: weights})

    def _split(self, blocks_per_slab: int) -> list["Blocks"]:
        """Return consecutive runs of dense blocks, as views."""
        assert isinstance(self.design, DenseDesign)
        slabs = []
        for start in range(0, self.design.blocks, blocks_per_slab):
            run = slice(start, start + blocks_per_slab)
            slabs.append(self._subset(DenseDesign(self.design.features[run]), itemgetter(run)))
        return slabs

    @cached_property
    def finite(self) -> "Blocks":
        """The same blocks, with zero features for each record whose norm is NaN or infinite."""
        return Blocks(self.design.finite(), self.targets, self.loss, self.outputs, self.extras)

    def margins(self, points: Tensor) -> Tensor:
        """Return w·x, (blocks, points in the block, outputs, records)."""
        design = self.design
        margins = design.margins(points.reshape(design.blocks, -1, design.width))
        return margins.view(design.blocks, -1, self.outputs, design.length)

    def _loss_margins(self, points: Tensor) -> Tensor:
        """Return the margins as the loss takes them: with an axis over the outputs only if it is multiclass."""
        if self._is_multiclass:
            return self.margins(points)
        design = self.design
        return design.margins(points.reshape(design.blocks, -1, design.width))

    def record_losses(self, points: Tensor, index: Tensor | None = None) -> Tensor:
        """Return the per-sample losses, (rows, points, records)."""
        chosen = self.at(index)
        losses = self._evaluator.value(chosen._loss_margins(points), chosen._targets, **chosen._extras)
        return losses.view(*points.shape[:2], -1)

    def loss_sums(self, points: Tensor, present: Tensor) -> Tensor:
        """Return Σ ``record_losses`` over the ``present`` records, (rows, points), slab by slab."""
        design = self.design
        margins_per_block = points.numel() // (design.blocks * design.width) * design.length
        blocks_per_slab = max(_SLAB_VALUES // _TEMPORARIES // margins_per_block, 1)
        if blocks_per_slab >= design.blocks or not isinstance(design, DenseDesign):
            return self.record_losses(points).where(present[:, None], 0.0).sum(2)
        rows_per_slab = blocks_per_slab * (len(points) // design.blocks)
        parts = zip(
            self._split(blocks_per_slab), points.split(rows_per_slab), present.split(rows_per_slab), strict=True
        )
        return torch.cat([slab.loss_sums(own_points, own_present) for slab, own_points, own_present in parts])

    def record_gradients(self, x: Tensor, index: Tensor | None = None) -> OuterProducts:
        """Return the per-sample gradients at ``x``."""
        chosen = self.at(index)
        return OuterProducts(chosen.derivatives(x), chosen.design, self.outputs)

    def gradient_sums(self, x: Tensor) -> Tensor:
        """Return the sum of each block's per-sample gradients, shaped as ``x``."""
        slabs = self._gradient_slabs
        if len(slabs) <= 1:
            return self._gradient_sums(x)
        rows_per_slab = slabs[0].design.blocks * (len(x) // self.design.blocks)
        return torch.cat([slab._gradient_sums(own) for slab, own in zip(slabs, x.split(rows_per_slab), strict=True)])

    def _gradient_sums(self, x: Tensor) -> Tensor:
        return self.design.combine(self._without_padding(self.derivatives(x))).view_as(x)

    @cached_property
    def _gradient_slabs(self) -> list["Blocks"]:
        """Runs of blocks small enough to stay in the cache between a gradient's two passes over them."""
        design = self.design
        if not (isinstance(design, DenseDesign) and design.features.is_cpu):
            return []
        blocks_per_thread = max(_SLAB_VALUES // (design.length * design.width), 1)
        return self._split(blocks_per_thread * torch.get_num_threads())

    def derivatives(self, x: Tensor) -> Tensor:
        """Return the loss's derivatives in the margins, (blocks, points in the block × outputs, records)."""
        derivatives = self._evaluator.derivative_in_place(self._loss_margins(x), self._targets, **self._extras)
        if self._is_multiclass:
            return derivatives.view(self.design.blocks, -1, self.design.length)
        return derivatives

    def _without_padding(self, terms: Tensor) -> Tensor:
        """Zero the terms, (blocks, ..., records), of records without features, if the loss is a user's.

        Zero features cancel any finite term. But a user's loss, such as one with log(y), may be NaN on the padding.
        """
        if self._is_shipped:
            return terms
        is_empty = self.design.norms == 0
        return terms.masked_fill_(is_empty.view(len(terms), *[1] * (terms.dim() - 2), -1), 0.0)

    def second_derivatives(self, x: Tensor) -> Tensor:
        """Return each record's Hessian in its margins, (blocks, points in the block, outputs, outputs, records).

        A non-smooth loss gets that of a squared loss, which shows along which directions the margins change.
        """
        margins = self._loss_margins(x)
        if self.loss.smooth:
            hessians = self._without_padding(self._evaluator.second_derivative(margins, self._targets, **self._extras))
        elif self._is_multiclass:
            hessians = torch.ones_like(margins).unsqueeze(-2) * torch.eye(self.outputs).to(margins)[..., None]
        else:
            hessians = torch.ones_like(margins)
        return hessians if self._is_multiclass else hessians[:, :, None, None]

    def hessian_sums(self, x: Tensor) -> Tensor:
        """Return the sum of each block's per-sample Hessians, (rows, size, size)."""
        return self.outer_sums(self.second_derivatives(x))

    def outer_sums(self, matrices: Tensor) -> Tensor:
        """Return Σ matrix ⊗ xxᵀ over each block's records, for ``matrices`` shaped as ``second_derivatives``."""
        design = self.design
        points = matrices.shape[1]
        size = self.outputs * design.width
        sums = matrices.new_empty(design.blocks, points, self.outputs, design.width, self.outputs, design.width)
        for point in range(points):
            for one, other in combinations_with_replacement(range(self.outputs), 2):
                gram = design.grams(matrices[:, point, one, other])
                sums[:, point, one, :, other] = gram
                sums[:, point, other, :, one] = gram
        return sums.view(-1, size, size)

    def diagonal_sums(self, x: Tensor) -> Tensor:
        """Return the diagonals of ``hessian_sums``, (rows, size)."""
        diagonals = self.second_derivatives(x).diagonal(dim1=2, dim2=3).mT
        by_block = diagonals.reshape(self.design.blocks, -1, self.design.length)
        return self.design.squared().combine(by_block).view(x.shape)

    def curvatures(self, x: Tensor) -> Tensor:
        """Return a bound on the norm of each record's Hessian in its margins, (blocks, points, records)."""
        return self.second_derivatives(x).abs().sum(3).amax(2)

    def axis_differences(self, x: Tensor, step: float) -> PerSampleGradients:
        """Return each record's central differences along every axis, for a loss with one output.

        A step along axis j moves a record's margin by step · x_j, so no shifted point is formed.
        """
        margins = self._loss_margins(x)
        if isinstance(self.design, SparseDesign):
            return self._sparse_axis_differences(self.design, margins, step)
        offsets = step * self.design.features[:, None]
        extras = {name: values[:, None, :, None] for name, values in self.extras.items()}
        rises = self._rise(margins[..., None], offsets, self.targets[:, None, :, None], extras)
        return DenseGradients([rises.div_(2 * step).flatten(0, 1)])

    def _sparse_axis_differences(self, design: SparseDesign, margins: Tensor, step: float) -> SparseGradients:
        """Compute one difference for each stored value, slab by slab. A feature of 0 moves no margin."""
        entries = design.entries
        targets, extras = self._by_entry
        by_point = margins.transpose(0, 1).flatten(1)
        differences = margins.new_empty(len(by_point), len(entries.values))
        entries_per_slab = _SLAB_VALUES // _TEMPORARIES
        for start in range(0, len(entries.values), entries_per_slab):
            slab = slice(start, start + entries_per_slab)
            out = differences[:, slab]
            centres = by_point.gather(1, entries.records[slab].expand_as(out))
            own_extras = {name: values[slab] for name, values in extras.items()}
            torch.div(self._rise(centres, step * entries.values[slab], targets[slab], own_extras), 2 * step, out=out)
        return SparseGradients(differences, design)

    @cached_property
    def _by_entry(self) -> tuple[Tensor, dict[str, Tensor]]:
        """The target and the extras of each stored value's record."""
        assert isinstance(self.design, SparseDesign)
        records = self.design.entries.records
        extras = {name: values.flatten()[records] for name, values in self.extras.items()}
        return self.targets.flatten()[records], extras

    def _rise(self, centres: Tensor, offsets: Tensor, targets: Tensor, extras: dict[str, Tensor]) -> Tensor:
        """Return the loss at the margins ``centres + offsets`` less that at ``centres − offsets``."""
        ahead = self._evaluator.value(centres + offsets, targets, **extras)
        return ahead.sub_(self._evaluator.value(centres - offsets, targets, **extras))
