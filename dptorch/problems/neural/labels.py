"""Whether a module gets the targets with its inputs, as ``model(**batch)`` gives them to one from Hugging Face."""

import warnings
from contextlib import suppress

import torch
from torch import Tensor

from dptorch._utils.global_generators import kept_generators, seed_others_from_torch, seed_torch
from dptorch.data.records import Records
from dptorch.problems.neural.functional_module import FunctionalModule
from dptorch.problems.neural.losses import PerSampleLoss
from dptorch.problems.neural.made_up import made_up
from dptorch.problems.neural.validators import leaving_no_trace

_RECORDS_TRIED = 8  # for one that can be read


@torch.no_grad()
def settle_labels(model: FunctionalModule, loss: PerSampleLoss, records: Records, like: Tensor) -> None:
    """Set ``model.gets_labels`` against what ``forward`` names, if on a made-up record only the other way works.

    A module may read the targets from a whole dict, or return something else than its loss expects once it has them.
    """
    counts = records.counts[records.network.local]
    row = int(counts.argmax()) * records.network.trials
    with kept_generators(), warnings.catch_warnings(action="ignore"):
        seed_torch(0)
        seed_others_from_torch()
        batch = None
        for position in torch.arange(min(counts.max(), _RECORDS_TRIED), device=like.device)[:, None]:
            with suppress(Exception):  # the first round reports data that cannot be read
                batch = batch or records.batches(row, position)[0]
        if batch is None or batch.target_name is None:
            return
        for choice in (None, False, True):
            model.gets_labels = choice
            with suppress(Exception), leaving_no_trace(model.module), model.at(like.clone(), {}):
                model.module.eval()
                inputs, targets = made_up(model.prepared(batch, like))
                loss.of_batch(model(inputs), targets, 1)
                return
    model.gets_labels = None
