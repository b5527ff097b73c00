"""Any nn.Module with any per-record loss."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import scipy.sparse as sp
import torch
from torch import Tensor, nn

from dptorch._utils.digests import tensor_digest
from dptorch._utils.global_generators import kept_generators, seed_others_from_torch, seed_torch
from dptorch.data.records import Records
from dptorch.errors import InputError
from dptorch.privacy.per_sample_clipping import (
    DenseGradients,
    PerSampleGradients,
    Piece,
    Pieces,
    require_full_precision,
)
from dptorch.problems.neural.batch_gradients import Batched
from dptorch.problems.neural.functional_module import Borrowed, Named
from dptorch.problems.neural.losses import RecordLoss, TorchLoss
from dptorch.problems.neural.per_sample_gradients import Apart
from dptorch.problems.neural.validators import leaving_no_trace, require_separable_layers
from dptorch.problems.objective import Objective


class ModuleObjective(Objective):
    """A module with a set of weights for each row, all starting from its own.

    With one row, the module's own parameters are trained. With several they are stacked, the module is left as it is,
    and ``module_state`` turns a row into a ``state_dict``.

    Args:
        module: Any ``nn.Module``.
        loss: ``loss(outputs, targets)`` is a torch loss, such as ``cross_entropy``. A record's loss is its value on a
            batch of that record alone, times any class weight.
        seed: For batches, dropout and a data set's transforms. Without it the last two draw from torch's generator as
            it stands now, which they do not advance. In a private run they draw from the mechanism's key.
    """

    def __init__(
        self,
        records: Records,
        module: nn.Module,
        loss: TorchLoss,
        *,
        l1: float = 0.0,
        l2: float = 0.0,
        batch_size: int | None = None,
        seed: int | None = None,
    ) -> None:
        network, self.loss = records.network, RecordLoss(loss)
        if sp.issparse(records.blocks[0]):
            raise InputError("A module needs dense features. Convert them with toarray().")
        self.module = module.to(network.device)
        self.model = Borrowed(self.module)

        def stacked(value: Tensor) -> Tensor:
            return value.detach().expand(network.rows, *value.shape).clone(memory_format=torch.contiguous_format)

        trained = list(self.model.trained.values())
        super().__init__(records, [w if network.rows == 1 else stacked(w) for w in trained], l1, l2, batch_size, seed)
        self._buffers = {n: value[None] if network.rows == 1 else stacked(value) for n, value in module.named_buffers()}
        self._draws = network.stream("layers", int(tensor_digest(torch.get_rng_state()), 16) if seed is None else seed)
        self._link()

    def _link(self) -> None:
        self.apart = Apart(self.records, self.model, self.loss)
        self.batched = Batched(self.records, self.model, self.loss, self._buffers)
        self.note_origins(list(self.model.trained.values()))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.network.rows == 1:  # pickle parts a view from its base, and the module's own buffers must train
            self._buffers = {name: value[None] for name, value in self.module.named_buffers()}
        self._link()

    @property
    def _substitute(self) -> Any:
        return None if self.mechanism is None else self.mechanism.rules.substitute_gradients(self)

    def require_separable(self) -> None:
        require_separable_layers(self.module)
        for weight in self.weights:
            require_full_precision(weight)

    def modes(self) -> dict[str, object]:
        return {
            "the module's train() or eval() mode": [layer.training for layer in self.module.modules()],
            "the weights that are frozen": [weight.requires_grad for weight in self.model.trained.values()],
        }

    def replay_conditions(self) -> dict[str, object]:
        source = self.records.source
        return super().replay_conditions() | ({"the data set": source.survey[0]} if source else {})

    def replay_probe(self, x: Tensor) -> dict[str, Tensor | str]:
        with leaving_no_trace(self.module):
            self.module.train()  # a state is often saved just after an evaluation
            losses = super().replay_probe(x)
        return losses | {
            "frozen weights or buffers": tensor_digest(*self.model.frozen.values(), *self._buffers.values())
        }

    def _everything(self) -> Tensor:
        return torch.arange(self.records.length, device=self.network.device).expand(self.network.rows, -1)

    def _seeds(self) -> list[int]:
        return (self._draws.uniform(1)[:, 0] * 2**32).long().tolist()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """NumPy's and Python's generators follow torch's, for a data set's transforms."""
        if self.mechanism is not None and torch.is_autocast_enabled(self.network.device.type):
            require_full_precision(torch.empty(0, dtype=torch.get_autocast_dtype(self.network.device.type)))
        self.model.require_no_new_weights()
        with kept_generators(with_torch=self.mechanism is None):  # a release has torch's generator to itself
            seed_others_from_torch()
            yield

    @torch.no_grad()
    def record_losses(self, points: Tensor, index: Tensor | None = None) -> Tensor:
        if self._substitute:
            return self._substitute.record_losses(points, index)
        index = self._everything() if index is None else index
        found = points.new_zeros(*points.shape[:2], index.shape[1])
        with self._reading():
            for row, is_real in enumerate(index < self._counts):
                losses = self._plain_losses if self.mechanism is None else self.apart.losses
                found[row][:, is_real] = losses(points[row], row, index[row][is_real])
        return found

    def _plain_losses(self, points: Tensor, row: int, positions: Tensor) -> Tensor:
        """Every point gets the same random draws, and none changes a buffer."""
        found, seed = points.new_empty(len(points), len(positions)), int(torch.randint(2**32, ())) + self.network.round
        for x, out in zip(points, found, strict=True):
            seed_torch(seed)
            with self.model.at(x, {name: rows[row].clone() for name, rows in self._buffers.items()}):
                for places, losses in self.batched.losses(row, positions, x):
                    out[places] = losses.to(out)
        return found

    def record_gradients(self, x: Tensor, index: Tensor | None = None) -> PerSampleGradients:
        if self._substitute:
            return self._substitute.record_gradients(x, index)
        index = self._everything() if index is None else index
        found = x.new_zeros(*index.shape, self.size)
        with self._reading():
            for row, place in (index < self._counts).nonzero().tolist():
                found[row, place] = self.apart.gradients(x[row], self.apart.read(row, index[row, [place]], x)).sum(0)
        return DenseGradients([found])

    def gradient(self, x: Tensor) -> Tensor:
        if self._substitute:
            return self.aggregate(partial(self._substitute.record_gradients, x), self._substitute.chunk)
        if self.mechanism is not None:
            return self.mechanism.release(Pieces(partial(self._pieces, x), x), randomised=True).to(x.dtype)
        self.model.require_no_new_weights()
        index, weights = self._batch()
        return self.batched.gradients(x, self._everything() if index is None else index, weights, self._seeds())

    def _pieces(self, x: Tensor, chosen: Tensor) -> Iterator[Piece]:
        with self._reading():
            yield from self.apart.pieces(x, chosen, self.chunk)

    @cached_property
    def _statistics(self) -> list[str]:
        saved = self.module.state_dict().keys()
        return [name for name, rows in self._buffers.items() if rows.is_floating_point() and name in saved]

    def statistics(self) -> Tensor | None:
        if self.mechanism is not None or not self._statistics:  # a private run changes no buffer
            return None
        return torch.cat([self._buffers[name].reshape(self.network.rows, -1) for name in self._statistics], dim=1)

    def set_statistics(self, values: Tensor) -> None:
        sizes = [self._buffers[name][0].numel() for name in self._statistics]
        for name, piece in zip(self._statistics, values.split(sizes, dim=1), strict=True):
            self._buffers[name].copy_(piece.view_as(self._buffers[name]))

    def mean_buffers(self, trial: int = 0, over_ranks: bool = False) -> Named:
        """Weighted by the agents' records. With ``over_ranks``, every rank calls this together."""
        network, rows = self.network, slice(trial, None, self.network.trials)
        counts = self._counts[rows, 0]
        total = float(self.records.counts.sum()) if over_ranks else float(counts.sum())
        found = {name: values[rows][counts.argmax()].clone() for name, values in self._buffers.items()}
        for name in self._statistics if self.mechanism is None and total else ():
            weighted = torch.tensordot(counts / total, self._buffers[name][rows].double(), dims=1)
            found[name].copy_(network.sum_over_ranks(weighted) if over_ranks else weighted)
        return found

    @contextmanager
    def evaluating(self, x: Tensor, buffers: Named) -> Iterator[None]:
        """Inside, ``model`` predicts at one flat point, and leaves no trace."""
        with torch.no_grad(), kept_generators(), leaving_no_trace(self.module), self.model.at(x, buffers):
            seed_torch(0)
            seed_others_from_torch()
            self.module.eval()
            yield

    def losses_of(self, outputs: Any, targets: Tensor) -> Tensor:
        return self.loss(outputs, self.model.cast(targets, self.weights[0].detach()), len(targets))

    def module_state(self, x: Tensor, buffers: Named | None = None) -> dict[str, Tensor]:
        """A ``state_dict`` for the plain module at one flat point. By default it has ``mean_buffers()``."""
        with self.model.at(x, self.mean_buffers() if buffers is None else buffers):
            state = self.module.state_dict()
            state.update({name: value.clone() for name, value in state.items() if isinstance(value, Tensor)})
        return state

    def plain_module(self, x: Tensor) -> nn.Module:
        module = copy.deepcopy(self.module)
        module.load_state_dict(self.module_state(x))
        return module

    def state_dict(self) -> dict[str, Any]:
        buffers = {name: rows.clone() for name, rows in self._buffers.items()}
        return super().state_dict() | {"buffers": buffers, "draws": self._draws.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        for name, rows in self._buffers.items():
            rows.copy_(state["buffers"][name])
        if "draws" in state:
            self._draws.load_state_dict(state["draws"])
