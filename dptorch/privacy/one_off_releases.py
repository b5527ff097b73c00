"""Some statistics, such as a Gram matrix or a histogram, are released once beside the gradients."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from dptorch.errors import BudgetExceeded
from dptorch.privacy.accounting.events import Gaussian
from dptorch.privacy.accounting.ledger import Ledger
from dptorch.privacy.noise import Noise


class Reserve:
    """A reserve is the part of a budget that is set aside for named releases, each of which may be made once.

    In each release, every record adds one vector of norm at most B to its agent's sum. No two such vectors may have a
    negative inner product. Replacing a record then moves the sum by at most √2·B, since ‖a − b‖² ≤ ‖a‖² + ‖b‖².

    Args:
        events: The event of each release, by name.
        noise: The source of noise.
        ledger: The ledger that is charged.
    """

    def __init__(self, events: Mapping[str, Gaussian], noise: Noise, ledger: Ledger) -> None:
        self.events = dict(events)
        self.noise = noise
        self.ledger = ledger
        self.released: list[str] = []

    def deviation(self, name: str, bound: float) -> float:
        """Return the standard deviation of each agent's noise in the release ``name``, for B = ``bound``."""
        event = self.events[name]
        sensitivity_over_bound = math.sqrt(2) if event.adjacency == "replace" else 1
        return event.noise_multiplier * bound * sensitivity_over_bound

    def release(self, name: str, sums: Tensor, bound: float) -> Tensor:
        """Return ``sums``, (rows, size), with noise for B = ``bound``, and charge the release ``name``."""
        if name not in self.events or name in self.released:
            raise BudgetExceeded(f"The privacy budget covers no further release of the {name}.")
        self.released.append(name)
        self.ledger.record(self.events[name])
        noise = self.noise.draw(sums.shape[1]).to(sums.device)
        return torch.add(sums.double(), noise, alpha=self.deviation(name, bound))
