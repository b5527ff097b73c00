"""Decentralized gradient descent."""

from typing import Any

from torch import Tensor

from dptorch.comm.network import Network
from dptorch.optim.base import Params, add_scaled
from dptorch.optim.gossip import GossipMethod


class DGD(GossipMethod):
    """Mix, and step along the local gradient.

        x ← prox(Wx − λ_k g),    or with ``adapt_first``    x ← prox(W(x − λ_k g))

    A constant step (``decay=0``) ends in a neighbourhood of the optimum, whose size grows with the step.
    """

    proximal = True
    default_decay = 0.6

    def __init__(
        self, params: Params, network: Network, lr: float = 0.1, *, adapt_first: bool = False, **options: Any
    ) -> None:
        super().__init__(params, network, lr, **options)
        self.adapt_first = adapt_first

    def update(self, x: Tensor, closure: Any) -> Tensor:
        gradient, step = self.gradient(x, closure), self.step_size()
        if self.adapt_first:
            return self.prox(self.mix(x=add_scaled(x, gradient, -step))[0], step)
        return self.prox(add_scaled(self.mix(x=x)[0], gradient, -step), step)
