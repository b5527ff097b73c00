"""What an auditor keeps of a batch of runs: summaries of their messages, small enough for thousands of trials."""

import numpy as np
import torch
from torch import Tensor

from dptorch.comm.hooks import COORDINATOR, Messages
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.options import Closure

_MOST_VALUES = 32  # kept from each exchange: those of the lowest-numbered senders, since inputs differ at agent 0
_FIRST_EXCHANGES = 3  # kept whole, because little noise has built up in them


class Observer:
    """A hook that keeps, for each kind of message, its first few exchanges, its last, and its sum over time.

    With ``coordinator_only`` it sees only what the coordinator sends. All that it keeps is (trials, features).
    """

    def __init__(self, coordinator_only: bool) -> None:
        self.coordinator_only = coordinator_only
        self.first: dict[str, list[Tensor]] = {}
        self.last: dict[str, Tensor] = {}
        self.sums: dict[str, Tensor] = {}

    def __call__(self, sent: Messages) -> None:
        seen = sent.index[sent.senders == COORDINATOR] if self.coordinator_only else sent.index
        if len(seen) == 0:
            return
        payload_rows = np.unique(seen)[:_MOST_VALUES]
        values = sent.payload[payload_rows].transpose(0, 1).flatten(1).double()
        kind = f"{sent.name} {sent.senders[0]} {values.shape[1]}"  # an all-reduce sends one name level by level
        first = self.first.setdefault(kind, [])
        if len(first) < _FIRST_EXCHANGES:
            first.append(values)
        self.last[kind] = values
        self.sums[kind] = values + self.sums.get(kind, 0)

    def summaries(self, *results: Tensor) -> dict[str, Tensor]:
        """Return the summaries by name, each as (trials, features). A run's ``results`` join its last messages."""
        parts_by_name = {
            "first messages": [values for exchanges in self.first.values() for values in exchanges],
            "last messages": [*self.last.values(), *results],
            "summed messages": list(self.sums.values()),
        }
        return {name: torch.cat(parts, dim=1).cpu() for name, parts in parts_by_name.items() if parts}


def observe(
    optimizer: AgentOptimizer, closure: Closure, rounds: int, *, coordinator_only: bool = False
) -> dict[str, Tensor]:
    """Run some rounds, and return several summaries, each (trials, features), of the messages and the result.

    Args:
        optimizer: The optimizer, on a network with many trials.
        closure: What it steps on.
        rounds: The rounds to run.
        coordinator_only: Trust the coordinator, as in central DP, and see only what it sends.
    """
    network = optimizer.network
    observer = network.register_hook(Observer(coordinator_only))
    for _ in range(rounds):
        optimizer.step(closure)
    if coordinator_only:
        return observer.summaries()
    models = network.by_agent(optimizer.solution)[:_MOST_VALUES].transpose(0, 1).double()
    summaries = observer.summaries(models.flatten(1))
    summaries["the first agent's model"] = models[:, 0].cpu()
    return summaries
