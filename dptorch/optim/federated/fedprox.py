"""This module holds FedProx, a form of federated averaging for non-IID data."""

from typing import Unpack

from torch import Tensor

from dptorch._utils.key import Key
from dptorch.comm.network import Network
from dptorch.optim.base.defaults import Defaults, Situation, rounded
from dptorch.optim.base.options import Closure, Params
from dptorch.optim.federated.base import LOCAL_TRAINING, Federated, FederatedOptions

_MU = Key(float, "FedProx's pull μ towards the coordinator's model", 0.1, least=0)


class FedProx(Federated):
    """This federated averaging pulls its clients towards the coordinator's x, which limits their drift.

        y ← prox(y − λ_k (g + μ(y − x))),    x ← the mean of y

    Reference: Li, Sahu, Zaheer, Sanjabi, Talwalkar and Smith, "Federated Optimization in Heterogeneous Networks", 2020.

    Args:
        mu: The weight μ of the proximal term.
    """

    config_keys = {"mu": _MU, **LOCAL_TRAINING}

    def __init__(
        self, params: Params, network: Network, lr: float = 0.1, *, mu: float = 0.1, **options: Unpack[FederatedOptions]
    ) -> None:
        _MU.check("mu", mu)
        super().__init__(params, network, lr, **options)
        self.mu = mu

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        x = x.clone()
        shares = self.shares(closure)
        y = self.descend(x, closure, shares, drift=lambda y: self.mu * (y - x))
        return self.average(x, y, closure, shares)

    @classmethod
    def choose_defaults(cls, situation: Situation) -> Defaults:
        defaults = super().choose_defaults(situation)
        mu = situation.settings.get("mu") or 0
        defaults.from_step = lambda step: {"lr": rounded(1 / (1 / step + mu))}  # μ adds to the curvature
        return defaults
