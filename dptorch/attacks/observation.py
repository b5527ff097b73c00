"""What an auditor keeps of a batch of runs."""

import numpy as np
import torch
from torch import Tensor

from dptorch.comm.hooks import COORDINATOR, Messages
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.options import Closure

_MOST_VALUES = 32  # messages kept from each exchange, those of the lowest-numbered senders
_FIRST_EXCHANGES = 3


class Observer:
    """For each kind of message: its first few exchanges, its last, and its sum over time."""

    def __init__(self, coordinator_only: bool) -> None:
        self.coordinator_only = coordinator_only
        self.first: dict[str, list[Tensor]] = {}
        self.last: dict[str, Tensor] = {}
        self.sums: dict[str, Tensor] = {}

    def __call__(self, sent: Messages) -> None:
        seen = sent.index[sent.senders == COORDINATOR] if self.coordinator_only else sent.index
        if len(seen):
            values = sent.payload[np.unique(seen)[:_MOST_VALUES]].transpose(0, 1).flatten(1).double()
            kind = f"{sent.name} {sent.senders[0]} {values.shape[1]}"  # a tree sends one name level by level
            first = self.first.setdefault(kind, [])
            first += [values] * (len(first) < _FIRST_EXCHANGES)
            self.last[kind], self.sums[kind] = values, values + self.sums.get(kind, 0)

    def summaries(self, *results: Tensor) -> dict[str, Tensor]:
        """Each is (trials, features). ``results`` are seen with the last messages."""
        found = {
            "first messages": [values for first in self.first.values() for values in first],
            "last messages": [*self.last.values(), *results],
            "summed messages": list(self.sums.values()),
        }
        return {name: torch.cat(parts, dim=1).cpu() for name, parts in found.items() if parts}


def observe(
    optimizer: AgentOptimizer, closure: Closure, rounds: int, *, coordinator_only: bool = False
) -> dict[str, Tensor]:
    """Run some rounds, and return several summaries, each (trials, features), of the messages and the result.

    Args:
        optimizer: The optimizer, on a network with many trials.
        closure: What it steps on.
        rounds: The rounds to run.
        coordinator_only: Trust the coordinator, and see only what it sends.
    """
    network = optimizer.network
    observer = network.register_hook(Observer(coordinator_only))
    for _ in range(rounds):
        optimizer.step(closure)
    models = network.by_agent(optimizer.solution)[:_MOST_VALUES].transpose(0, 1).double()
    if coordinator_only:
        return observer.summaries()
    return observer.summaries(models.flatten(1)) | {"the first agent's model": models[:, 0].cpu()}
