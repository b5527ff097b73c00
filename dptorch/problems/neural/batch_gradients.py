"""This module computes each agent's gradient in a run without a budget.

The reference is plain torch on one row's batch at a time. Small models run all rows at once under ``vmap`` instead,
once that has given the same gradient on a few records.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from dptorch._compat.neural.names import earlier_class_names
from dptorch._utils.global_generators import kept_generators, seed_others_from_torch, seed_torch
from dptorch.data.records import Records
from dptorch.problems.neural.functional_module import FunctionalModule, NamedTensors
from dptorch.problems.neural.losses import PerSampleLoss
from dptorch.problems.neural.validators import has_hooks, leaving_no_trace, mixes_records, runs_only_torch_code

__getattr__ = earlier_class_names(__name__)

_RECORDS_PER_PASS = 4096  # unless a layer mixes records, and so must see its whole batch

# vmap is faster than a loop over the rows only for a small model. A user's own code must also have many rows.
_MOST_PARAMETERS_FOR_VMAP = 20_000
_FEWEST_ROWS_FOR_TORCH_CODE = 2
_FEWEST_ROWS_FOR_OWN_CODE = 8
_LAYERS_WITHOUT_VMAP = (  # these are slow or unsupported under vmap, or they draw random numbers
    nn.Embedding,
    nn.EmbeddingBag,
    nn.RNNBase,
    nn.RNNCellBase,
    nn.modules.dropout._DropoutNd,
    nn.RReLU,
)

_TRIAL_RECORDS = 2  # of each row, on which vmap is compared with the loop
_TRIAL_TOLERANCE = 1e-4  # relative to the gradient's norm


class BatchGradients:
    """This class computes losses and gradients on whole batches. ``buffers`` have a first axis over the rows."""

    def __init__(self, records: Records, model: FunctionalModule, loss: PerSampleLoss, buffers: NamedTensors) -> None:
        self.records = records
        self.model = model
        self.loss = loss
        self.buffers = buffers
        self.uses_vmap: bool | None = None if self._suits_vmap() else False  # None until it has been tried

    def _suits_vmap(self) -> bool:
        """Return whether to try ``vmap``: the model is small and stateless, and no user's code sees padding."""
        records = self.records
        layers = list(self.model.module.modules())
        stock_loss = self.loss.stock
        if records.source or records.tiles or not records.counts.all():
            return False
        if self.buffers or has_hooks(layers) or not stock_loss:
            return False
        if any(isinstance(layer, _LAYERS_WITHOUT_VMAP) or mixes_records(layer) for layer in layers):
            return False
        if self.model.size > _MOST_PARAMETERS_FOR_VMAP:
            return False
        all_rows = records.network.agents * records.network.trials
        loss_function, _ = stock_loss
        if runs_only_torch_code(self.model.module, loss_function):
            return all_rows >= _FEWEST_ROWS_FOR_TORCH_CODE
        needs_padding = records.counts.min() != records.counts.max()
        return all_rows >= _FEWEST_ROWS_FOR_OWN_CODE and not needs_padding

    def losses(self, row: int, positions: Tensor, like: Tensor) -> Iterator[tuple[list[int], Tensor]]:
        """Yield, for each batch of the row's records at ``positions``, its places among them and its per-sample losses.

        Call this inside ``model.at``. The records are cast to the dtype and device of ``like``.
        """
        needs_whole_batch = any(mixes_records(layer) for layer in self.model.module.modules())
        step = max(len(positions), 1) if needs_whole_batch else _RECORDS_PER_PASS
        for start in range(0, len(positions), step):
            for batch in self.records.batches(row, positions[start : start + step]):
                inputs, targets = self.model.cast((batch.inputs, batch.targets), like)
                places = [start + place for place in batch.places]
                yield places, self.loss(self.model(inputs), targets, len(places), broadcast=True)

    def gradients(self, x: Tensor, index: Tensor, weights: Tensor, seeds: list[int]) -> Tensor:
        """Return Σ weight × gradient over each row's records at ``index``, (rows, size).

        A weight of 0 marks padding. ``seeds`` has one seed for each row, for dropout and a data set's transforms.
        """
        if self.uses_vmap is None:
            self.uses_vmap = self._vmap_agrees(x, index[:, :_TRIAL_RECORDS], weights[:, :_TRIAL_RECORDS])
        if self.uses_vmap and all(weight.requires_grad for weight in self.model.trained.values()):
            return self._gradients_by_vmap(x, index, weights)
        return self._gradients_by_loop(x, index, weights, seeds)

    @torch.enable_grad()
    def _gradients_by_loop(self, x: Tensor, index: Tensor, weights: Tensor, seeds: list[int]) -> Tensor:
        gradients = torch.empty_like(x)
        reads_a_data_set = self.records.source is not None  # whose transforms may draw from any global generator
        with kept_generators(reads_a_data_set):
            for row, seed in enumerate(seeds):
                seed_torch(seed)
                if reads_a_data_set:
                    seed_others_from_torch()
                is_record = weights[row] != 0
                own_buffers = {name: by_row[row] for name, by_row in self.buffers.items()}
                with self.model.at(x[row], own_buffers):
                    for places, losses in self.losses(row, index[row][is_record], x):
                        if losses.requires_grad:
                            losses.backward(weights[row][is_record][places].to(losses))
                    self.model.take_gradient(gradients[row])
        return gradients

    @torch.enable_grad()
    def _gradients_by_vmap(self, x: Tensor, index: Tensor, weights: Tensor) -> Tensor:
        def forward(parameters: NamedTensors, inputs: Tensor) -> Any:
            return functional_call(self.model.module, parameters, inputs)

        total = torch.zeros_like(x)
        x = x.detach().requires_grad_()
        index = index.where(weights != 0, 0)  # a real record in place of the padding
        passes = zip(index.split(_RECORDS_PER_PASS, 1), weights.split(_RECORDS_PER_PASS, 1), strict=True)
        for positions, pass_weights in passes:
            count = positions.numel()
            records = [block[self.records.locate(positions)] for block in self.records.blocks]
            inputs, targets = self.model.cast(records, x)
            outputs = vmap(forward)(self.model.named(x), inputs).reshape(count, *self._output_shape)
            losses = self.loss(outputs, targets.flatten(0, 1), count, broadcast=True)
            total += torch.autograd.grad(losses, x, pass_weights.flatten().to(x))[0]
        return total

    def _vmap_agrees(self, x: Tensor, index: Tensor, weights: Tensor) -> bool:
        """Return whether ``vmap`` runs, and gives the loop's gradient on the records at ``index``."""
        with suppress(Exception), leaving_no_trace(self.model.module), kept_generators():  # vmap lacks many things
            two_records = index[0].repeat(2)[:2]  # so that a module cannot squeeze the batch axis away
            (batch,) = self.records.batches(0, two_records)
            self._output_shape = self.model(self.model.cast(batch.inputs, x)).shape[1:]
            expected = self._gradients_by_loop(x, index, weights, seeds=[0] * len(x))
            error = self._gradients_by_vmap(x, index, weights) - expected
            return bool(error.norm() <= _TRIAL_TOLERANCE * expected.norm())
        return False
