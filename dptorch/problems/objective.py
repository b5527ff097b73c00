"""The agents' local objectives: what an optimizer may ask of the data."""

import weakref
from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import Any, Protocol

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

_PROBED_RECORDS = 4
ORIGINS = WeakIdKeyDictionary()


class PerRecord(Protocol):
    """An objective, or its tiles."""

    def record_losses(self, points: Tensor, index: Tensor | None = None) -> Tensor: ...

    def record_gradients(self, x: Tensor, index: Tensor | None = None) -> PerSampleGradients: ...


class Objective:
    """f_k = (n/N) Σ over agent k's records of their loss, for n agents with N records in all.

    The agents' mean of f_k is the pooled mean loss, whatever their counts. The optimizer adds the
    regulariser l1‖w‖₁ + (l2/2)‖w‖². Pass the objective to ``optimizer.step`` as the closure.

    Points are flat: ``x`` is (rows, size), and ``points`` is (rows, points, size). ``index`` holds record
    positions, (rows, records), or is None for all of them.

    Args:
        records: The agents' ``Records``.
        l1: The weight of ‖w‖₁.
        l2: The weight of ½‖w‖².
        batch_size: The records of each agent in a gradient, drawn with replacement; all if None. A private run uses
            Poisson samples of that mean size.
        seed: Makes the batches reproducible.
    """

    chunk: int | None = None  # records per row whose gradients are held at a time
    randomised = True  # the loss may draw from torch's generator, as dropout does

    def __init__(
        self, records: Records, weights: list[Tensor], l1: float, l2: float, batch_size: int | None, seed: int | None
    ) -> None:
        network = records.network
        self.records, self.network = records, network
        self.weights: list[Tensor] = weights
        self.l1: float | Tensor = l1
        self.l2: float | Tensor = l2
        self.size = sum(weight.numel() for weight in weights) // network.rows
        self.scale = network.agents / float(records.counts.sum())
        self.mechanism: GaussianMechanism | None = None
        if batch_size is not None:
            require_count(batch_size=batch_size)
        self.batch_size = batch_size
        self._counts = network.per_row(records.counts)
        self._batches = network.stream("batches", seed)

    def __getstate__(self) -> dict[str, Any]:
        if self.mechanism is not None:
            refuse_copy("A private objective")
        return vars(self).copy()

    def note_origins(self, parameters: list[Tensor]) -> None:
        """Let an optimizer find each weight's place in a flat point, and the parameter that says if it is frozen."""
        for position, (weight, parameter) in enumerate(zip(self.weights, parameters, strict=True)):
            ORIGINS[weight] = position, weakref.ref(parameter)

    def statistics(self) -> Tensor | None:
        """What each row learns beside its weights, such as batch normalisation's means: (rows, size)."""
        return None

    def set_statistics(self, values: Tensor) -> None:
        raise NotImplementedError

    def parameters(self) -> list[dict[str, Any]]:
        """The parameter group for an optimizer, with the regulariser's weights."""
        return [{"params": self.weights, "l1": self.l1, "l2": self.l2}]

    def point(self) -> Tensor:
        """The parameters, flat."""
        return torch.cat([weight.detach().reshape(self.network.rows, -1) for weight in self.weights], dim=1)

    def record_losses(self, points: Tensor, index: Tensor | None = None) -> Tensor:
        """(rows, points, records)."""
        raise NotImplementedError

    def record_gradients(self, x: Tensor, index: Tensor | None = None) -> PerSampleGradients:
        raise InputError("This objective gives only loss values. Use dzoa or dp_dzoa.")

    def require_separable(self) -> None:
        """Refuse if one record's loss can depend on another record."""

    def shorten_rows(self, norm: float | None) -> None:
        if norm is not None:
            raise InputError("row_norm is for linear models. Leave it out.")

    def replay_conditions(self) -> dict[str, object]:
        return {"records": self._tile_digest if self.tiles else self.records.digest}

    def modes(self) -> dict[str, object]:
        """What the user may switch between rounds, and a replay must find as it was."""
        return {}

    @cached_property
    def _tile_digest(self) -> str:
        return digest_of(*self.records.blocks)

    @property
    def tiles(self) -> Tiles | None:
        """The tiles by which it sums gradients, if it does."""
        return None

    @torch.no_grad()
    def replay_probe(self, x: Tensor) -> dict[str, Tensor | str]:
        """A few records' losses at ``x``, which show a change in the code that computes them."""
        index = torch.arange(min(self.records.length, _PROBED_RECORDS), device=x.device).expand(len(x), -1)
        with secret_torch_state(Stream("probe", 0, range(1), 1), x.device):
            return {"the model or the loss": self.record_losses(x[:, None], index)}

    def present(self) -> Tensor:
        """(rows, length): True for a record, and False for padding."""
        return torch.arange(self.records.length, device=self.network.device) < self._counts

    def values(self, points: Tensor) -> Tensor:
        """f_k at each point, (rows, points). This reads the raw data, with no privacy."""
        return self.record_losses(points).where(self.present()[:, None], 0.0).sum(2) * self.scale

    def penalty(self, points: Tensor) -> Tensor:
        return (points.abs() * self.l1 + points.square() * (self.l2 / 2)).sum(-1)

    def gradient(self, x: Tensor) -> Tensor:
        """∇f_k, or its estimate from a batch. Once the objective is private, each call is a release."""
        return self.aggregate_at(lambda part, at, index: part.record_gradients(at, index), x, chunk=self.chunk)

    def axis_differences(self, x: Tensor, step: float) -> Tensor | None:
        """A short way to the aggregate of each record's central differences along every axis, if there is one."""
        return None

    def aggregate_at(
        self, gradients: Callable[..., PerSampleGradients], *by_row: Tensor, chunk: int | None = None
    ) -> Tensor:
        """``aggregate`` of ``gradients(part, *by_row, index)``. ``part`` is a ``PerRecord``, and the tensors are
        spread to its rows, which lets unequal agents go without padding."""
        return self.aggregate(partial(gradients, self, *by_row), chunk)

    def aggregate(self, gradients: GradientSource, chunk: int | None = None) -> Tensor:
        """Combine per-record gradients, or estimates of them, into each agent's gradient."""
        if self.mechanism is not None:
            released, dtype = self.mechanism.release(gradients, chunk, self.randomised), self.weights[0].dtype
            return released if released.dtype is dtype else released.to(dtype)
        return weighted_sum(gradients, *self._batch(), chunk)

    def _batch(self) -> tuple[Tensor | None, Tensor]:
        """Record positions, and the weights that make their sum an unbiased estimate."""
        if self.batch_size is None:
            return None, self.present().double() * self.scale
        draws = self._batches.uniform(self.batch_size).to(self.network.device)
        weights = self._counts * (self.scale / self.batch_size)
        return (draws * self._counts).long(), weights.expand(draws.shape)

    def __call__(self) -> None:
        """Set each parameter's ``grad``, as a closure does."""
        rows = self.network.rows
        pieces = self.gradient(self.point()).split([weight.numel() // rows for weight in self.weights], dim=1)
        for weight, piece in zip(self.weights, pieces, strict=True):
            weight.grad = piece.reshape(weight.shape)

    def state_dict(self) -> dict[str, Any]:
        """The parameters and the batch sampler. The optimizer's state holds the ledger."""
        return {"weights": [w.detach().clone() for w in self.weights], "batches": self._batches.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for weight, saved in zip(self.weights, state["weights"], strict=True):
            weight.data.copy_(saved)
        self._batches.load_state_dict(state["batches"])


def weighted_sum(gradients: GradientSource, index: Tensor | None, weights: Tensor, chunk: int | None) -> Tensor:
    if chunk is None or chunk >= weights.shape[1]:
        return gradients(index).weighted_sum(weights)
    if index is None:
        index = torch.arange(weights.shape[1], device=weights.device).expand(weights.shape)
    pieces = zip(index.split(chunk, dim=1), weights.split(chunk, dim=1), strict=True)
    return reduce(torch.add, (gradients(some).weighted_sum(part) for some, part in pieces))


class BlackBoxObjective(Objective):
    """A loss known only by its values, for ``DZOA`` and ``DPDZOA``.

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
        super().__init__(records, [start], l1, l2, batch_size, seed)
        self._loss = loss

    def record_losses(self, points: Tensor, index: Tensor | None = None) -> Tensor:
        blocks = self.records.block_of_row()
        chosen = blocks[:, 0] if index is None else (blocks, index)
        features, targets = self.records.features[chosen], self.records.targets[chosen]
        losses = torch.as_tensor(self._loss(points, features, targets))
        if losses.shape != (expected := (*points.shape[:2], targets.shape[1])):
            raise InputError(
                f"The loss must return one value for each row, point and record, {expected}, not {tuple(losses.shape)}."
            )
        return losses
