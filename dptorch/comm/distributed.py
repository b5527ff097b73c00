"""The torch.distributed backend of Network."""

from pathlib import Path
from typing import Unpack

import networkx as nx
import torch
from torch import Tensor

from dptorch.comm.host import Json
from dptorch.comm.network import Network
from dptorch.comm.network_conditions import ConditionOptions
from dptorch.comm.topology import Topology
from dptorch.comm.transports.peers import Peers


class DistributedNetwork(Network):
    """Agents in consecutive blocks over the ranks of a torchrun launch; rank 0 hosts the coordinator.

    An exchange is one batch of transfers with the ranks that host a neighbour, and with no others.

    Args:
        timeout: The seconds that a rank waits for another in a round, before it raises ``PeerLost``.
        tls: A folder with this rank's key and every rank's certificate. With it, all is encrypted and authenticated.
        site: The rank of this host's first process, if not the one that torchrun gives.
        peers: The ``peers`` of another network, whose links this one then uses.
        conditions: The faults, compression and bad agents, as for ``Network``.
    """

    def __init__(
        self,
        topology: Topology | nx.Graph | int,
        trials: int = 1,
        device: str | torch.device = "cpu",
        timeout: float = 60.0,
        *,
        tls: str | Path | None = None,
        site: int | None = None,
        peers: Peers | None = None,
        **conditions: Unpack[ConditionOptions],
    ) -> None:
        self.peers = peers or Peers(timeout, tls=tls, site=site)
        self.peers.link_gpus(torch.device(device))
        self.rank, self.ranks = self.peers.rank, self.peers.ranks
        super().__init__(topology, trials, device, **conditions)

    def send_and_receive(self, outgoing: dict[int, Tensor], incoming: dict[int, Tensor]) -> None:
        self.peers.send_and_receive(outgoing, incoming, self.round)

    def all_gather(self, value: Json) -> list[Json]:
        return self.peers.all_gather(value, self.round)
