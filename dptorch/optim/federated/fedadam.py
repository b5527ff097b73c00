"""FedAdam, by Reddi and others."""

from typing import Unpack

from torch import Tensor

from dptorch._utils.key import Key
from dptorch.comm.network import Network
from dptorch.errors import require_positive
from dptorch.optim.base.defaults import Situation
from dptorch.optim.base.options import Closure, Params
from dptorch.optim.federated.base import Federated, FederatedOptions

_LINEAR_STEP, _NEURAL_STEP = 0.03, 0.01


class FedAdam(Federated):
    """The coordinator takes Adam's step along the clients' mean move Δ, with no correction of its bias.

        m ← 0.9m + 0.1Δ,    v ← 0.99v + 0.01Δ²,    x ← x + ηm/(√v + 0.001)

    Args:
        server_lr: The step η. A round moves a parameter by about that at most, so scale it with the target.
    """

    config_keys = {"server_lr": Key(float, "FedAdam's step η at the coordinator; chosen for you if null", above=0)}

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

    @classmethod
    def default_settings(cls, situation: Situation) -> dict[str, float]:
        step = _NEURAL_STEP if situation.curvature is None else _LINEAR_STEP * situation.target_size
        return super().default_settings(situation) | {"server_lr": float(f"{step:.2g}")}

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        x, shares, memory = x.clone(), self.shares(closure), self.memory
        move = self.average(x, self.descend(x, closure, shares), closure, shares) - x
        first = memory["first_moment"] = 0.9 * memory.get("first_moment", 0) + 0.1 * move
        second = memory["second_moment"] = 0.99 * memory.get("second_moment", 0) + 0.01 * move.square()
        return x + self.server_lr * first / (second.sqrt() + 0.001)
