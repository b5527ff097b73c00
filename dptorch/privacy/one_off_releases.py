"""Releases beside the gradients, such as a Gram matrix or a histogram. Each is made once."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from dptorch.errors import BudgetExceeded
from dptorch.privacy.accounting.events import Gaussian
from dptorch.privacy.accounting.ledger import Ledger
from dptorch.privacy.noise import Noise


class Reserve:
    """Each record adds a vector of norm at most ``bound`` to its agent's sum, and no two such vectors have a negative
    inner product. Replacing one then moves the sum by √2 ``bound``, since ‖a − b‖² ≤ ‖a‖² + ‖b‖²."""

    def __init__(self, events: Mapping[str, Gaussian], noise: Noise, ledger: Ledger) -> None:
        self.events, self.noise, self.ledger = dict(events), noise, ledger
        self.released: list[str] = []

    def deviation(self, name: str, bound: float) -> float:
        """Of each agent's noise."""
        event = self.events[name]
        return event.noise_multiplier * bound * (math.sqrt(2) if event.adjacency == "replace" else 1)

    def release(self, name: str, sums: Tensor, bound: float) -> Tensor:
        """``sums`` is (rows, size)."""
        if name not in self.events or name in self.released:
            raise BudgetExceeded(f"The privacy budget covers no further release of the {name}.")
        self.released.append(name)
        self.ledger.record(self.events[name])
        return torch.add(
            sums.double(), self.noise.draw(sums.shape[1]).to(sums.device), alpha=self.deviation(name, bound)
        )
