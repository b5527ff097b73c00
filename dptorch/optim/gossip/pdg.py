"""This module holds the exchange that Wang and Nedić's two privacy-preserving gradient methods share."""

import scipy.sparse as sp
from torch import Tensor

from dptorch._utils.key import Key
from dptorch.optim.base.traits import Traits
from dptorch.optim.gossip.base import GradientMethod


class PDG(GradientMethod):
    """Agent j sends each recipient i one message, v_ij = (public mix of its states) − b_ij · (its step).

    Agent i's next iterate is Σ_j v_ij, with v_ii kept at home. In each round j privately draws its step
    size and weights b_ij ≥ 0 with Σ_i b_ij = 1; with ``per_coordinate``, one set for each coordinate.
    That hides a gradient's scale in any one round. It is not differential privacy.

    Reference: Wang and Nedić, "Decentralized Gradient Methods with Time-Varying Uncoordinated Stepsizes: Convergence
    Analysis and Privacy Design".

    Args:
        per_coordinate: Draw the private weights for each coordinate.
    """

    traits = Traits(caveat="PDG hides a gradient's scale in one round, and no more. See dptorch leak.")
    config_keys = {"per_coordinate": Key(bool, "Draw PDG's private weights for each coordinate", False)}

    def connect(self, matrices: list[sp.csr_array], per_coordinate: bool) -> None:
        """Send along the entries of ``matrices``, the public weights of each state that is mixed."""
        channel = self.network.channel(sum(abs(matrix) for matrix in matrices))
        self._channel = channel
        x = self.flat()
        self._public = [
            (channel.on_edges(matrix, channel.outgoing, x.dtype), channel.on_diagonal(matrix, x.dtype))
            for matrix in matrices
        ]
        self._width = x.shape[1] if per_coordinate else 1
        self.streams["steps"] = self.network.stream("steps", self.seed)
        self.streams["own"] = self.network.stream("own weights", self.seed)
        self.streams["edges"] = channel.edge_stream("edge weights", self.seed)

    def private_step(self, spread: float, like: Tensor) -> Tensor:
        """Return the private step size λ̄_k (1 − spread · U) for each row, with U uniform on (0, 1)."""
        return self.step_size() * (1 - spread * self.streams["steps"].uniform(1).to(like))

    def exchange(self, states: list[Tensor], descent: Tensor) -> Tensor:
        """Send each v_ij, and return Σ_j v_ij.

        Args:
            states: The states that are mixed, one for each matrix that ``connect`` was given.
            descent: Each agent's step, which it splits among its recipients and itself by private weights.
        """
        channel = self._channel
        by_agent = self.network.by_agent
        own_draw = by_agent(self.streams["own"].uniform(self._width)).to(descent)
        shares, own_share = channel.random_shares(self.streams["edges"], own_draw)
        sent = -shares * by_agent(descent)[channel.sender_rows]
        kept = -own_share * by_agent(descent)
        for state, (on_edges, on_diagonal) in zip(map(by_agent, states), self._public, strict=True):
            sent.addcmul_(on_edges, state[channel.sender_rows])
            kept.addcmul_(on_diagonal, state)
        received, _ = channel.share_out("v", sent)
        return (kept + received).view(descent.shape)
