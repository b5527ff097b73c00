"""Consensus ADMM on a graph."""

from typing import Any

import torch
from torch import Tensor

from dptorch.comm.channel import Channel
from dptorch.comm.network import Network
from dptorch.errors import InputError, require_count, require_positive
from dptorch.optim.base import AgentOptimizer, Params


class GraphADMM(AgentOptimizer):
    """The round that ``ADMM``, ``DZOA`` and ``DPDZOA`` share. Agent k has d_k neighbours l, and ρ is ``rho``.

        γ_k ← γ_k + ρ Σ_l (β_k − β_l)
        β_k ← argmin F_k,    F_k(β) = f_k(β) + βᵀ(γ_k − ρ Σ_l (β_k + β_l)) + ρ d_k ‖β‖²

    They differ in how they minimise F_k. Each agent sends β_k to each neighbour once a round.
    """

    def __init__(self, params: Params, network: Network, rho: float = 0.1, **options: Any) -> None:
        require_positive(rho=rho)
        network.topology.require_undirected(type(self).__name__)
        super().__init__(params, network, **options)
        self.rho = rho
        self._neighbours = Channel(network, network.topology.adjacency)
        self.degrees = network.per_row(network.topology.degrees, self.flat().dtype)

    def update(self, x: Tensor, closure: Any) -> Tensor:
        self.require_closure(closure)
        (others,) = self._neighbours.mix(x=x)
        own = self.degrees * x
        dual = self.memory["dual"] = self.memory.get("dual", 0) + self.rho * (own - others)
        return self.minimise(x, closure, dual - self.rho * (own + others), 2 * self.rho * self.degrees)

    def minimise(self, x: Tensor, closure: Any, linear: Tensor, stiffness: Tensor) -> Tensor:
        """Minimise f_k(β) + linearᵀβ + (stiffness/2)‖β‖²."""
        raise NotImplementedError

    def proximal_step(self, x: Tensor, slope: Tensor, stiffness: Tensor, step: Any) -> Tensor:
        """argmin slopeᵀβ + ‖β − x‖²/(2·step) + (stiffness/2)‖β‖² + the regulariser."""
        return self.prox(x - step * slope, step) / (1 + step * (stiffness + self.setting("l2")))


class ADMM(GraphADMM):
    """Consensus ADMM (see ``GraphADMM``), with F_k minimised accurately.

    The inner solver is the adaptive proximal gradient method of Malitsky and Mishchenko, which needs no
    Lipschitz constant. An agent stops when a step falls below ``tolerance`` times its move in this round,
    or after ``inner_steps``.
    """

    refuses_privacy = "admm solves each subproblem on the raw data. Use dp_admm or dp_dzoa"

    def __init__(
        self,
        params: Params,
        network: Network,
        rho: float = 0.1,
        *,
        inner_steps: int = 100,
        tolerance: float = 1e-9,
        **options: Any,
    ) -> None:
        require_count(inner_steps=inner_steps)
        require_positive(tolerance=tolerance)
        super().__init__(params, network, rho, **options)
        self.inner_steps, self.tolerance = inner_steps, tolerance

    def minimise(self, x: Tensor, closure: Any, linear: Tensor, stiffness: Tensor) -> Tensor:
        if getattr(closure, "batch_size", None):
            raise InputError("admm solves each subproblem exactly, so it takes no batch_size. Use dgd or dp_dzoa.")
        start = x = x.clone()
        gradient = self.loss_gradient(x, closure)
        step = self.memory.get("inner_step", torch.full_like(stiffness, 1e-6 if x.dtype == torch.float64 else 1e-2))
        growth, active = torch.ones_like(step), torch.ones_like(step, dtype=torch.bool)
        rounding = 8 * torch.finfo(x.dtype).eps * _norm(x)
        for _ in range(self.inner_steps):
            previous, x = x, self.proximal_step(x, gradient + linear, stiffness, step).where(active, x)
            moved = _norm(x - previous)
            active = moved > self.tolerance * _norm(x - start) + rounding
            if not active.any():
                break
            earlier, gradient = gradient, self.loss_gradient(x, closure)
            excess = 2 * (step * _norm(gradient - earlier) / moved).square() - 1
            growth = torch.minimum((2 / 3 + growth).sqrt(), excess.clamp(min=1e-12).rsqrt()).where(active, 1.0)
            step = (step * growth).clamp(max=1e12)
        self.memory["inner_step"] = step
        return x


def _norm(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=1, keepdim=True)
