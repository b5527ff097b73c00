"""This module holds FedAdam, which puts an adaptive optimizer at the coordinator."""

from typing import Unpack

from torch import Tensor

from dptorch._utils.key import Key
from dptorch.comm.network import Network
from dptorch.errors import require_positive
from dptorch.optim.base.defaults import Defaults, Situation
from dptorch.optim.base.options import Closure, Params
from dptorch.optim.base.state import State
from dptorch.optim.federated.base import LOCAL_TRAINING, Federated, FederatedOptions

_LINEAR_STEP = 0.03  # the default η, for a target of unit size
_MODULE_STEP = 0.01
# Each running mean keeps one share of itself, and takes the other from the new term.
_FIRST_KEPT = 0.9
_FIRST_NEW = 0.1
_SECOND_KEPT = 0.99
_SECOND_NEW = 0.01
_ADAPTIVITY = 0.001  # the paper's τ, which bounds the step where the moves are tiny


class FedAdam(Federated):
    """The coordinator takes Adam's step along the clients' mean move Δ, with no correction of its bias.

        m ← 0.9m + 0.1Δ,    v ← 0.99v + 0.01Δ²,    x ← x + ηm/(√v + 0.001)

    Reference: Reddi and others, "Adaptive Federated Optimization", 2021.

    Args:
        server_lr: The step η. A round moves a parameter by about that at most, so scale it with the target.
    """

    config_keys = {
        "server_lr": Key(float, "FedAdam's step η at the coordinator; chosen for you if null", above=0),
        **LOCAL_TRAINING,
    }
    state_spec = {"first_moment": State("The running mean m"), "second_moment": State("The running mean v")}

    def __init__(
        self,
        params: Params,
        network: Network,
        lr: float = 0.1,
        *,
        server_lr: float = _LINEAR_STEP,
        **options: Unpack[FederatedOptions],
    ) -> None:
        require_positive(server_lr=server_lr)
        super().__init__(params, network, lr, **options)
        self.server_lr = server_lr

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        memory = self.memory
        x = x.clone()
        shares = self.shares(closure)
        move = self.average(x, self.descend(x, closure, shares), closure, shares) - x
        first = _FIRST_KEPT * memory.get("first_moment", 0) + _FIRST_NEW * move
        second = _SECOND_KEPT * memory.get("second_moment", 0) + _SECOND_NEW * move.square()
        memory.update(first_moment=first, second_moment=second)
        return x + self.server_lr * first / (second.sqrt() + _ADAPTIVITY)

    @classmethod
    def choose_defaults(cls, situation: Situation) -> Defaults:
        defaults = super().choose_defaults(situation)
        server_lr = _MODULE_STEP if situation.curvature is None else _LINEAR_STEP * situation.target_size
        defaults.settings["server_lr"] = float(f"{server_lr:.2g}")
        return defaults
