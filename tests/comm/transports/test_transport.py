"""A transport needs only ``transfer``: one over queues, between threads, serves a network as gloo does."""

from concurrent.futures import ThreadPoolExecutor
from itertools import permutations
from queue import SimpleQueue

import networkx as nx
import pytest
import torch

import dptorch as dp
from dptorch.comm.transports.certificates import make_certificate
from dptorch.comm.transports.transport import Transport
from dptorch.errors import PeerRefused

RANKS = 3


class QueueTransport(Transport):
    def __init__(self, rank, queues, tls):
        super().__init__(rank, RANKS, timeout=3.0)
        self.queues = queues
        self.sent = b""
        self.start_tls(tls)

    def transfer(self, outgoing, incoming, round_):
        for peer, values in outgoing.items():
            self.queues[self.rank, peer].put(values.clone())
            self.sent += values.numpy().tobytes()
        for peer, values in incoming.items():
            values.copy_(self.queues[peer, self.rank].get(timeout=self.patience(round_)))


def on_every_rank(program, tls=None):
    """Call ``program`` with each rank's transport, each in a thread of its own, and return the results."""
    queues = {pair: SimpleQueue() for pair in permutations(range(RANKS), 2)}
    with ThreadPoolExecutor(RANKS) as threads:
        return list(threads.map(lambda rank: program(QueueTransport(rank, queues, tls)), range(RANKS)))


@pytest.fixture(params=["plain", "tls"])
def tls(request, tmp_path):
    if request.param == "plain":
        return None
    for site in range(RANKS):
        make_certificate(tmp_path, site)
    return tmp_path


def test_a_network_over_it_matches_the_simulation(tls):
    graph = nx.cycle_graph(7)
    values = torch.randn(7, 4, dtype=torch.float64)

    def communicate(network):
        own = values[network.local]
        return torch.cat([*network.mix(x=own), network.sum("x", own), network.average("x", own)], dim=1)

    by_rank = on_every_rank(lambda transport: communicate(dp.DistributedNetwork(graph, peers=transport)), tls)
    torch.testing.assert_close(torch.cat(by_rank), communicate(dp.Network(graph)), atol=1e-14, rtol=0)


def test_it_carries_plain_text_only_without_tls(tls):
    def program(transport):
        assert transport.all_gather(f"site {transport.rank}") == ["site 0", "site 1", "site 2"]
        return transport.sent

    sent = b"".join(on_every_rank(program, tls))
    assert (b"site 1" in sent) == (tls is None)


def test_a_refusal_reaches_the_other_ranks():
    def program(transport):
        if transport.rank == 1:
            transport.refuse("no file")
            return
        with pytest.raises(PeerRefused, match="Rank 1 refused to start: no file"):
            transport.all_gather(None)

    on_every_rank(program)


def test_the_witness_sees_what_arrives_from_other_ranks_alone():
    def program(transport):
        network = dp.DistributedNetwork(nx.path_graph(RANKS), peers=transport)
        transcript = []
        network.witness = lambda round_, arrived: transcript.append((round_, [value.item() for value in arrived]))
        network.round = 5
        network.mix(x=torch.tensor([[10.0 * network.rank]]))
        return transcript

    assert on_every_rank(program) == [[(5, [10.0])], [(5, [0.0, 20.0])], [(5, [10.0])]]
