"""The round of consensus ADMM on a graph, which three algorithms share."""

import math
from typing import Unpack

from torch import Tensor

from dptorch._utils.key import Key
from dptorch.comm.network import Network
from dptorch.errors import require_positive
from dptorch.optim.base.defaults import Situation, rounded, usable_gap
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.options import Closure, Params, Setting, SolverOptions

PENALTY = Key(float, "ADMM's penalty; chosen for you if null", above=0)
INNER_STEPS = Key(int, "Steps on the subproblem in a round", 100, least=1)


class GraphADMM(AgentOptimizer):
    """The round that ``ADMM``, ``DZOA`` and ``DPDZOA`` share. Agent k has d_k neighbours l, and ρ is ``rho``.

        γ_k ← γ_k + ρ Σ_l (β_k − β_l)
        β_k ← argmin F_k,    F_k(β) = f_k(β) + βᵀ(γ_k − ρ Σ_l (β_k + β_l)) + ρ d_k ‖β‖²

    They differ in how they minimise F_k. Each agent sends β_k to each neighbour once a round.

    Args:
        rho: The penalty ρ.
    """

    config_keys = {"rho": PENALTY}

    @classmethod
    def default_settings(cls, situation: Situation) -> dict[str, float]:
        """The best ρ grows as the graph mixes more slowly, and falls with the degree."""
        topology, rho = situation.topology, 0.1
        if situation.curvature is not None and topology is not None:
            degree = max(float(topology.degrees.mean()), 1)
            rho = rounded(0.03 * situation.curvature / (degree * math.sqrt(usable_gap(topology))))
        return super().default_settings(situation) | {"rho": rho}

    def __init__(self, params: Params, network: Network, rho: float = 0.1, **options: Unpack[SolverOptions]) -> None:
        require_positive(rho=rho)
        network.topology.require_undirected(type(self).__name__)
        super().__init__(params, network, **options)
        self.rho = rho
        self._neighbours = network.channel(network.topology.adjacency)
        self.degrees = network.per_row(network.topology.degrees, self.flat().dtype)

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        self.require_closure(closure)
        (others,) = self._neighbours.mix(x=x)
        own = self.degrees * x
        dual = self.memory["dual"] = self.memory.get("dual", 0) + self.rho * (own - others)
        return self.minimise(x, closure, dual - self.rho * (own + others), 2 * self.rho * self.degrees)

    def minimise(self, x: Tensor, closure: Closure, linear: Tensor, stiffness: Tensor) -> Tensor:
        """Minimise f_k(β) + linearᵀβ + (stiffness/2)‖β‖²."""
        raise NotImplementedError

    def proximal_step(self, x: Tensor, slope: Tensor, stiffness: Tensor, step: Setting) -> Tensor:
        """argmin slopeᵀβ + ‖β − x‖²/(2·step) + (stiffness/2)‖β‖² + the regulariser."""
        return self.prox(x - step * slope, step) / (1 + step * (stiffness + self.setting("l2")))
