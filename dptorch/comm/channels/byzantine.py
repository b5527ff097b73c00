"""A channel with bad agents on it, or with a robust rule in place of its weights."""

import numpy as np
import torch
from torch import Tensor

from dptorch._utils.arrays import MatrixLike
from dptorch.comm.channels.channel import Channel
from dptorch.comm.host import Host
from dptorch.comm.network_conditions import Conditions
from dptorch.comm.robust_aggregation import RobustAggregator
from dptorch.errors import InputError


class AttackedChannel(Channel):
    """A bad agent's message is forged where it arrives, since all that it may know of is there. Hooks see the honest
    value that it replaces. A bad agent's own row does not mix."""

    def __init__(self, network: Host, matrix: MatrixLike, conditions: Conditions) -> None:
        super().__init__(network, matrix)
        self.byzantine, local = conditions.byzantine, np.array(network.local)
        order = self.incoming[np.argsort(self.recipients[self.incoming], kind="stable")]
        rows = self.recipients[order] - network.local.start
        places = 1 + np.arange(len(rows)) - np.searchsorted(rows, rows)
        # For each recipient: itself, then its neighbours, and then itself again as padding.
        members = np.repeat(local[:, None], 1 + np.bincount(self.recipients, minlength=1).max(), axis=1)
        members[rows, places], weights = self.senders[order], np.zeros(members.shape)
        weights[rows, places] = self.on_edges(self.matrix, order, torch.float64).flatten().cpu().numpy()
        present = (weights != 0) | (np.arange(members.shape[1]) == 0)
        self._members = self._tensor(np.searchsorted(self.heard_agents, members))
        by_place = weights, present, present & conditions.bad[members]
        self._weights, self._present, self._bad = (self._tensor(values)[..., None, None] for values in by_place)

    def mix(self, **values: Tensor) -> list[Tensor]:
        return [self.mix_robustly(name, value, value, None) for name, value in values.items()]

    def mix_robustly(self, name: str, value: Tensor, origin: Tensor, rule: RobustAggregator | None) -> Tensor:
        """``origin`` is the iterate before the step that led to ``value``."""
        network, own = self.network, self.network.by_agent(value)
        sent = network.run_hooks(name, *self._outgoing_ends, own, self._index_by_agent)
        heard = self._route([sent], self._agents_to, self._agents_from)[0][self._members]
        if self.byzantine:
            honest = self._present & ~self._bad
            heard = self.byzantine.forge(heard, honest, self._bad, sent[:, None], network.by_agent(origin)[:, None])
        offsets = (heard - sent[:, None]).where(self._present & ~self._bad[:, :1], 0.0)
        pull = rule.mean(offsets, self._present) if rule else (self._weights.to(own) * offsets).sum(1)
        return (self.row_sums(own.dtype) * own + pull).view(network.rows, -1)

    def _exchange(self, values: dict[str, Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        raise InputError("The attacks apply to mixing, and this algorithm sends each neighbour a value of its own.")
