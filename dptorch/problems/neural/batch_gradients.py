"""An agent's gradient without privacy: plain torch on each agent's batch, or all agents at once where that wins."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from dptorch._utils.global_generators import kept_generators, seed_others_from_torch, seed_torch
from dptorch.data.records import Records
from dptorch.problems.neural.functional_module import Borrowed, Named
from dptorch.problems.neural.losses import RecordLoss
from dptorch.problems.neural.validators import has_hooks, leaving_no_trace, mixes_records, runs_only_torch_code

_AT_A_TIME = 4096  # records in a pass, unless a layer mixes them
_SMALL, _MANY = 20_000, 8  # parameters, and rows
_NOT_STACKED = (nn.Embedding, nn.EmbeddingBag, nn.RNNBase, nn.RNNCellBase, nn.modules.dropout._DropoutNd, nn.RReLU)


class Batched:
    """``buffers`` have a first axis over the rows."""

    def __init__(self, records: Records, model: Borrowed, loss: RecordLoss, buffers: Named) -> None:
        self.records, self.model, self.loss, self.buffers = records, model, loss, buffers
        self.stacks: bool | None = None if self._may_stack() else False  # None until it has been tried

    def _may_stack(self) -> bool:
        """Small models with no state, on records that need no padding, or else of torch's own layers."""
        records, module, layers = self.records, self.model.module, list(self.model.module.modules())
        if records.source or records.tiles or self.buffers or has_hooks(layers) or not self.loss.stock:
            return False
        if any(isinstance(layer, _NOT_STACKED) or mixes_records(layer) for layer in layers) or not records.counts.all():
            return False
        is_known = runs_only_torch_code(module, self.loss.stock[0])
        least = 2 if is_known else _MANY
        is_even = records.counts.min() == records.counts.max()
        return (
            self.model.size <= _SMALL
            and records.network.agents * records.network.trials >= least
            and (is_known or is_even)
        )

    def losses(self, row: int, positions: Tensor, like: Tensor) -> Iterator[tuple[list[int], Tensor]]:
        """Inside ``model.at``: each batch's places among ``positions``, and its records' losses."""
        step = len(positions) if any(map(mixes_records, self.model.module.modules())) else _AT_A_TIME
        for start in range(0, len(positions), max(step, 1)):
            for batch in self.records.batches(row, positions[start : start + step]):
                inputs, targets = self.model.cast((batch.inputs, batch.targets), like)
                yield (
                    [start + place for place in batch.places],
                    self.loss(self.model(inputs), targets, len(batch.places)),
                )

    def gradients(self, x: Tensor, index: Tensor, weights: Tensor, seeds: list[int]) -> Tensor:
        """Σ weight × gradient over each row's records at ``index``. A weight of 0 marks padding."""
        if self.stacks is None:
            self.stacks = self._stacking_agrees(x, index[:, :2], weights[:, :2])
        if self.stacks and all(weight.requires_grad for weight in self.model.trained.values()):
            return self._stacked(x, index, weights)
        return self._in_turn(x, index, weights, seeds)

    @torch.enable_grad()
    def _in_turn(self, x: Tensor, index: Tensor, weights: Tensor, seeds: list[int]) -> Tensor:
        found, is_lazy = torch.empty_like(x), self.records.source is not None
        with kept_generators(is_lazy):
            for row, seed in enumerate(seeds):
                seed_torch(seed)
                if is_lazy:
                    seed_others_from_torch()
                real = weights[row] != 0
                with self.model.at(x[row], {name: rows[row] for name, rows in self.buffers.items()}):
                    for places, losses in self.losses(row, index[row][real], x):
                        if losses.requires_grad:
                            losses.backward(weights[row][real][places].to(losses))
                    self.model.take_gradient(found[row])
        return found

    @torch.enable_grad()
    def _stacked(self, x: Tensor, index: Tensor, weights: Tensor) -> Tensor:
        def outputs(own: Named, inputs: Tensor) -> Any:
            return functional_call(self.model.module, own, inputs)

        x, total, step = x.detach().requires_grad_(), torch.zeros_like(x), _AT_A_TIME
        for some, part in zip(index.where(weights != 0, 0).split(step, 1), weights.split(step, 1), strict=True):
            inputs, targets = self.model.cast([side[self.records.locate(some)] for side in self.records.blocks], x)
            found = vmap(outputs)(self.model.named(x), inputs).reshape(some.numel(), *self._shape)
            total += torch.autograd.grad(
                self.loss(found, targets.flatten(0, 1), some.numel()), x, part.flatten().to(x)
            )[0]
        return total

    def _stacking_agrees(self, x: Tensor, index: Tensor, weights: Tensor) -> bool:
        with suppress(Exception), leaving_no_trace(self.model.module), kept_generators():  # vmap lacks many things
            (batch,) = self.records.batches(0, index[0].repeat(2)[:2])
            self._shape = self.model(self.model.cast(batch.inputs, x)).shape[1:]
            expected = self._in_turn(x, index, weights, [0] * len(x))
            return bool((self._stacked(x, index, weights) - expected).norm() <= 1e-4 * expected.norm())
        return False
