"""The Gaussian mechanism is the one place where records are sampled, noise is added and the ledger is written."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn, Protocol

import numpy as np
import torch
from torch import Tensor

from dptorch._compat import mechanism as earlier_states
from dptorch._utils.random_streams import Stream, secret_torch_state
from dptorch.comm.network import Network
from dptorch.errors import BudgetExceeded, InputError, require_positive
from dptorch.privacy.accounting.events import Event, Gaussian
from dptorch.privacy.accounting.ledger import Ledger
from dptorch.privacy.budget import Budget
from dptorch.privacy.gradient_forms import GradientSource, MicrobatchSource, PerSampleGradients
from dptorch.privacy.noise import IndependentNoise, Noise, refuse_copy
from dptorch.privacy.one_off_releases import Reserve
from dptorch.privacy.per_sample_clipping import as_float64
from dptorch.privacy.replay_rules import ReplayRules

_NO_PER_SAMPLE_CLIP = 1e30  # clipping to this norm only drops the gradients that are not finite
_SMALLEST_MULTIPLIER = 1e-100  # stands for no noise at all, since an event needs a positive noise multiplier


class Tiling(Protocol):
    """A tiling holds ragged batches as tiles of one length, of which an agent may have several."""

    def present(self) -> Tensor:
        """Return True for a record and False for padding, with a row for each tile."""

    def collect(self, by_tile: Tensor) -> Tensor:
        """Return the sum of each agent's tiles."""

    def stream(self, purpose: str, seed: int | None) -> Stream:
        """Return a random stream with a slot for each tile."""


class PersonWeights(Protocol):
    """These say which records belong to one person, for user-level DP."""

    def weights(self, sampled: Tensor | None, by_tile: bool) -> Tensor:
        """Return 1/m for each of the m records of a ``sampled`` person, or of anyone for None, and 0 for the rest."""


