"""This objective trains any ``nn.Module`` with any torch loss."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import scipy.sparse as sp
import torch
from torch import Tensor, nn

from dptorch._compat.neural.names import EarlierObjectiveNames
from dptorch._utils.digests import tensor_digest
from dptorch._utils.global_generators import kept_generators, seed_others_from_torch, seed_torch
from dptorch.data.records import Records
from dptorch.errors import InputError
from dptorch.privacy.gradient_forms import DenseGradients, Microbatch, MicrobatchSource, PerSampleGradients, coarsest
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.privacy.per_sample_clipping import GradientSource, require_full_precision
from dptorch.problems.neural.batch_gradients import BatchGradients, RoundLosses
from dptorch.problems.neural.functional_module import FunctionalModule, NamedTensors, copy_of
from dptorch.problems.neural.labels import settle_labels
from dptorch.problems.neural.losses import PerSampleLoss, TorchLoss
from dptorch.problems.neural.per_sample_gradients import PerSamplePasses
from dptorch.problems.neural.private_passes import PrivatePasses
from dptorch.problems.neural.validators import leaving_no_trace, require_separable_layers, train_but_for_the_norms
from dptorch.problems.objective import Objective

_TORCH_SEEDS = 2**32  # torch's generator on the CPU keeps 32 bits of a seed


class ModuleObjective(EarlierObjectiveNames, Objective):
    """This objective gives each row, which is one agent in one trial, its own weights for a module.

    All start from the module's weights. With one row, the module's own parameters are trained. With several they are
    stacked, the module is left as it is, and ``module_state`` turns a row into a ``state_dict``.

    Args:
        module: Any ``nn.Module``.
        loss: ``loss(outputs, targets)`` is a torch loss, such as ``cross_entropy``. Without a budget, an agent's
            gradient is torch's on its batch. With one, a record's loss is its value on a batch of that record alone,
            times any class weight, and a loss that compares records is refused.
        seed: The seed of the batches, dropout and a data set's transforms. Without it the last two draw from torch's
            generator as it stands now, which they do not advance. In a private run they draw from the mechanism's key.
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
        network = records.network
        self.loss = PerSampleLoss(loss)
        if sp.issparse(records.blocks[0]):
            raise InputError("A module needs dense features. Convert them with toarray().")
        self.module = module.to(network.device)
        if isinstance(loss, nn.Module):
            loss.to(network.device)
        self.model = FunctionalModule(self.module)

        def copy_for_each_row(value: Tensor) -> Tensor:
            return value.detach().expand(network.rows, *value.shape).clone(memory_format=torch.contiguous_format)

        if network.rows == 1:
            weights: list[Tensor] = list(self.model.trained.values())
            self._buffers = self._views_of_own_buffers()
        else:
            weights = [copy_for_each_row(weight) for weight in self.model.trained.values()]
            self._buffers = {name: copy_for_each_row(value) for name, value in module.named_buffers()}
        super().__init__(records, weights, l1, l2, batch_size, seed)

        if seed is None:
            seed = int(tensor_digest(torch.get_rng_state()), 16)
        self._draws = network.stream("layers", seed)
        self._link_parts()
        if records.source is not None and records.counts[network.local].any():
            settle_labels(self.model, self.loss, records, self.point()[0])

    def _views_of_own_buffers(self) -> NamedTensors:
        """Return the module's own buffers with a first axis of one row, so that training updates them."""
        return {name: value[None] for name, value in self.module.named_buffers()}

    def _link_parts(self) -> None:
        """Make the parts that refer to this objective's tensors, which a copy must make again."""
        self.per_sample = PerSamplePasses(self.records, self.model, self.loss)
        self.batched = BatchGradients(self.records, self.model, self.loss, self._buffers)
        self._private_passes = PrivatePasses(self.per_sample, self._buffers)
        self._round_losses = RoundLosses()
        self.note_origins(list(self.model.trained.values()))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.network.rows == 1:  # pickle parts a view from its base
            self._buffers = self._views_of_own_buffers()
        self._link_parts()

    def require_separable(self) -> None:
        """Raise an error if clipping cannot bound a record's effect, because of a layer or of half precision."""
        require_separable_layers(self.module)
        for weight in self.weights:
            require_full_precision(weight.dtype)

    def check_before_releasing(self) -> list[str]:
        """Raise an error if a private run would train on noise or on another loss, and return notes for the user.

        The first release does this too, before it spends anything.
        """
        x = self.point()[0]
        notes = self._private_passes.check(x)
        self._private_passes.try_the_fast_path(x)
        return notes

    @property
    def slow_path_reasons(self) -> list[str]:
        """Why a private run has computed gradients one record at a time, and not by ghost clipping."""
        return list(self._passes.fast_path.obstacles)

    @property
    def training_losses(self) -> Tensor | None:
        """Each row's mean loss on its batches of the latest round, (rows,). A private run has none."""
        return self._round_losses.means

    def modes(self) -> dict[str, object]:
        """Return what the user may switch between rounds, and a replay must find as it was."""
        return {
            "the module's train() or eval() mode": [layer.training for layer in self.module.modules()],
            "the weights that are frozen": [weight.requires_grad for weight in self.model.trained.values()],
        }

    def replay_conditions(self) -> dict[str, object]:
        """Return digests of the records, and of any data set from which they are read.

        An optimizer asks for them as it loads a state, so the rules of that state learn of the module here.
        """
        if self.mechanism is not None:
            self.mechanism.rules.note_module(coarsest(weight.dtype for weight in self.weights))
            self.mechanism.rules.prepare_records(self.records)
        conditions = super().replay_conditions()
        if self.records.source:
            return conditions | {"the data set": self.records.source.survey[0]}
        return conditions

    def replay_probe(self, x: Tensor) -> dict[str, Tensor | str]:
        """Return a few records' losses at ``x``, and a digest of the tensors that are not trained."""
        with leaving_no_trace(self.module):
            train_but_for_the_norms(self.module)  # a state is often saved just after an evaluation
            losses = super().replay_probe(x)
        untrained = tensor_digest(*self.model.frozen.values(), *self._buffers.values())
        return losses | {"frozen weights or buffers": untrained}

    @property
    def _substitute(self) -> Any:
        """Return what computes the per-sample losses and gradients in this objective's place, if its rules name one."""
        return None if self.mechanism is None else self.mechanism.rules.substitute_gradients(self)

    @property
    def _passes(self) -> PerSamplePasses:
        """Return ``per_sample``, or what the rules of a resumed run put in its place."""
        return self.per_sample if self.mechanism is None else self.mechanism.rules.per_sample_passes(self.per_sample)

    def _index_or_all(self, index: Tensor | None) -> Tensor:
        if index is not None:
            return index
        return torch.arange(self.records.length, device=self.network.device).expand(self.network.rows, -1)

    @contextmanager
    def _reading_records(self) -> Iterator[None]:
        """Check the module's settings, and seed NumPy and Python from torch for a data set's transforms."""
        device_type = self.network.device.type
        if self.mechanism is not None and torch.is_autocast_enabled(device_type):
            require_full_precision(torch.get_autocast_dtype(device_type))
        self.model.require_no_new_weights()
        with kept_generators(with_torch=self.mechanism is None):  # a release has torch's generator to itself
            seed_others_from_torch()
            yield

    @torch.no_grad()
    def record_losses(self, points: Tensor, index: Tensor | None = None) -> Tensor:
        """Return the per-sample losses at each of ``points``, (rows, points, records), with 0 for padding."""
        if self._substitute:
            return self._substitute.record_losses(points, index)
        index = self._index_or_all(index)
        losses_of_row = self._losses_on_batches if self.mechanism is None else self._passes.losses
        losses = points.new_zeros(*points.shape[:2], index.shape[1])
        with self._reading_records():
            for row, is_record in enumerate(index < self._counts):
                losses[row][:, is_record] = losses_of_row(points[row], row, index[row][is_record])
        return losses

    def _losses_on_batches(self, points: Tensor, row: int, positions: Tensor) -> Tensor:
        """Return one row's losses, (points, records). All points get the same random draws, and change no buffer."""
        losses = points.new_empty(len(points), len(positions))
        seed = int(torch.randint(_TORCH_SEEDS, ())) + self.network.round
        for x, out in zip(points, losses, strict=True):
            seed_torch(seed)
            buffers = {name: by_row[row].clone() for name, by_row in self._buffers.items()}
            with self.model.at(x, buffers):
                for places, batch_losses in self.batched.losses(row, positions, x):
                    out[places] = batch_losses.to(out)
        return losses

    def record_gradients(self, x: Tensor, index: Tensor | None = None) -> PerSampleGradients:
        """Return the per-sample gradients at ``x`` in full, by the plain loop, with 0 for padding."""
        if self._substitute:
            return self._substitute.record_gradients(x, index)
        index = self._index_or_all(index)
        gradients = x.new_zeros(*index.shape, self.size)
        with self._reading_records():
            for row, place in (index < self._counts).nonzero().tolist():
                readable = self._passes.read(row, index[row, [place]], x)  # this record, or none
                gradients[row, place] = self._passes.gradients(x[row], readable).sum(0)
        return DenseGradients([gradients])

    def gradient(self, x: Tensor) -> Tensor:
        """Return each row's gradient on its batch. Once the objective is private, each call is a release."""
        if self._substitute:
            return self.aggregate(partial(self._substitute.record_gradients, x), self._substitute.chunk)
        if self.mechanism is not None:
            return self._release(self.mechanism, x)
        self.model.require_no_new_weights()
        index, weights = self._batch()
        seeds = (self._draws.uniform(1)[:, 0] * _TORCH_SEEDS).long().tolist()
        gradients = self.batched.gradients(x, self._index_or_all(index), weights, seeds)
        self._round_losses.add(self.network.round, self.batched.latest_losses, (weights != 0).sum(1).cpu())
        return gradients

    def _release(self, mechanism: GaussianMechanism, x: Tensor) -> Tensor:
        """Return the noisy gradients, and make the updates of the buffers that read no record."""

        def release(buffers: NamedTensors | None) -> Tensor:
            source = MicrobatchSource(partial(self._microbatches, x, buffers), like=x)
            return mechanism.release(source, randomised=True).to(x.dtype)

        if not mechanism.rules.guards_modules:
            return release(None)
        with self._private_passes.releasing(x) as buffers:
            return release(buffers)

    def aggregate(self, gradients: GradientSource, chunk: int | None = None) -> Tensor:
        if self.mechanism is None or not self.mechanism.rules.guards_modules:
            return super().aggregate(gradients, chunk)
        self._private_passes.require_checked(self.point()[0])
        return super().aggregate(gradients, chunk)

    def _microbatches(self, x: Tensor, buffers: NamedTensors | None, sampled: Tensor) -> Iterator[Microbatch]:
        with self._reading_records():
            yield from self._passes.microbatches(x, sampled, self.chunk, buffers)

    @cached_property
    def _statistics(self) -> list[str]:
        """Return the names of the buffers that the agents average: those of floats that a ``state_dict`` holds."""
        saved = self.module.state_dict().keys()
        return [name for name, by_row in self._buffers.items() if by_row.is_floating_point() and name in saved]

    def statistics(self) -> Tensor | None:
        """Return each row's running statistics, flat, or None if there are none. A private run shares no buffer."""
        if self.mechanism is not None or not self._statistics:
            return None
        return torch.cat([self._buffers[name].reshape(self.network.rows, -1) for name in self._statistics], dim=1)

    def set_statistics(self, values: Tensor) -> None:
        """Set the buffers from ``values``, which are laid out as ``statistics`` returns them."""
        sizes = [self._buffers[name][0].numel() for name in self._statistics]
        for name, piece in zip(self._statistics, values.split(sizes, dim=1), strict=True):
            self._buffers[name].copy_(piece.view_as(self._buffers[name]))

    def mean_buffers(self, trial: int = 0, over_ranks: bool = False) -> NamedTensors:
        """Return the buffers of one trial's mean model.

        Running statistics are averaged, weighted by the agents' records. Any other buffer is that of the local agent
        with the most records. With ``over_ranks`` the mean is over all agents, and every rank calls this together.
        """
        network = self.network
        rows = slice(trial, None, network.trials)
        counts = self._counts[rows, 0]
        total = float(self.records.counts.sum()) if over_ranks else float(counts.sum())
        buffers = {name: by_row[rows][counts.argmax()].clone() for name, by_row in self._buffers.items()}
        if self.mechanism is not None or not total:
            return buffers
        for name in self._statistics:
            mean = torch.tensordot(counts / total, self._buffers[name][rows].double(), dims=1)
            if over_ranks:
                mean = network.sum_over_ranks(mean)
            buffers[name].copy_(mean)
        return buffers

    @contextmanager
    def evaluating(self, x: Tensor, buffers: NamedTensors) -> Iterator[None]:
        """Inside the block, ``model`` predicts in eval mode at the flat point ``x``, and leaves no trace."""
        with torch.no_grad(), kept_generators(), leaving_no_trace(self.module), self.model.at(x, buffers):
            seed_torch(0)
            seed_others_from_torch()
            self.module.eval()
            yield

    def losses_of(self, outputs: Any, targets: Tensor) -> Tensor:
        """Return the per-sample losses of a batch, from the module's ``outputs`` for it."""
        return self.loss(
            outputs, self.model.cast_targets(targets, self.weights[0].detach()), len(targets), broadcast=True
        )

    def module_state(self, x: Tensor, buffers: NamedTensors | None = None) -> dict[str, Tensor]:
        """Return the plain module's ``state_dict`` at the flat point ``x``, by default with ``mean_buffers()``."""
        if buffers is None:
            buffers = self.mean_buffers()
        with self.model.at(x, buffers):
            state = self.module.state_dict()
            state.update({name: value.clone() for name, value in state.items() if isinstance(value, Tensor)})
        return state

    def plain_module(self, x: Tensor) -> nn.Module:
        """Return a copy of the module with the weights of the flat point ``x``."""
        module = copy_of(self.module)
        module.load_state_dict(self.module_state(x))
        return module

    def state_dict(self) -> dict[str, Any]:
        """Return the weights, the buffers and the random streams. The optimizer's state holds the ledger."""
        buffers = {name: by_row.clone() for name, by_row in self._buffers.items()}
        losses = dict(vars(self._round_losses))
        return super().state_dict() | {"buffers": buffers, "draws": self._draws.state_dict(), "losses": losses}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from ``state``. If it has no stream for dropout and transforms, this objective's own goes on."""
        super().load_state_dict(state)
        for name, by_row in self._buffers.items():
            by_row.copy_(state["buffers"][name])
        self._round_losses = RoundLosses(**state.get("losses", {}))
        if "draws" in state:
            self._draws.load_state_dict(state["draws"])
