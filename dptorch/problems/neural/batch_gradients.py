"""This module computes each agent's gradient in a run without a budget.

The reference is plain torch, with the loss as it was given, on one row's batch at a time. Small models run all rows at
once under ``vmap`` instead, once that has given the same gradient on a few records.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from dptorch._compat.neural.names import earlier_class_names
from dptorch._utils.global_generators import kept_generators, seed_others_from_torch, seed_torch
from dptorch.data.records import Records
from dptorch.data.torch_datasets import Batch
from dptorch.problems.neural.functional_module import FunctionalModule, NamedTensors
from dptorch.problems.neural.losses import BatchLoss, PerSampleLoss
from dptorch.problems.neural.validators import has_hooks, leaving_no_trace, mixes_records, runs_only_torch_code

__getattr__ = earlier_class_names(__name__)

_RECORDS_PER_PASS = 4096  # unless a layer or the loss mixes records, and so must see its whole batch
_RECORDS_IN_A_SPLIT = 8  # on which that is tried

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


@dataclass
class RoundLosses:
    """The losses on the batches of the latest round, as each row's sum over its records and their number."""

    round: int = 0
    sums: Tensor | None = None
    counts: Tensor | None = None

    def add(self, round_: int, losses: Tensor, counts: Tensor) -> None:
        if round_ != self.round or self.sums is None or self.counts is None:
            self.round, self.sums, self.counts = round_, 0 * losses.nan_to_num(), 0 * counts
        self.sums = self.sums + losses * counts
        self.counts = self.counts + counts

    @property
    def means(self) -> Tensor | None:
        return None if self.sums is None or self.counts is None else self.sums / self.counts.clamp(min=1)


class _Totals:
    """These add up one loss over several passes."""

    def __init__(self) -> None:
        self._terms = 0.0
        self._divisors = 0.0

    def add(self, loss: BatchLoss) -> None:
        self._terms += float(loss.terms.detach().sum(dtype=torch.float64))
        if loss.divisors is not None:
            self._divisors += float(loss.divisors.sum())

    @property
    def divisor(self) -> float:
        """What the terms are divided by. It is 1 for a plain sum, and for a mean of nothing."""
        return self._divisors or 1.0

    @property
    def loss(self) -> float:
        return self._terms / self.divisor


class BatchGradients:
    """This class computes losses and gradients on whole batches. ``buffers`` have a first axis over the rows.

    Attributes:
        latest_losses: Each row's loss on the batch of its last gradient.
    """

    latest_losses: Tensor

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
        """Yield, for each batch of the row's records at ``positions``, its places among them and their losses.

        A loss of the user's may compare records, so each gets that of its whole batch. Call this inside ``model.at``.
        """
        for places, inputs, targets in self._batches(row, positions, like):
            outputs = self.model(inputs)
            if self.loss.stock:
                yield places, self.loss(outputs, targets, len(places), broadcast=True)
            else:
                yield (
                    places,
                    (self.loss.of_batch(outputs, targets, len(places)).terms / len(places)).expand(len(places)),
                )

    def _batches(self, row: int, positions: Tensor, like: Tensor) -> Iterator[tuple[list[int], Any, Any]]:
        """Yield places, inputs and targets. That is one batch, unless their shapes differ or they are very many."""
        step = max(len(positions), 1)
        if step > _RECORDS_PER_PASS and self._can_be_split(row, positions[:_RECORDS_IN_A_SPLIT], like):
            step = _RECORDS_PER_PASS
        for start in range(0, len(positions), step):
            for batch in self.records.batches(row, positions[start : start + step]):
                yield [start + place for place in batch.places], *self.model.prepared(batch, like)

    @torch.no_grad()
    def _can_be_split(self, row: int, positions: Tensor, like: Tensor) -> bool:
        """Return whether the loss of these few records, as things stand, is what their two parts add up to."""
        module = self.model.module
        if any(mixes_records(layer) for layer in module.modules()):
            return False

        def mean_loss(*parts: Tensor) -> float:
            totals = _Totals()
            for part in parts:
                for places, inputs, targets in self._batches(row, part, like):
                    totals.add(self.loss.of_batch(self.model(inputs), targets, len(places)))
            return totals.loss

        with suppress(Exception), leaving_no_trace(module), kept_generators():  # a loss may need a larger batch
            module.eval()
            seed_torch(0)
            whole = mean_loss(positions)
            seed_torch(0)
            return math.isclose(whole, mean_loss(positions[:3], positions[3:]), rel_tol=_TRIAL_TOLERANCE)
        return False

    def gradients(self, x: Tensor, index: Tensor, weights: Tensor, seeds: list[int]) -> Tensor:
        """Return the gradient of each row's loss on its records at ``index``, times the sum of their ``weights``.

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
        values = []
        reads_a_data_set = self.records.source is not None  # whose transforms may draw from any global generator
        with kept_generators(reads_a_data_set):
            for row, (seed, share) in enumerate(zip(seeds, weights.sum(1).tolist(), strict=True)):
                seed_torch(seed)
                if reads_a_data_set:
                    seed_others_from_torch()
                positions = index[row][weights[row] != 0]
                totals = _Totals()
                with self.model.at(x[row], {name: by_row[row] for name, by_row in self.buffers.items()}):
                    for places, inputs, targets in self._batches(row, positions, x):
                        loss = self.loss.of_batch(self.model(inputs), targets, len(places))
                        totals.add(loss)
                        if loss.terms.requires_grad:
                            (loss.terms.sum() * (share / len(positions))).backward()
                    self.model.take_gradient(gradients[row])
                if len(positions) not in (0, totals.divisor):  # it is known only once all the passes are done
                    gradients[row] *= len(positions) / totals.divisor
                values.append(totals.loss)
        self.latest_losses = torch.tensor(values, dtype=torch.float64)
        return gradients

    @torch.enable_grad()
    def _gradients_by_vmap(self, x: Tensor, index: Tensor, weights: Tensor) -> Tensor:
        def forward(parameters: NamedTensors, inputs: Tensor) -> Any:
            return functional_call(self.model.module, parameters, inputs)

        def by_row(values: Tensor, is_record: Tensor) -> Tensor:
            return values.to(x).reshape(*is_record.shape, -1).sum(2).where(is_record, 0.0).sum(1)

        gradients = torch.zeros_like(x)
        terms = x.new_zeros(len(x))
        divisors = x.new_zeros(len(x))
        x = x.detach().requires_grad_()
        index = index.where(weights != 0, 0)  # a real record in place of the padding
        passes = zip(index.split(_RECORDS_PER_PASS, 1), (weights != 0).split(_RECORDS_PER_PASS, 1), strict=True)
        for positions, is_record in passes:
            count = positions.numel()
            blocks = (block[self.records.locate(positions)] for block in self.records.blocks)
            inputs, targets = self.model.prepared(Batch([], *blocks), x)  # type: ignore[arg-type]
            outputs = vmap(forward)(self.model.named(x), inputs).reshape(count, *self._output_shape)
            loss = self.loss.of_batch(outputs, targets.flatten(0, 1), count)
            sums = by_row(loss.terms, is_record)
            gradients += torch.autograd.grad(sums.sum(), x)[0]
            terms += sums.detach()
            if loss.divisors is not None:
                divisors += by_row(loss.divisors, is_record)
        divisors = divisors.where(divisors > 0, 1.0)
        self.latest_losses = (terms / divisors).double().cpu()
        return gradients * (weights.sum(1).to(x) / divisors)[:, None]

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
