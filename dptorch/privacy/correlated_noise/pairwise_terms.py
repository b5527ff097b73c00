"""These are the terms of noise that two agents add with opposite signs, along the graph's edges or between all pairs.

Two ranks agree on a key by X25519, and each draws their common terms from it. With a seed, every term follows from the
seed instead.
"""

import math
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp
import torch
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from torch import Tensor

from dptorch._utils.random_streams import Stream
from dptorch._utils.sparse import SparseMatrix
from dptorch.comm.network import Network

_KEY_BYTES = 32  # of a ChaCha20 key
_KEY_PURPOSE = b"dptorch cancelling noise"
_NO_RANK = -1  # marks an edge that has no end on this rank


class EdgeTerms:
    """These terms are shared along the graph's edges, so their covariance is its Laplacian.

    Each edge has its own counter range under the key of the two ranks at its ends.
    """

    def __init__(self, network: Network, seed: int | None) -> None:
        low_ends, high_ends = sp.triu(network.topology.adjacency, format="csr").nonzero()
        incidence = _incidence_matrix(network.agents, low_ends, high_ends)[network.local.start : network.local.stop]
        all_edges = np.arange(len(low_ends))
        groups = _edges_by_key(network, low_ends, high_ends) if seed is None else [(all_edges, None)]
        self._trials = network.trials
        self._incidences = [SparseMatrix(incidence[:, edges]) for edges, _ in groups]
        self.streams = [Stream("edges", seed, range(len(edges)), len(edges), key) for edges, key in groups]

    def add(self, total: Tensor, ratio: float) -> Tensor:
        """Return ``total``, (rows, size), plus ``ratio`` times fresh terms."""
        for incidence, stream in zip(self._incidences, self.streams, strict=True):
            signed_sums = incidence @ stream.normal(self._trials * total.shape[1])
            total = torch.add(total, signed_sums.view(total.shape), alpha=ratio)
        return total


def _incidence_matrix(agents: int, low_ends: np.ndarray, high_ends: np.ndarray) -> sp.csr_array:
    """Return the (agents, edges) matrix that has 1 at each edge's lower agent, and −1 at its higher one."""
    edges = len(low_ends)
    signs = np.repeat([1.0, -1.0], edges)
    rows = np.concatenate([low_ends, high_ends])
    columns = np.tile(np.arange(edges), 2)
    return sp.csr_array((signs, (rows, columns)), shape=(agents, edges))


def _edges_by_key(
    network: Network, low_ends: np.ndarray, high_ends: np.ndarray
) -> list[tuple[np.ndarray, bytes | None]]:
    """Group this rank's edges by the rank at their other end, and return each group with the key for that rank."""
    low_ranks = network.rank_of(low_ends)
    high_ranks = network.rank_of(high_ends)
    far_ranks = np.select([low_ranks == network.rank, high_ranks == network.rank], [high_ranks, low_ranks], _NO_RANK)
    peers = np.unique(far_ranks[far_ranks != _NO_RANK]).tolist()
    return [(np.flatnonzero(far_ranks == peer), key) for peer, key in _agree_on_keys(network, peers).items()]


class PairTerms:
    """These terms are shared between all pairs of n agents, and yet take only one draw for each agent.

    Their covariance is nI − 11ᵀ, the complete graph's Laplacian. Agent i of a rank with a agents adds
    √n (z_i − their mean z), and ±√(b/a)·w for each other rank, which has b agents and shares w. That has the law of a
    term for every pair, and shows no rank more than its agents' terms would. With a seed, every rank draws the z of
    all n agents, and needs no w.
    """

    def __init__(self, network: Network, seed: int | None) -> None:
        self._network = network
        self._peer_weights: list[float] = []
        if seed is not None:
            self._local_rows = slice(network.local.start, network.local.stop)
            self.streams = [Stream("pairs", seed, range(network.agents), network.agents)]
            return

        local_agents = len(network.local)
        self._local_rows = slice(None)
        self.streams = [Stream("pairs", None, range(local_agents), local_agents)]
        peers = [rank for rank in range(network.ranks) if rank != network.rank]
        for peer, key in _agree_on_keys(network, peers).items():
            self.streams.append(Stream("pairs", None, range(1), 1, key))
            weight = math.sqrt(len(network.agents_of(peer)) / local_agents)
            self._peer_weights.append(math.copysign(weight, peer - network.rank))

    def add(self, total: Tensor, ratio: float) -> Tensor:
        """Return ``total``, (rows, size), plus ``ratio`` times fresh terms."""
        size = self._network.trials * total.shape[1]
        draws = self.streams[0].normal(size)
        terms = (draws - draws.mean(0))[self._local_rows] * math.sqrt(self._network.agents)
        for weight, stream in zip(self._peer_weights, self.streams[1:], strict=True):
            terms = torch.add(terms, stream.normal(size), alpha=weight)
        return torch.add(total, terms.view(total.shape), alpha=ratio)


def _agree_on_keys(network: Network, peers: Iterable[int]) -> dict[int, bytes | None]:
    """Return a secret key for each rank in ``peers``, from an exchange of public keys with that rank directly.

    This rank's key with itself is None, which a stream replaces by one from the operating system.
    """
    peers = list(peers)
    private_key = X25519PrivateKey.generate()
    public_key = torch.tensor(list(private_key.public_key().public_bytes_raw()), dtype=torch.uint8)
    received = {peer: torch.empty_like(public_key) for peer in peers if peer != network.rank}
    network.send_and_receive(dict.fromkeys(received, public_key), received)

    def key_with(peer: int) -> bytes | None:
        if peer == network.rank:
            return None
        shared_secret = private_key.exchange(X25519PublicKey.from_public_bytes(received[peer].numpy().tobytes()))
        return HKDF(hashes.SHA256(), _KEY_BYTES, salt=None, info=_KEY_PURPOSE).derive(shared_secret)

    return {peer: key_with(peer) for peer in peers}
