"""FedProx, by Li, Sahu, Zaheer, Sanjabi, Talwalkar and Smith."""

from typing import Unpack

from torch import Tensor

from dptorch._utils.key import Key
from dptorch.comm.network import Network
from dptorch.optim.base.defaults import Situation, rounded
from dptorch.optim.base.options import Closure, Params
from dptorch.optim.federated.base import Federated, FederatedOptions

_PULL = Key(float, "FedProx's pull μ towards the coordinator's model", 0.1, least=0)


class FedProx(Federated):
    """Federated averaging whose clients are pulled towards the coordinator's x, which limits their drift.

        y ← prox(y − λ_k (g + μ(y − x))),    x ← the mean of y

    Args:
        mu: The pull μ.
    """

    config_keys = {"mu": _PULL}

    def __init__(
        self, params: Params, network: Network, lr: float = 0.1, *, mu: float = 0.1, **options: Unpack[FederatedOptions]
    ) -> None:
        _PULL.check("mu", mu)
        super().__init__(params, network, lr, **options)
        self.mu = mu

    @classmethod
    def default_settings(cls, situation: Situation) -> dict[str, float]:
        defaults = super().default_settings(situation)
        return defaults | cls.settings_for(defaults["lr"], situation)

    @classmethod
    def settings_for(cls, step: float, situation: Situation) -> dict[str, float]:
        return {"lr": rounded(1 / (1 / step + (situation.settings.get("mu") or 0)))}  # μ adds to the curvature

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        x, shares = x.clone(), self.shares(closure)
        return self.average(x, self.descend(x, closure, shares, lambda y: self.mu * (y - x)), closure, shares)
