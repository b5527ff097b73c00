"""How dptorch 2d074af read a module's records, and chose its fast path."""

import copy
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from dptorch._compat.neural.losses import SecondVersionLoss
from dptorch.data.records import Records
from dptorch.data.torch_datasets import Batch
from dptorch.problems.neural.fast_path import FastPath
from dptorch.problems.neural.functional_module import FunctionalModule
from dptorch.problems.neural.per_sample_gradients import PerSamplePasses


class _SecondVersionModule(FunctionalModule):
    """This casts every float to the trained weights' dtype, and never gives the module its labels."""

    def prepared(self, batch: Batch, like: Tensor) -> tuple[Any, Any]:
        def cast(leaf: Tensor) -> Tensor:
            return leaf.to(like) if leaf.is_floating_point() else leaf.to(like.device)

        return tree_map_only(Tensor, cast, (batch.inputs, batch.targets))


def second_version_passes(passes: PerSamplePasses) -> PerSamplePasses:
    """Return a copy whose fast path rests on its trial alone."""
    earlier = copy.copy(passes)
    earlier.model = copy.copy(passes.model)
    earlier.model.__class__ = _SecondVersionModule
    earlier.loss = SecondVersionLoss(passes.loss.loss)
    earlier.fast_path = FastPath(earlier.model, earlier.loss, guarded=False)
    return earlier


def deal_in_order(records: Records) -> None:
    """Give the agents consecutive runs of a data set that ``from_dataset`` has shuffled unasked."""
    if not records.is_shuffled:
        return
    records.is_shuffled = False
    count = int(records.counts.sum())
    records.features = Records.split(records.network, torch.arange(count), torch.zeros(count)).features
    vars(records).pop("digest", None)
