"""EXTRA and PG-EXTRA, by Shi, Ling, Wu and Yin."""

from typing import Any

from torch import Tensor

from dptorch.optim.base import add_scaled
from dptorch.optim.gossip import GossipMethod


class EXTRA(GossipMethod):
    """x⁺⁺ = (I + W)x⁺ − ½(I + W)x − λ(g⁺ − g), with x¹ = Wx⁰ − λg⁰. Summed over the rounds, that is

        x⁺ = prox(Wx − λg + c),    c⁺ = c + ½(Wx − x),    c⁰ = 0

    which needs one exchange, and with the proximal step for ℓ1 is PG-EXTRA.
    """

    proximal = True

    def update(self, x: Tensor, closure: Any) -> Tensor:
        gradient, step = self.gradient(x, closure), self.step_size()
        (mixed,) = self.mix(x=x)
        correction = self.memory.get("correction", 0)
        self.memory["correction"] = correction + (mixed - x) / 2
        return self.prox(add_scaled(mixed + correction, gradient, -step), step)
