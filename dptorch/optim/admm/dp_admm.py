"""This module holds DP-ADMM, a linearised ADMM with a coordinator."""

from functools import partial
from typing import Unpack

import torch
from torch import Tensor

from dptorch.comm.network import Network
from dptorch.errors import require_positive
from dptorch.optim.admm.base import LEAST_STEP_SHARE, MODULE_PENALTY, PENALTY
from dptorch.optim.base.defaults import Defaults, Situation, rounded
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.options import Closure, Options, Params
from dptorch.optim.base.state import State, same_as_iterate
from dptorch.optim.base.traits import Traits

_PENALTY_SHARE = 0.1  # without noise, the default ρ is this share of the curvature
_COUPLING = 0.5  # under noise, it is this over the step


class DPADMM(AgentOptimizer):
    """Each agent takes one linearised ADMM step on its w̃_i, and a coordinator holds their mean w.

        w̃_i ← (−g_i + γ_i + ρw + w̃_i/η_k) / (ρ + 1/η_k),    η_k = η₀/√k       η₀ is ``lr``
        w   ← mean(w̃_i)
        γ_i ← γ_i − ρ(w̃_i − w)

    The parameters are the w̃_i, and g_i is a subgradient of f_i there. The paper also subtracts
    mean(γ_i)/ρ from w, which is always 0.
    After ``make_private`` the noise on g_i is the paper's: w̃_i has the standard deviation z·2C / (N_i (ρ + 1/η_k)).

    Reference: Huang, Hu, Guo, Chan-Tin and Gong, "DP-ADMM: ADMM-Based Distributed Learning with Differential Privacy",
    2020.

    Args:
        lr: The first step η₀.
        rho: The penalty ρ.
    """

    traits = Traits(links="coordinator", messages="1 each way")
    config_keys = {"rho": PENALTY}
    state_spec = {
        "dual": State("The dual variable γ"),
        "shared": State("The coordinator's model w", initial=same_as_iterate),
    }

    def __init__(
        self, params: Params, network: Network, lr: float = 1.0, rho: float = 0.1, **options: Unpack[Options]
    ) -> None:
        require_positive(rho=rho)
        options.setdefault("decay", 0.5)
        options.setdefault("decay_after", 1.0)
        super().__init__(params, network, lr, **options)
        self.rho = rho

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        memory = self.memory
        rho = self.rho
        eta = self.step_size()
        dual = memory.get("dual", torch.zeros_like(x))
        shared = memory.get("shared", x)
        pull = dual - self.subgradient(x, closure) + rho * shared
        has_a_zero_step = not (eta.all() if isinstance(eta, Tensor) else eta)  # as at the start of a warm-up
        x = (eta * pull + x) / (eta * rho + 1) if has_a_zero_step else (pull + x / eta) / (rho + 1 / eta)
        memory["shared"] = self.network.average("x", x).contiguous()
        memory["dual"] = dual - rho * (x - memory["shared"])
        return x

    @classmethod
    def choose_defaults(cls, situation: Situation) -> Defaults:
        if situation.signal is not None:
            return Defaults(from_step=partial(_settings_for_a_step, situation.settings.get("rho")))
        rho = MODULE_PENALTY if situation.curvature is None else rounded(_PENALTY_SHARE * situation.curvature)
        return Defaults(
            settings={"lr": situation.step(1.0), "rho": rho, "decay": None},  # the paper's schedule stays
            first_step_factor=situation.rounds**0.5 / 2,  # the step falls as 1/√k
        )


def _settings_for_a_step(given_rho: float | None, step: float) -> dict[str, float]:
    """Return the settings at which the mean's step 1/(ρ + 1/η) is ``step``.

    The step is constant, since the average of the iterates does the work of the paper's falling one.
    """
    rho = given_rho or _COUPLING / step
    return {"lr": rounded(step / max(1 - rho * step, LEAST_STEP_SHARE)), "rho": rounded(rho), "decay": 0.0}
