"""The terms that two agents add with opposite signs: along the graph's edges, or between all pairs.

Two ranks agree on a key by X25519. With a seed, every term follows from the seed instead.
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


class EdgeTerms:
    """Their covariance is the graph's Laplacian. Each edge has its own counter range under its ranks' key."""

    def __init__(self, network: Network, seed: int | None) -> None:
        low, high = sp.triu(network.topology.adjacency, format="csr").nonzero()
        signs = np.repeat([1.0, -1.0], len(low))
        ends = np.concatenate([low, high]), np.tile(np.arange(len(low)), 2)
        incidence = sp.csr_array((signs, ends), shape=(network.agents, len(low)))
        incidence = incidence[network.local.start : network.local.stop]
        groups: list[tuple[np.ndarray, bytes | None]] = [(np.arange(len(low)), None)]
        if seed is None:
            low_rank, high_rank, own = network.rank_of(low), network.rank_of(high), network.rank
            far_rank = np.where(low_rank == own, high_rank, np.where(high_rank == own, low_rank, -1))
            keys = _agreed_keys(network, np.unique(far_rank[far_rank >= 0]).tolist())
            groups = [(np.flatnonzero(far_rank == peer), key) for peer, key in keys.items()]
        self._trials, self._incidences = network.trials, [SparseMatrix(incidence[:, edges]) for edges, _ in groups]
        self.streams = [Stream("edges", seed, range(len(edges)), len(edges), key) for edges, key in groups]

    def add(self, total: Tensor, ratio: float) -> Tensor:
        for incidence, stream in zip(self._incidences, self.streams, strict=True):
            signed = incidence @ stream.normal(self._trials * total.shape[1])
            total = torch.add(total, signed.view(total.shape), alpha=ratio)
        return total


class PairTerms:
    """Their covariance is nI − 11ᵀ, the complete graph's Laplacian, and they take one draw for each agent.

    Agent i of a rank with a agents adds √n (z_i − their mean z), and ±√(b/a)·w for each other rank, which has b agents
    and shares w. That has the law of a term for every pair, and shows no rank more than its agents' terms would.
    """

    def __init__(self, network: Network, seed: int | None) -> None:
        self._network, agents, own = network, network.agents, len(network.local)
        self._rows = slice(None) if seed is None else slice(network.local.start, network.local.stop)
        self.streams = [Stream("pairs", seed, range(own if seed is None else agents), own if seed is None else agents)]
        others = [rank for rank in range(network.ranks) if rank != network.rank] if seed is None else []
        keys = _agreed_keys(network, others) if seed is None else {}
        self.streams += [Stream("pairs", None, range(1), 1, key) for key in keys.values()]
        self._weights = [math.copysign(math.sqrt(len(network.agents_of(k)) / own), k - network.rank) for k in others]

    def add(self, total: Tensor, ratio: float) -> Tensor:
        size = self._network.trials * total.shape[1]
        inside = self.streams[0].normal(size)
        terms = (inside - inside.mean(0))[self._rows] * math.sqrt(self._network.agents)
        for weight, stream in zip(self._weights, self.streams[1:], strict=True):
            terms = torch.add(terms, stream.normal(size), alpha=weight)
        return torch.add(total, terms.view(total.shape), alpha=ratio)


def _agreed_keys(network: Network, peers: Iterable[int]) -> dict[int, bytes | None]:
    """Each pair talks directly. This rank's own key is None, and so comes from the operating system."""
    secret, peers = X25519PrivateKey.generate(), list(peers)
    own = torch.tensor(list(secret.public_key().public_bytes_raw()), dtype=torch.uint8)
    public_keys = {peer: torch.empty_like(own) for peer in peers if peer != network.rank}
    network.send_and_receive(dict.fromkeys(public_keys, own), public_keys)

    def key_with(peer: int) -> bytes:
        agreed = secret.exchange(X25519PublicKey.from_public_bytes(public_keys[peer].numpy().tobytes()))
        return HKDF(hashes.SHA256(), 32, salt=None, info=b"dptorch cancelling noise").derive(agreed)

    return {peer: None if peer == network.rank else key_with(peer) for peer in peers}
