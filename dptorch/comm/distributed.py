"""The network whose agents live in several processes, which a transport connects."""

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
from dptorch.comm.transports.transport import Transport


class DistributedNetwork(Network):
    """A network whose agents lie in consecutive blocks over the ranks of a torchrun launch.

    Rank 0 also hosts the coordinator. An exchange is one batch of transfers with the ranks that host a neighbour, and
    with no others.

    Args:
        timeout: The seconds that a rank waits for another in a round, before it raises ``PeerLost``.
        tls: A folder with this rank's key and every rank's certificate. With it, all is encrypted and authenticated.
        site: The rank of this host's first process, if not the one that torchrun gives.
        peers: A transport that is connected already, such as the ``peers`` of another network.
        conditions: The faults, compression and Byzantine agents, as for ``Network``.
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
        peers: Transport | None = None,
        **conditions: Unpack[ConditionOptions],
    ) -> None:
        self.peers = peers or Peers(timeout, tls=tls, site=site)
        self.peers.use_device(torch.device(device))
        self.rank = self.peers.rank
        self.ranks = self.peers.ranks
        super().__init__(topology, trials, device, **conditions)

    def send_and_receive(self, outgoing: dict[int, Tensor], incoming: dict[int, Tensor]) -> None:
        self.peers.send_and_receive(outgoing, incoming, self.round)

    def all_gather(self, value: Json) -> list[Json]:
        return self.peers.all_gather(value, self.round)
