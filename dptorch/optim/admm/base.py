"""This module holds the round of consensus ADMM on a graph, which three algorithms share."""

import math
from typing import Unpack

from torch import Tensor

from dptorch._utils.key import Key
from dptorch.comm.network import Network
from dptorch.errors import require_positive
from dptorch.optim.base.defaults import Defaults, Situation, rounded
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.options import Closure, Params, Setting, SolverOptions
from dptorch.optim.base.spectrum import usable_gap
from dptorch.optim.base.state import State

PENALTY = Key(float, "ADMM's penalty; chosen for you if null", above=0)
INNER_STEPS = Key(int, "Steps on the subproblem in a round", 100, least=1)
MODULE_PENALTY = 0.1  # the default ρ where the curvature is unknown
LEAST_STEP_SHARE = 0.1  # a large given ρ lengthens the learning rate of a linearised ADMM at most tenfold

_PENALTY_GAIN = 0.03  # the default ρ is this times L/(d√gap)


class GraphADMM(AgentOptimizer):
    """This is the round that ``ADMM``, ``DZOA`` and ``DPDZOA`` share. Agent k has d_k neighbours l, and ρ is ``rho``.

        γ_k ← γ_k + ρ Σ_l (β_k − β_l)
        β_k ← argmin F_k,    F_k(β) = f_k(β) + βᵀ(γ_k − ρ Σ_l (β_k + β_l)) + ρ d_k ‖β‖²

    They differ in how they minimise F_k. Each agent sends β_k to each neighbour once a round.

    Args:
        rho: The penalty ρ.
    """

    config_keys = {"rho": PENALTY}
    state_spec = {"dual": State("The dual variable γ")}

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
        dual = self.memory.get("dual", 0) + self.rho * (own - others)
        self.memory["dual"] = dual
        return self.minimise(x, closure, dual - self.rho * (own + others), 2 * self.rho * self.degrees)

    def minimise(self, x: Tensor, closure: Closure, linear: Tensor, stiffness: Tensor) -> Tensor:
        """Return the minimiser of f_k(β) + linearᵀβ + (stiffness/2)‖β‖², starting from ``x``."""
        raise NotImplementedError

    def proximal_step(self, x: Tensor, slope: Tensor, stiffness: Tensor, step: Setting) -> Tensor:
        """Return the minimiser of slopeᵀβ + ‖β − x‖²/(2·step) + (stiffness/2)‖β‖² + the regulariser."""
        return self.prox(x - step * slope, step) / (1 + step * (stiffness + self.setting("l2")))

    @classmethod
    def choose_defaults(cls, situation: Situation) -> Defaults:
        """Choose ρ, which should grow as the graph mixes more slowly, and fall with the degree."""
        topology = situation.topology
        if situation.signal is not None:
            return Defaults()  # under noise, ρ goes with the step
        if situation.curvature is None or topology is None:
            return Defaults(settings={"rho": MODULE_PENALTY})
        rho = _PENALTY_GAIN * situation.curvature / (mean_degree(situation) * math.sqrt(usable_gap(topology)))
        return Defaults(settings={"rho": rounded(rho)})


def mean_degree(situation: Situation) -> float:
    """Return the agents' mean number of neighbours, but at least 1."""
    if situation.topology is None:
        return 1.0
    return max(float(situation.topology.degrees.mean()), 1.0)
