"""The ledger records the releases that each agent's data has paid for."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from dptorch.privacy.accounting.accountants import Releases, is_tight, moments_epsilon, tight_epsilon
from dptorch.privacy.accounting.events import Event, Gaussian, Pure

_EVENT_CLASSES = {"Gaussian": Gaussian, "Pure": Pure}


class Ledger:
    """A ledger counts, for each kind of release, how often it has read each agent's data in one trial."""

    def __init__(self, agents: int) -> None:
        self.agents = agents
        self._counts: dict[Event, np.ndarray] = {}

    def record(self, event: Event, agents: int | slice | Sequence[int] | np.ndarray = slice(None)) -> None:
        """Charge one release of ``event`` to ``agents``, which by default are all of them."""
        counts = self._counts.get(event)
        if counts is None:
            counts = np.zeros(self.agents, dtype=np.int64)
            self._counts[event] = counts
        counts[agents] += 1

    def releases(self, agent: int) -> Releases:
        """Return the releases that ``agent`` has paid for."""
        return {event: int(counts[agent]) for event, counts in self._counts.items()}

    def most_releases(self) -> Releases:
        """Return, for each kind of release, the most that any agent has paid for."""
        return {event: int(counts.max()) for event, counts in self._counts.items()}

    def epsilon(self, delta: float, agent: int | None = None) -> float:
        """Return the tight total ε of ``agent``, or of the worst-off agent."""
        return max(tight_epsilon(self.releases(candidate), delta) for candidate in self._candidates(agent))

    def epsilon_moments(self, delta: float, agent: int | None = None) -> float:
        """Return the total ε of ``agent``, or of the worst-off agent, by the looser moments accountant."""
        return max(moments_epsilon(self.releases(candidate), delta) for candidate in self._candidates(agent))

    def is_tight(self, delta: float, agent: int | None = None) -> bool:
        """Return whether ``epsilon`` is within 1% of the true ε, and not only a bound on it."""
        worst_off = max(self._candidates(agent), key=lambda candidate: self.epsilon(delta, candidate))
        return is_tight(self.releases(worst_off), delta)

    def _candidates(self, agent: int | None) -> list[int]:
        """Return ``agent`` alone, or else a few agents among which the worst-off one must be.

        One agent suffices if it has paid the most for every kind of release. Otherwise one stands for each distinct
        set of counts.
        """
        if agent is not None:
            return [agent]
        no_releases = np.zeros(self.agents, dtype=np.int64)  # so that an empty ledger has a row too
        counts = np.stack([no_releases, *self._counts.values()])
        has_paid_the_most = (counts == counts.max(1, keepdims=True)).all(0)
        if has_paid_the_most.any():
            return [int(has_paid_the_most.argmax())]
        _, representatives = np.unique(counts, axis=1, return_index=True)
        return representatives.tolist()

    def state_dict(self) -> dict[str, Any]:
        """Return the events and their counts, in types that ``torch.load`` accepts with ``weights_only``."""
        entries = [
            (type(event).__name__, _plain_fields(event), torch.tensor(counts)) for event, counts in self._counts.items()
        ]
        return {"entries": entries}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Replace all entries by those of ``state``."""
        loaded = {}
        for class_name, fields, counts in state["entries"]:
            event = _EVENT_CLASSES[class_name](**fields)
            loaded[event] = counts.cpu().numpy().copy()
        self._counts = loaded


def _plain_fields(event: Event) -> dict[str, str | float]:
    """Return the event's fields, with Python floats in place of any NumPy numbers."""
    return {name: value if isinstance(value, str) else float(value) for name, value in asdict(event).items()}