class GaussianMechanism:
    """This mechanism releases each agent's gradient with differential privacy for its records, as DP-SGD does.

        g_k = n/(qN) · Σ over k's sampled records of clip_C(gradient) + zΔ · noise

    There are n agents with N records in all, and their counts are public. The sensitivity Δ is 2Cn/(qN) when a record
    is replaced, and half that when one is added or removed. The standard deviation zΔ is held as ``deviation``.

    Under user-level DP, where the budget's unit is the person, persons take the place of records: they are counted and
    sampled, and each adds the mean of their records' clipped gradients. That is no longer than C, so Δ stays the same.

    Under client-level DP, where the budget's unit is the agent, g_k = clip_C(k's mean gradient) + zΔ · noise, with
    Δ = 2C for a replacement.

    Args:
        network: The agents' network.
        counts: The number of records of each agent, or under user-level DP of persons.
        clip: The clipping norm C.
        event: The noise multiplier z, the Poisson sampling rate q and the adjacency of each release.
        max_releases: A release beyond this number raises ``BudgetExceeded``.
        noise: The source of noise. By default it is independent, which gives local DP at each agent.
        seed: Makes the sampling and the default noise reproducible. Anyone who has it can remove the noise.
        budget: Gives the unit, and what was spent before. A state that was saved under the same budget loads even if
            its version calibrated another z, and brings that z with it.
        tiles: The ragged batches, if the objective sums its gradients by tile.
        reserved: The releases that ``statistic`` may make, by name.
        batch_rate: The sampling rate under client-level DP, where it amplifies nothing.
        persons: The persons of the records, which user-level DP needs.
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
        persons: PersonWeights | None = None,
    ) -> None:
        require_positive(clip=clip)
        if len(counts) != network.agents or min(counts) < 0 or not np.sum(counts):
            raise InputError(f"counts must give the number of records of each of {network.agents} agents.")
        self._network = network
        self._counts = counts
        self.clip = float(clip)
        self.event = event
        self.max_releases = max_releases
        self.unit = budget.unit if budget else "record"
        if (self.unit == "person") != (persons is not None):
            raise InputError("A mechanism takes persons if its budget has unit='person', and only then.")
        self._persons = persons
        self.noise = noise or IndependentNoise(network, seed)
        self.tiles = tiles
        self.rules = ReplayRules()

        self.ledger = Ledger(network.agents)
        if budget:
            for spent in budget.spent:
                self.ledger.record(spent)
        self.reserve = Reserve(reserved or {}, self.noise, self.ledger)
        self._spent_before = budget.spent if budget else ()
        self._released = 0
        self._releases_by_trial = np.zeros((1, 1), dtype=np.int64)  # (agents, trials), once some agent was absent
        self._target: tuple[float, float, int] | None = None  # the ε, δ and releases for which z was calibrated
        if budget and budget.epsilon and max_releases:
            self._target = (float(budget.epsilon), float(budget.delta), int(max_releases))

        if self.unit == "agent":
            self.scale = 1.0
            self._sample_rate = batch_rate or event.sample_rate
        else:
            self.scale = network.agents / (event.sample_rate * float(np.sum(counts)))
            self._sample_rate = event.sample_rate
        self.sensitivity = self._current_sensitivity()
        self.deviation = event.noise_multiplier * self.sensitivity

        self._sampler = network.stream("sampling", seed)
        self._tile_sampler = tiles.stream("sampling by tile", seed) if tiles else None
        self._layer_draws = Stream("layers", seed, range(network.rank, network.rank + 1), network.ranks)

    @property
    def planned_releases(self) -> Counter[Event]:
        """All that the budget pays for: what was spent before, the reserved statistics and the gradients."""
        one_off = Counter[Event]([*self._spent_before, *self.reserve.events.values()])
        return one_off + Counter({self.event: self.max_releases or 0})

    def release(
        self,
        gradients: GradientSource | MicrobatchSource,
        chunk: int | None = None,
        randomised: bool = False,
        by_tile: bool = False,
    ) -> Tensor:
        """Return one noisy gradient for each row, and charge it to the ledger. An absent agent's row is 0.

        Args:
            gradients: The source of the per-sample gradients.
            chunk: The most records of a row whose gradients are held at a time.
            randomised: Whether the gradients may draw from torch's generator, as dropout does. Known draws would show
                who was sampled, and fresh ones would alter a replayed message, so they come from a secret stream.
            by_tile: Whether the gradients have a row for each of the ``tiles``.
        """
        if self.max_releases is not None and self._released >= self.max_releases:
            raise BudgetExceeded(
                f"The privacy budget is spent: it covers {self.max_releases} releases. Calibrate for more rounds."
            )
        self._released += 1
        working = self._charge()
        with secret_torch_state(self._layer_draws, self._network.device) if randomised else nullcontext():
            sums = self.clipped_sum(gradients, self._poisson_sample(by_tile), chunk)
            sums = self._by_agent(sums, by_tile)
        if self.unit == "agent":
            sums = self._clipped_means(sums)
        noisy = self._add_noise(sums)
        if working is None:
            return noisy
        return noisy.where(self._network.as_rows(working), 0.0)

    def statistic(self, name: str, terms: PerSampleGradients, bound: float, by_tile: bool = False) -> Tensor:
        """Make the reserved release ``name``: each row's noisy sum of its records' ``terms``, clipped to ``bound``.

        ``Reserve`` says what the terms must satisfy.
        """
        if self.unit == "agent":
            raise InputError(f"The {name} is released for single records, so it takes no unit=agent.")
        sums = self.rules.clipping.clipped_sum(terms, self._everyone(by_tile), bound)
        return self.reserve.release(name, self._by_agent(sums, by_tile), bound)

    def clipped_sum(
        self, gradients: GradientSource | MicrobatchSource, chosen: Tensor, chunk: int | None = None
    ) -> Tensor:
        """Return Σ clip_C(gradient) over the ``chosen`` records. This alone is not private.

        ``chosen``, (rows, records), is a mask, or else holds each record's weight, which applies after the clipping.
        """
        clip = _NO_PER_SAMPLE_CLIP if self.unit == "agent" else self.clip
        if isinstance(gradients, MicrobatchSource):
            return self.rules.clipping.clipped_sum_of_microbatches(gradients, chosen, clip)
        needs_chunks = chunk and chunk < chosen.shape[1]
        if self._sample_rate == 1 and not needs_chunks:
            return self.rules.clipping.clipped_sum(gradients(None), chosen, clip)
        return self.rules.clipping.clipped_sum_of_sample(gradients, chosen, clip, chunk)

    def _by_agent(self, sums: Tensor, by_tile: bool) -> Tensor:
        return self.tiles.collect(sums) if by_tile and self.tiles else sums

    def _clipped_means(self, sums: Tensor) -> Tensor:
        """Return each agent's mean gradient, clipped as a whole. The divisor is the expected size of its batch."""
        expected_sizes = self._sample_rate * self._network.per_row(self._counts).clamp(min=1)
        return self.rules.clipping.clip_rows(sums.double() / expected_sizes, self.clip)

    @cached_property
    def _present(self) -> Tensor:
        """Return True for each record, or person, and False for padding, (rows, the largest count)."""
        positions = torch.arange(int(np.max(self._counts)), device=self._network.device)
        return positions < self._network.per_row(self._counts, torch.int64)

    def _everyone(self, by_tile: bool) -> Tensor:
        """Return the mask of all the records, or under user-level DP their weights."""
        if self._persons is not None:
            return self._persons.weights(None, by_tile)
        return self.tiles.present() if by_tile and self.tiles else self._present

    def _poisson_sample(self, by_tile: bool) -> Tensor:
        """Return a batch that each record, or each person, joins independently. It has the form of ``_everyone``."""
        if self._sample_rate == 1:
            return self._everyone(by_tile)
        if self._persons is not None:  # tiles follow the numbers of records, so persons are always drawn by agent
            return self._persons.weights(self._sample_of(self._present, self._sampler), by_tile)
        if by_tile and self.tiles and self._tile_sampler:
            return self._sample_of(self.tiles.present(), self._tile_sampler)
        return self._sample_of(self._present, self._sampler)

    def _sample_of(self, present: Tensor, sampler: Stream) -> Tensor:
        """Return the mask ``present``, with each entry kept at the sampling rate."""
        draws = sampler.uniform(present.shape[1]).to(present.device)
        return present & (draws < self._sample_rate)

    def _add_noise(self, sums: Tensor) -> Tensor:
        """Return ``sums`` scaled and with noise. A wide tensor is overwritten, a slab of columns at a time."""
        slab_width = self.rules.noise_slab_width(sums.shape[1])
        if slab_width is None:
            return self._noisy_in_float64(sums)
        for slab in sums.split(slab_width, dim=1):
            slab.copy_(self._noisy_in_float64(slab))  # rounding after the noise is post-processing
        return sums

    def _noisy_in_float64(self, sums: Tensor) -> Tensor:
        noise = self.noise.draw(sums.shape[1])
        if not sums.is_cpu:
            noise = noise.to(sums.device)
        return torch.add(as_float64(sums) * self.scale, noise, alpha=self.deviation)

    def _charge(self) -> np.ndarray | None:
        """Write this release into the ledger, and return who makes it, (agents, trials), or None if all do.

        The others release 0, and their streams move on. Trials have different faults, and each agent pays for the
        trial in which it has released the most.
        """
        network = self._network
        event = self._actual_event()
        working = None if network.is_perfect else network.conditions.working(network.round)
        if working is None:
            self.ledger.record(event)
            return None
        most_before = self._releases_by_trial.max(1)
        self._releases_by_trial = self._releases_by_trial + working
        has_a_new_most = self._releases_by_trial.max(1) > most_before
        # The counts are those of the calibrated event, so any other is charged to all who make it in some trial.
        pays = has_a_new_most if event == self.event else working.any(1)
        self.ledger.record(event, np.flatnonzero(pays))
        return working

    def _current_sensitivity(self) -> float:
        changed_gradients = 2 if self.event.adjacency == "replace" else 1
        return changed_gradients * self.clip * self.scale

    def _actual_event(self) -> Gaussian:
        """Return the event that is really released, even if someone has since changed ``clip`` or ``deviation``."""
        sensitivity = self._current_sensitivity()
        if self.deviation == self.event.noise_multiplier * sensitivity:
            return self.event
        return replace(self.event, noise_multiplier=max(self.deviation / sensitivity, _SMALLEST_MULTIPLIER))

    def __getstate__(self) -> NoReturn:
        refuse_copy("A privacy mechanism")

    def state_dict(self) -> dict[str, Any]:
        """Return the ledger, the calibration and the secret keys."""
        return {
            "released": self._released,
            "edition": self.rules.edition,
            "taken": torch.tensor(self._releases_by_trial),
            "calibration": self._calibration(self.event.noise_multiplier),
            "target": self._target,
            "multiplier": float(self.event.noise_multiplier),
            "ledger": self.ledger.state_dict(),
            "noise": self.noise.state_dict(),
            "sampler": self._sampler.state_dict(),
            "layers": self._layer_draws.state_dict(),
            "reserve": list(self.reserve.released),
            "tile_sampler": self._tile_sampler.state_dict() if self.tiles and self._tile_sampler else None,
        }

    def _calibration(self, multiplier: float) -> list[float | str]:
        """Return all that sets the scale of the noise at this ``multiplier``. A state loads only if it has the same."""
        calibration: list[float | str] = [
            self.clip,
            float(multiplier * self.sensitivity),
            float(self._sample_rate),
            self.noise.description,
        ]
        for name, event in self.reserve.events.items():
            calibration.append(f"{name}: {event.noise_multiplier:.12g}")
        if self.unit != "record":
            calibration.append(self.unit)
        return calibration

    def follow(self, state: dict[str, Any]) -> None:
        """Take on the ``rules`` and the layout of random streams with which the run of ``state`` began.

        Call this before comparing anything with the state. ``load_state_dict`` calls it too.
        """
        earlier_states.adopt_rules_and_layout(self, state)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from ``state``, or raise an error if its noise would be replayed at another scale."""
        self.follow(state)
        state = earlier_states.completed_state(self, state)
        multiplier = state["multiplier"]
        if state["calibration"] != self._calibration(multiplier):
            raise InputError(
                f"The saved run had clip, standard deviation, sample rate and noise {state['calibration']}, and this "
                f"one has {self._calibration(multiplier)}. Replaying noise at another scale would cancel it: keep them "
                "the same."
            )
        self.event = replace(self.event, noise_multiplier=multiplier)
        self.deviation = multiplier * self.sensitivity
        self._released = state["released"]
        self.reserve.released = list(state["reserve"])
        self.ledger.load_state_dict(state["ledger"])
        self._releases_by_trial = state["taken"].cpu().numpy()
        self.noise.load_state_dict(state["noise"])
        self._sampler.load_state_dict(state["sampler"])
        self._layer_draws.load_state_dict(state["layers"])
        if self._tile_sampler:
            self._tile_sampler.load_state_dict(state["tile_sampler"])
