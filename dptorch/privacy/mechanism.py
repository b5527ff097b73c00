"""The one place where records are sampled, gradients clipped, noise added and the ledger written."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property, reduce
from itertools import groupby
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from dptorch._compat.mechanism import rules_of
from dptorch._utils.random_streams import Stream, secret_torch_state
from dptorch.comm.network import Network
from dptorch.errors import BudgetExceeded, InputError, require_positive
from dptorch.privacy.accounting.events import Gaussian
from dptorch.privacy.accounting.ledger import Ledger
from dptorch.privacy.budget import Budget
from dptorch.privacy.correlated_noise.cancelling import CancellingNoise
from dptorch.privacy.noise import IndependentNoise, Noise, refuse_copy
from dptorch.privacy.one_off_releases import Reserve
from dptorch.privacy.per_sample_clipping import (
    GradientSource,
    PerSampleGradients,
    Pieces,
    Tiling,
    clip_factors,
    require_full_precision,
)
from dptorch.privacy.replay_rules import WIDE_GRADIENT, ReplayRules

_ANY_FINITE = 1e30


class GaussianMechanism:
    """Releases each agent's gradient with differential privacy for its records.

        g_k = n/(qN) · Σ over k's sampled records of clip_C(gradient) + zΔ · noise

    with n agents, N = Σ ``counts`` records, C = ``clip``, and the rate q and multiplier z of ``event``.
    Δ is 2Cn/(qN) when a record is replaced, and half that when one is added or removed. The counts are
    public. A release beyond ``max_releases`` raises ``BudgetExceeded``.

    If the ``budget``'s unit is the agent, g_k = clip_C(k's mean gradient) + zΔ · noise with Δ = 2C. Its records are
    then sampled at ``batch_rate``, which amplifies nothing. A state saved under the same ``budget`` loads even if
    its release calibrated another z, and brings that z with it. ``reserved`` are the releases of ``statistic``.
    """

    def __init__(
        self,
        network: Network,
        counts: Sequence[int] | np.ndarray,
        clip: float,
        event: Gaussian,
        *,
        max_releases: int | None = None,
        noise: Noise | None = None,
        seed: int | None = None,
        budget: Budget | None = None,
        tiles: Tiling | None = None,
        reserved: Mapping[str, Gaussian] | None = None,
        batch_rate: float | None = None,
    ) -> None:
        require_positive(clip=clip)
        if len(counts) != network.agents or min(counts) < 0 or not np.sum(counts):
            raise InputError(f"counts must give the number of records of each of {network.agents} agents.")
        self.clip, self.event, self.max_releases = float(clip), event, max_releases
        self.unit = budget.unit if budget else "record"
        self.noise = noise or IndependentNoise(network, seed)
        self.ledger = Ledger(network.agents)
        for earlier in budget.spent if budget else ():
            self.ledger.record(earlier)
        self.reserve = Reserve(reserved or {}, self.noise, self.ledger)
        self.scale = 1.0 if self.unit == "agent" else network.agents / (event.sample_rate * float(np.sum(counts)))
        self.sensitivity = (2 if event.adjacency == "replace" else 1) * self.clip * self.scale
        self.deviation = event.noise_multiplier * self.sensitivity
        self._rate = batch_rate if batch_rate and self.unit == "agent" else event.sample_rate
        self.tiles, self._network, self._counts = tiles, network, counts
        self._sampler = network.stream("sampling", seed)
        self._tile_sampler = tiles.stream("sampling by tile", seed) if tiles else None
        self._layers = Stream("layers", seed, range(network.rank, network.rank + 1), network.ranks)
        self._released = 0
        self.rules = ReplayRules()
        self._taken = np.zeros((1, 1), dtype=np.int64)  # by agent and trial, once some have been absent
        self._target: tuple[float, float, int] | None = None
        if budget and budget.epsilon and max_releases:
            self._target = float(budget.epsilon), float(budget.delta), int(max_releases)

    @property
    def edition(self) -> int:
        """The number under which a state stores ``rules``."""
        return self.rules.edition

    def release(
        self,
        gradients: GradientSource | Pieces,
        chunk: int | None = None,
        randomised: bool = False,
        by_tile: bool = False,
    ) -> Tensor:
        """One noisy gradient for each row. At most ``chunk`` records per row are held at a time.

        ``randomised`` gradients may draw from torch's generator. Known draws would show who was sampled, and
        fresh ones would alter a replayed message, so they come from a stream of this mechanism. ``by_tile`` if the
        gradients have a row for each of the ``tiles``.
        """
        if self.max_releases is not None and self._released >= self.max_releases:
            raise BudgetExceeded(
                f"The privacy budget is spent: it covers {self.max_releases} releases. Calibrate for more rounds."
            )
        self._released += 1
        working = self._charge()
        with secret_torch_state(self._layers, self._network.device) if randomised else nullcontext():
            total = self._by_agent(self.clipped_sum(gradients, self._sample(by_tile), chunk), by_tile)
        if self.unit == "agent":
            total = self._clipped_means(total)
        slab_width = self.rules.noise_slab_width(total.shape[1])
        if slab_width is None:
            total = self._noisy(total)
        else:
            for columns in total.split(slab_width, dim=1):  # rounding after the noise gives nothing away
                columns.copy_(self._noisy(columns))
        return total if working is None else total.where(self._network.as_rows(working), 0.0)

    def _charge(self) -> np.ndarray | None:
        """Returns who takes this gradient, or None for all. The others release 0, and their streams move on.

        Trials have different faults, and each agent pays for the trial in which it has taken the most.
        """
        network, event = self._network, self._actual_event()
        working = None if network.is_perfect else network.conditions.working(network.round)
        if working is None:
            self.ledger.record(event)
            return None
        before, self._taken = self._taken, self._taken + working
        is_busier = self._taken.max(1) > before.max(1)
        self.ledger.record(event, np.flatnonzero(is_busier if event == self.event else working.any(1)))
        return working

    def _actual_event(self) -> Gaussian:
        """If someone has changed the clip or the deviation, the ledger charges what is really released."""
        sensitivity = (2 if self.event.adjacency == "replace" else 1) * self.clip * self.scale
        if self.deviation == self.event.noise_multiplier * sensitivity:
            return self.event
        return replace(self.event, noise_multiplier=max(self.deviation / sensitivity, 1e-100))

    def _noisy(self, sums: Tensor) -> Tensor:
        noise = self.noise.draw(sums.shape[1])
        return torch.add(
            _double(sums) * self.scale, noise if sums.is_cpu else noise.to(sums.device), alpha=self.deviation
        )

    def statistic(self, name: str, terms: PerSampleGradients, bound: float, by_tile: bool = False) -> Tensor:
        """Each row's noisy sum of its records' ``terms``, clipped to ``bound``. ``Reserve`` says what they must be."""
        if self.unit == "agent":
            raise InputError(f"The {name} is released for single records, so it takes no unit=agent.")
        present = self.tiles.present() if by_tile and self.tiles else self._present
        return self.reserve.release(name, self._by_agent(_clipped(terms, present, bound), by_tile), bound)

    def _by_agent(self, sums: Tensor, by_tile: bool) -> Tensor:
        return self.tiles.collect(sums) if by_tile and self.tiles else sums

    def _clipped_means(self, sums: Tensor) -> Tensor:
        means = sums.double() / (self._rate * self._network.per_row(self._counts).clamp(min=1))
        factors = clip_factors(torch.linalg.vector_norm(means, dim=1, keepdim=True), self.clip)
        return (means * factors).masked_fill_(factors == 0, 0.0)

    @cached_property
    def _present(self) -> Tensor:
        positions = torch.arange(int(np.max(self._counts)), device=self._network.device)
        return positions < self._network.per_row(self._counts, torch.int64)

    def _sample(self, by_tile: bool = False) -> Tensor:
        if by_tile and self.tiles and self._tile_sampler:
            present, sampler = self.tiles.present(), self._tile_sampler
        else:
            present, sampler = self._present, self._sampler
        if self._rate == 1:
            return present
        return present & (sampler.uniform(present.shape[1]).to(present.device) < self._rate)

    def clipped_sum(self, gradients: GradientSource | Pieces, chosen: Tensor, chunk: int | None = None) -> Tensor:
        """Σ clip_C(gradient) over the ``chosen`` records, (rows, records). This alone is not private."""
        bound = _ANY_FINITE if self.unit == "agent" else self.clip
        if isinstance(gradients, Pieces):
            return _sum_of_pieces(gradients, chosen, bound)
        if self._rate == 1 and not (chunk and chunk < chosen.shape[1]):
            return _clipped(gradients(None), chosen, bound)
        longest = max(int(chosen.sum(1).max()), 1)  # an empty batch still has a shape
        order = chosen.argsort(dim=1, descending=True, stable=True)[:, :longest]
        batches = [(index, chosen.gather(1, index)) for index in order.split(chunk or longest, dim=1)]
        return reduce(torch.add, (_clipped(gradients(index), counted, bound) for index, counted in batches))

    def __getstate__(self) -> NoReturn:
        refuse_copy("A privacy mechanism")

    def state_dict(self) -> dict[str, Any]:
        """The ledger and the secret keys."""
        return {
            "released": self._released,
            "edition": self.rules.edition,
            "taken": torch.tensor(self._taken),
            "calibration": self._calibration(self.event.noise_multiplier),
            "target": self._target,
            "multiplier": float(self.event.noise_multiplier),
            "ledger": self.ledger.state_dict(),
            "noise": self.noise.state_dict(),
            "sampler": self._sampler.state_dict(),
            "layers": self._layers.state_dict(),
            "reserve": list(self.reserve.released),
            "tile_sampler": self._tile_sampler.state_dict() if self.tiles and self._tile_sampler else None,
        }

    def _calibration(self, multiplier: float) -> list[float | str]:
        found: list[float | str] = [
            self.clip,
            float(multiplier * self.sensitivity),
            float(self._rate),
            self.noise.description,
        ]
        found += [f"{name}: {event.noise_multiplier:.12g}" for name, event in self.reserve.events.items()]
        return found + [self.unit] * (self.unit != "record")

    def _multiplier_for(self, state: dict[str, Any]) -> float:
        """This one's own, unless ``state`` was calibrated otherwise for the same budget."""
        own = self.event.noise_multiplier
        if self._target is None or state["calibration"] == self._calibration(own):
            return own
        if "target" not in state:
            from dptorch._compat.calibration import earlier_multiplier

            return earlier_multiplier(*self._target, self.event.sample_rate, self.event.adjacency)
        return state["multiplier"] if state["target"] == self._target else own

    def follow(self, state: dict[str, Any]) -> None:
        """Before a state is compared and loaded: one from an earlier release goes on with its own layout and keys."""
        self.rules = rules_of(state)
        if isinstance(self.noise, CancellingNoise):
            self.noise.follow(state["calibration"][3])
        if state.get("tile_sampler") is None:
            self.tiles = self._tile_sampler = None

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.follow(state)
        multiplier = self._multiplier_for(state)
        if state["calibration"] != self._calibration(multiplier):
            raise InputError(
                f"The saved run had clip, deviation, sample rate and noise {state['calibration']}, and this one "
                f"has {self._calibration(multiplier)}. Replaying noise at another scale would cancel it: keep them "
                "the same."
            )
        self.event, self.deviation = replace(self.event, noise_multiplier=multiplier), multiplier * self.sensitivity
        self._released, self.reserve.released = state["released"], list(state.get("reserve", []))
        self.ledger.load_state_dict(state["ledger"])
        self._taken = state["taken"].cpu().numpy() if "taken" in state else self._taken
        self.noise.load_state_dict(state["noise"])
        self._sampler.load_state_dict(state["sampler"])
        self._layers.load_state_dict(state["layers"])
        if self._tile_sampler:
            self._tile_sampler.load_state_dict(state["tile_sampler"])


def _clipped(batch: PerSampleGradients, counted: Tensor, bound: float) -> Tensor:
    return _double(_clipped_as_is(batch, counted, bound))


def _double(values: Tensor) -> Tensor:
    return values if values.dtype is torch.float64 else values.double()


def _clipped_as_is(batch: PerSampleGradients, counted: Tensor, bound: float) -> Tensor:
    part = batch.weighted_sum(clip_factors(batch.norms(), bound).mul_(counted))
    require_full_precision(part)
    return part


def _sum_of_pieces(pieces: Pieces, chosen: Tensor, bound: float) -> Tensor:
    """Several pieces are added in float64. A wide total is then held in the model's own precision."""
    like = pieces.like
    total = torch.zeros_like(like, dtype=like.dtype if like.shape[1] > WIDE_GRADIENT else torch.float64)
    for rows, group in groupby(pieces.of(chosen), lambda piece: piece.rows.tolist()):
        parts = (_clipped_as_is(piece.gradients, piece.counted, bound) for piece in group)
        own = reduce(lambda so_far, part: so_far.double().add_(part), parts)
        total.index_add_(0, torch.tensor(rows, device=like.device), own.to(total.dtype))
    return total
