"""The agents' local objectives: what an optimizer may ask of the data."""

import math
import weakref
from collections.abc import Callable, Iterator
from functools import cached_property, partial, reduce
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from dptorch._utils.random_streams import Stream, secret_torch_state
from dptorch.data.ragged_batches import Tiles
from dptorch.data.records import Records, digest_of
from dptorch.errors import InputError, require_count
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.privacy.noise import refuse_copy
from dptorch.privacy.per_sample_clipping import GradientSource, PerSampleGradients

_PROBED_RECORDS = 4  # of each agent: enough to show a change of code, and cheap for a large model

ORIGINS = WeakIdKeyDictionary()
"""Maps each weight to its position in a flat point, and to a weak reference to the module's parameter behind it."""


class PerRecord(Protocol):
    """Whatever gives per-sample losses and gradients: an objective, or its tiles."""

    def record_losses(self, points: Tensor, index: Tensor | None = None) -> Tensor: ...

    def record_gradients(self, x: Tensor, index: Tensor | None = None) -> PerSampleGradients: ...


class Objective:
    """The agents' local objectives, f_k = (n/N) Σ of the losses of agent k's records, for n agents and N records.

    The agents' mean of f_k is the pooled mean loss, whatever their counts. The optimizer adds the
    regulariser l1‖w‖₁ + (l2/2)‖w‖². Pass the objective to ``optimizer.step`` as the closure.

    Points are flat: ``x`` is (rows, size), and ``points`` is (rows, points, size). ``index`` holds record
    positions, (rows, records), or is None for all of them.

    Args:
        records: The agents' ``Records``.
        l1: The weight of ‖w‖₁.
        l2: The weight of ½‖w‖².
        batch_size: The records of each agent in a gradient, drawn with replacement; all if None. A private run uses
            Poisson samples of that mean size, which counts persons if it protects them.
        seed: Makes the batches reproducible.
    """

    chunk: int | None = None  # the number of per-sample gradients that a row holds at a time
    randomised = True  # whether the loss may draw from torch's generator, as dropout does
    _batch_of_an_epoch: tuple[Tensor, Tensor] | None = None  # while ``epochs`` runs

    def __init__(
        self, records: Records, weights: list[Tensor], l1: float, l2: float, batch_size: int | None, seed: int | None
    ) -> None:
        if batch_size is not None:
            require_count(batch_size=batch_size)
        network = records.network
        self.records = records
        self.network = network
        self.weights: list[Tensor] = weights
        self.l1: float | Tensor = l1
        self.l2: float | Tensor = l2
        self.size = sum(weight.numel() for weight in weights) // network.rows
        self.mechanism: GaussianMechanism | None = None
        self.batch_size = batch_size
        self._counts = network.per_row(records.counts)
        self._batches = network.stream("batches", seed)

    def __call__(self) -> None:
        """Set each parameter's ``grad``, as a closure does."""
        sizes = [weight.numel() // self.network.rows for weight in self.weights]
        pieces = self.gradient(self.point()).split(sizes, dim=1)
        for weight, piece in zip(self.weights, pieces, strict=True):
            weight.grad = piece.reshape(weight.shape)

    @cached_property
    def scale(self) -> float:
        """The factor n/N of f_k. Where other ranks keep their numbers of records secret, N is an estimate."""
        self.records.counts_of(self.unit)  # which raises an error if this objective would train by such an estimate
        return self.network.agents / float(self.records.counts.sum())

    @property
    def unit(self) -> str:
        """What the mechanism protects, or ``record`` without one."""
        return getattr(self.mechanism, "unit", "record")

    @property
    def public_counts(self) -> np.ndarray:
        """The counts by which the agents weigh in a gradient: of persons if those are protected, or else of records."""
        return self.records.counts_of(self.unit)

    @property
    def public_scale(self) -> float:
        """The factor n/N for the ``public_counts``, which turns the agents' mean of sums into a pooled mean."""
        return self.network.agents / float(self.public_counts.sum())

    # The parameters

    def parameters(self) -> list[dict[str, Any]]:
        """Return the parameter group for an optimizer, with the regulariser's weights."""
        return [{"params": self.weights, "l1": self.l1, "l2": self.l2}]

    def point(self) -> Tensor:
        """Return the parameters as one flat tensor, (rows, size)."""
        return torch.cat([weight.detach().reshape(self.network.rows, -1) for weight in self.weights], dim=1)

    def note_origins(self, parameters: list[Tensor]) -> None:
        """Let an optimizer find each weight's place in a flat point, and the parameter that says if it is frozen."""
        for position, (weight, parameter) in enumerate(zip(self.weights, parameters, strict=True)):
            ORIGINS[weight] = (position, weakref.ref(parameter))

    def statistics(self) -> Tensor | None:
        """Return what each row learns beside its weights, such as batch normalisation's means, (rows, size)."""
        return None

    @property
    def training_losses(self) -> Tensor | None:
        """Each row's mean loss on its batches of the latest round, (rows,), if the objective keeps that."""
        return None

    def set_statistics(self, values: Tensor) -> None:
        """Replace what ``statistics`` returns."""
        raise NotImplementedError

    # Values and gradients

    def record_losses(self, points: Tensor, index: Tensor | None = None) -> Tensor:
        """Return the per-sample losses, (rows, points, records)."""
        raise NotImplementedError

    def record_gradients(self, x: Tensor, index: Tensor | None = None) -> PerSampleGradients:
        """Return the per-sample gradients, in a form that gives their norms and a weighted sum."""
        raise InputError("This objective gives only loss values. Use dzoa or dp_dzoa.")

    def present(self) -> Tensor:
        """Return a mask of shape (rows, length) that is True for a record and False for padding."""
        return torch.arange(self.records.length, device=self.network.device) < self._counts

    def values(self, points: Tensor) -> Tensor:
        """Return f_k at each point, (rows, points). This reads the raw data, with no privacy."""
        return self.record_losses(points).where(self.present()[:, None], 0.0).sum(2) * self.scale

    def penalty(self, points: Tensor) -> Tensor:
        """Return the regulariser at each point."""
        return (points.abs() * self.l1 + points.square() * (self.l2 / 2)).sum(-1)

    def gradient(self, x: Tensor) -> Tensor:
        """Return ∇f_k, or its estimate from a batch. Once the objective is private, each call is a release."""
        return self.aggregate_at(lambda part, at, index: part.record_gradients(at, index), x, chunk=self.chunk)

    def axis_differences(self, x: Tensor, step: float) -> Tensor | None:
        """Return the aggregate of each record's central differences along every axis, or None without a shortcut."""
        return None

    def aggregate_at(
        self, gradients: Callable[..., PerSampleGradients], *by_row: Tensor, chunk: int | None = None
    ) -> Tensor:
        """Return ``aggregate`` of ``gradients(part, *by_row, index)``.

        ``part`` is a ``PerRecord``, and the tensors are spread to its rows, which lets unequal agents go without
        padding.
        """
        return self.aggregate(partial(gradients, self, *by_row), chunk)

    def aggregate(self, gradients: GradientSource, chunk: int | None = None) -> Tensor:
        """Combine per-sample gradients, or estimates of them, into each agent's gradient."""
        if self.mechanism is None:
            return weighted_sum(gradients, *self._batch(), chunk)
        released = self.mechanism.release(gradients, chunk, self.randomised)
        dtype = self.weights[0].dtype
        return released if released.dtype is dtype else released.to(dtype)

    def _batch(self) -> tuple[Tensor | None, Tensor]:
        """Return record positions, and the weights that make the sum of their gradients an unbiased estimate."""
        if self.batch_size is None:
            return None, self.present().double() * self.scale
        if self._batch_of_an_epoch is not None:
            return self._batch_of_an_epoch
        draws = self._batches.uniform(self.batch_size).to(self.network.device)
        weights = self._counts * (self.scale / self.batch_size)
        return (draws * self._counts).long(), weights.expand(draws.shape)

    def batches_in(self, epochs: int, unit: str) -> int:
        """Return how many batches hold so many passes over the records, or the persons, of an agent of mean size."""
        count = float(self.records.counts_of(unit).mean())
        return math.ceil(round(epochs * count / min(self.batch_size or count, count), 9))  # rounding must not add one

    def epochs(self, count: int) -> Iterator[Tensor | None]:
        """Pass so many times over each row's records in a fresh order, with one batch for each turn of the loop.

        It yields which rows have a batch left, (rows, 1), or None if all do. A private run samples instead.
        """
        if self.batch_size is None:
            yield from [None] * count
            return
        longest = int(self.records.counts.max())
        places = torch.arange(longest, device=self.network.device)
        is_record = places < self._counts
        try:
            for _ in range(count):
                order = self._batches.uniform(longest).to(places.device).where(is_record, 2.0).argsort(1)
                for index, counts in zip(
                    order.split(self.batch_size, 1), is_record.split(self.batch_size, 1), strict=True
                ):
                    sizes = counts.sum(1, keepdim=True)
                    self._batch_of_an_epoch = index * counts, counts * (self._counts * self.scale / sizes.clamp(min=1))
                    yield sizes > 0
        finally:
            self._batch_of_an_epoch = None

    @property
    def tiles(self) -> Tiles | None:
        """The tiles by which the objective sums its gradients, or None if it sums them by agent."""
        return None

    # What a private run asks

    def require_separable(self) -> None:
        """Raise an error if one record's loss can depend on another record."""

    def shorten_rows(self, norm: float | None) -> None:
        """Bound the norm of each record's features, which only a linear model can do."""
        if norm is not None:
            raise InputError("row_norm is for linear models. Leave it out.")

    def replay_conditions(self) -> dict[str, object]:
        """Return what must be unchanged when a private state is loaded, because its noise is then replayed."""
        conditions: dict[str, object] = {"records": self._tile_digest if self.tiles else self.records.digest}
        if self.unit == "person" and self.records.persons is not None:
            conditions["persons"] = self.records.persons.digest
        return conditions

    @cached_property
    def _tile_digest(self) -> str:
        return digest_of(*self.records.blocks, self.records.extra_blocks)

    def modes(self) -> dict[str, object]:
        """Return what the user may switch between rounds, and a replay must find as it was."""
        return {}

    @torch.no_grad()
    def replay_probe(self, x: Tensor) -> dict[str, Tensor | str]:
        """Return a few records' losses at ``x``, which show a change in the code that computes them."""
        index = torch.arange(min(self.records.length, _PROBED_RECORDS), device=x.device).expand(len(x), -1)
        fixed_draws = Stream("probe", 0, range(1), 1)
        with secret_torch_state(fixed_draws, x.device):
            return {"the model or the loss": self.record_losses(x[:, None], index)}

    # Saving and copying

    def state_dict(self) -> dict[str, Any]:
        """Return the parameters and the batch sampler's state. The optimizer's state holds the ledger."""
        weights = [weight.detach().clone() for weight in self.weights]
        return {"weights": weights, "batches": self._batches.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore what ``state_dict`` returned."""
        for weight, saved in zip(self.weights, state["weights"], strict=True):
            weight.data.copy_(saved)
        self._batches.load_state_dict(state["batches"])

    def __getstate__(self) -> dict[str, Any]:
        if self.mechanism is not None:
            refuse_copy("A private objective")
        return vars(self).copy()


def weighted_sum(gradients: GradientSource, index: Tensor | None, weights: Tensor, chunk: int | None) -> Tensor:
    """Return Σ weight × per-sample gradient, holding at most ``chunk`` gradients of each row at a time."""
    if chunk is None or chunk >= weights.shape[1]:
        return gradients(index).weighted_sum(weights)
    if index is None:
        index = torch.arange(weights.shape[1], device=weights.device).expand(weights.shape)
    chunks = zip(index.split(chunk, dim=1), weights.split(chunk, dim=1), strict=True)
    return reduce(torch.add, (gradients(own_index).weighted_sum(own_weights) for own_index, own_weights in chunks))


class BlackBoxObjective(Objective):
    """An objective that is known only by its values, for the zeroth-order methods ``DZOA`` and ``DPDZOA``.

    Args:
        loss: ``loss(points, features, targets)`` gets (rows, points, size), (rows, records, ...) and (rows, records,
            ...), and returns (rows, points, records). For a private run to be certified, each value must depend on its
            own record alone.
        size: The number of parameters.
    """

    def __init__(
        self,
        records: Records,
        loss: Callable[[Tensor, Tensor, Tensor], Tensor],
        size: int,
        *,
        l1: float = 0.0,
        l2: float = 0.0,
        batch_size: int | None = None,
        seed: int | None = None,
    ) -> None:
        start = torch.zeros(records.network.rows, size, dtype=torch.float64, device=records.network.device)
        super().__init__(records._as_arrays(), [start], l1, l2, batch_size, seed)
        self._loss = loss

    def record_losses(self, points: Tensor, index: Tensor | None = None) -> Tensor:
        blocks = self.records.block_of_row()
        chosen = blocks[:, 0] if index is None else (blocks, index)
        targets = self.records.targets[chosen]
        losses = torch.as_tensor(self._loss(points, self.records.features[chosen], targets))
        expected = (*points.shape[:2], targets.shape[1])
        if losses.shape != expected:
            raise InputError(
                f"The loss must return one value for each row, point and record, {expected}, not {tuple(losses.shape)}."
            )
        return losses
