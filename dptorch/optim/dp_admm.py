"""DP-ADMM, after Huang, Hu, Guo, Chan-Tin and Gong."""

from typing import Any

import torch
from torch import Tensor

from dptorch.comm.network import Network
from dptorch.errors import require_positive
from dptorch.optim.base import AgentOptimizer, Params


class DPADMM(AgentOptimizer):
    """Linearised ADMM with a coordinator, which holds w. The parameters are the agents' w̃_i.

        w̃_i ← (−g_i + γ_i + ρw + w̃_i/η_k) / (ρ + 1/η_k),    η_k = η₀/√k       η₀ is ``lr``
        w   ← mean(w̃_i)
        γ_i ← γ_i − ρ(w̃_i − w)

    g_i is a subgradient of f_i at w̃_i. The paper also subtracts mean(γ_i)/ρ from w, which is always 0.
    After ``make_private`` the noise on g_i is the paper's: w̃_i has deviation z·2C / (N_i (ρ + 1/η_k)).
    """

    uses_graph = False

    def __init__(self, params: Params, network: Network, lr: float = 1.0, rho: float = 0.1, **options: Any) -> None:
        require_positive(rho=rho)
        super().__init__(params, network, lr, **{"decay": 0.5, "decay_after": 1.0, **options})
        self.rho = rho

    def update(self, x: Tensor, closure: Any) -> Tensor:
        memory, rho, eta = self.memory, self.rho, self.step_size()
        dual, shared = memory.get("dual", torch.zeros_like(x)), memory.get("shared", x)
        x = (dual - self.subgradient(x, closure) + rho * shared + x / eta) / (rho + 1 / eta)
        memory["shared"] = self.network.average("x", x).contiguous()
        memory["dual"] = dual - rho * (x - memory["shared"])
        return x
