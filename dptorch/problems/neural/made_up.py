"""Made-up records have the shapes of real ones and none of their values, so a private run may try anything on them."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

Record = tuple[Any, Any]
"""One record's inputs and targets, as a batch of one."""

_SHARE_OF_ZEROS = 0.2  # in a made-up tensor of integers, whose other values are 1


def made_up(record: Record, spread: float = 1.0) -> Record:
    """Return a record whose tensors have the same shapes, and random values between 0 and ``spread``."""

    def make_up(leaf: Tensor) -> Tensor:
        values = spread * torch.rand(leaf.shape, device=leaf.device)
        if not leaf.is_floating_point():
            values = values > _SHARE_OF_ZEROS
        return values.to(leaf.dtype)

    return tree_map_only(Tensor, make_up, record)


def rearranged(record: Record) -> Record:
    """Return another made-up record, in which any mask counts as many places as in this one, even if it is shifted.

    Its inputs are reversed along their longest axes, but for the ends. Of its targets, only single values differ.
    """

    def reverse(leaf: Tensor) -> Tensor:
        if leaf.numel() <= 1:
            return other_value(leaf) if leaf.is_floating_point() else leaf
        length = max(leaf.shape)
        order = [0, *range(length - 2, 0, -1), length - 1] if length > 3 else list(reversed(range(length)))
        return leaf.index_select(leaf.shape.index(length), torch.tensor(order, device=leaf.device))

    def other_value(leaf: Tensor) -> Tensor:
        if leaf.numel() != 1:
            return leaf
        return (leaf + 0.5) % 1 if leaf.is_floating_point() else (leaf == 0).to(leaf.dtype)

    inputs, targets = record
    return tree_map_only(Tensor, reverse, inputs), tree_map_only(Tensor, other_value, targets)


def can_be_joined(record: Record) -> bool:
    """Return whether every part of a batch of one is a tensor with an axis that can be that of the batch."""
    return all(leaf is None or (isinstance(leaf, Tensor) and 1 in leaf.shape) for leaf in tree_leaves(record))


def joined(*records: Record) -> Record:
    """Return batches of one as one batch, along each tensor's first axis of length 1."""

    def join(*leaves: Tensor | None) -> Tensor | None:
        return None if leaves[0] is None else torch.cat(leaves, leaves[0].shape.index(1))  # type: ignore[arg-type]

    return tree_map(join, *records)


def stacked(records: list[Record]) -> Record:
    """Return ``records`` of one shape, stacked along a new first axis. Any other leaf is the first record's."""
    return tree_map(lambda *leaves: torch.stack(leaves) if isinstance(leaves[0], Tensor) else leaves[0], *records)
