"""The channel with Byzantine agents on it, or with robust aggregation in place of its weights."""

import numpy as np
import torch
from torch import Tensor

from dptorch._utils.arrays import MatrixLike
from dptorch.comm.channels.channel import Channel
from dptorch.comm.host import Host
from dptorch.comm.network_conditions import Conditions
from dptorch.comm.robust_aggregation import RobustAggregator
from dptorch.errors import InputError


class ByzantineChannel(Channel):
    """A channel that lays out each recipient's neighbourhood in full, so that attacks and robust rules can act on it.

    A neighbourhood is a row of slots: the recipient itself, then its neighbours, and then itself again as padding up to
    the largest degree. A Byzantine agent's message is forged where it arrives, since all that the attack may know of is
    there. So hooks see the honest value that it replaces. A Byzantine agent's own row does not mix.
    """

    def __init__(self, network: Host, matrix: MatrixLike, conditions: Conditions) -> None:
        super().__init__(network, matrix)
        self.byzantine = conditions.byzantine
        edges = self.incoming[np.argsort(self.recipients[self.incoming], kind="stable")]
        rows = self.recipients[edges] - network.local.start
        slots = 1 + np.arange(len(rows)) - np.searchsorted(rows, rows)
        slot_count = 1 + np.bincount(self.recipients, minlength=1).max()

        agent_in_slot = np.repeat(np.array(network.local)[:, None], slot_count, axis=1)
        agent_in_slot[rows, slots] = self.senders[edges]
        weights = np.zeros(agent_in_slot.shape)
        weights[rows, slots] = self.on_edges(self.matrix, edges, torch.float64).flatten().cpu().numpy()
        is_present = weights != 0
        is_present[:, 0] = True
        is_byzantine = is_present & conditions.bad[agent_in_slot]

        self._heard_row_of_slot = self._tensor(np.searchsorted(self.heard_agents, agent_in_slot))
        # Each of these is (local agents, slots, 1, 1).
        self._weights = self._tensor(weights)[..., None, None]
        self._is_present = self._tensor(is_present)[..., None, None]
        self._is_byzantine = self._tensor(is_byzantine)[..., None, None]

    def mix(self, **values: Tensor) -> list[Tensor]:
        return [self.mix_robustly(name, value, value, None) for name, value in values.items()]

    def mix_robustly(self, name: str, value: Tensor, origin: Tensor, rule: RobustAggregator | None) -> Tensor:
        """Move each agent's ``value`` by the mean of its neighbours' offsets from it: a robust one, or a weighted one.

        ``origin`` is the iterate before the step that led to ``value``.
        """
        network = self.network
        own = network.by_agent(value)
        payload = network.run_hooks(name, *self._outgoing_ends, own, self._index_by_agent)
        (heard,) = self._route([payload], self._agents_to, self._agents_from)
        neighbourhoods = heard[self._heard_row_of_slot]
        centres = payload[:, None]
        if self.byzantine:
            is_honest = self._is_present & ~self._is_byzantine
            origins = network.by_agent(origin)[:, None]
            neighbourhoods = self.byzantine.forge(neighbourhoods, is_honest, self._is_byzantine, centres, origins)
        is_recipient_honest = ~self._is_byzantine[:, :1]
        offsets = (neighbourhoods - centres).where(self._is_present & is_recipient_honest, 0.0)
        pull = rule.mean(offsets, self._is_present) if rule else (self._weights.to(own) * offsets).sum(1)
        return (self.row_sums(own.dtype) * own + pull).view(network.rows, -1)

    def _exchange(self, values: dict[str, Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        raise InputError("The attacks apply to mixing, and this algorithm sends each neighbour a value of its own.")
