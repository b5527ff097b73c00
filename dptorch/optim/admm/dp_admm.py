"""DP-ADMM, after Huang, Hu, Guo, Chan-Tin and Gong."""

from typing import Unpack

import torch
from torch import Tensor

from dptorch.comm.network import Network
from dptorch.errors import require_positive
from dptorch.optim.admm.base import PENALTY
from dptorch.optim.base.defaults import Situation, rounded
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.options import (
    Closure,
    Options,
    Params,
)
from dptorch.optim.base.traits import Traits

_COUPLING = 0.5  # ρ times the step


class DPADMM(AgentOptimizer):
    """Linearised ADMM with a coordinator, which holds w. The parameters are the agents' w̃_i.

        w̃_i ← (−g_i + γ_i + ρw + w̃_i/η_k) / (ρ + 1/η_k),    η_k = η₀/√k       η₀ is ``lr``
        w   ← mean(w̃_i)
        γ_i ← γ_i − ρ(w̃_i − w)

    g_i is a subgradient of f_i at w̃_i. The paper also subtracts mean(γ_i)/ρ from w, which is always 0.
    After ``make_private`` the noise on g_i is the paper's: w̃_i has deviation z·2C / (N_i (ρ + 1/η_k)).

    Args:
        lr: The first step η₀.
        rho: The penalty ρ.
    """

    traits = Traits(links="coordinator", messages="1 each way")
    config_keys = {"rho": PENALTY}

    def __init__(
        self, params: Params, network: Network, lr: float = 1.0, rho: float = 0.1, **options: Unpack[Options]
    ) -> None:
        require_positive(rho=rho)
        options.setdefault("decay", 0.5)
        options.setdefault("decay_after", 1.0)
        super().__init__(params, network, lr, **options)
        self.rho = rho

    @classmethod
    def default_settings(cls, situation: Situation) -> dict[str, float]:
        rho = 0.1 if situation.curvature is None else rounded(0.1 * situation.curvature)
        return {"lr": situation.step(1.0), "rho": rho}

    @classmethod
    def settings_for(cls, step: float, situation: Situation) -> dict[str, float]:
        """The mean moves by 1/(ρ + 1/η). The average does the work of the paper's falling step."""
        rho = situation.settings.get("rho") or _COUPLING / step
        return {"lr": rounded(step / max(1 - rho * step, 0.1)), "rho": rounded(rho), "decay": 0.0}

    def first_step(self, typical: float, rounds: int) -> float:
        return typical * (rounds**0.5 / 2)  # the step falls as 1/√k

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        memory, rho, eta = self.memory, self.rho, self.step_size()
        dual, shared = memory.get("dual", torch.zeros_like(x)), memory.get("shared", x)
        x = (dual - self.subgradient(x, closure) + rho * shared + x / eta) / (rho + 1 / eta)
        memory["shared"] = self.network.average("x", x).contiguous()
        memory["dual"] = dual - rho * (x - memory["shared"])
        return x
