"""DIGing, by Nedić, Olshevsky and Shi."""

from typing import Any

from torch import Tensor

from dptorch.optim.base import add_scaled
from dptorch.optim.gossip import GossipMethod


class DIGing(GossipMethod):
    """Gradient tracking: y follows the agents' mean gradient. x and y travel in one exchange.

    x⁺ = Wx − λy,    y⁺ = Wy + g⁺ − g,    y⁰ = g⁰
    """

    def update(self, x: Tensor, closure: Any) -> Tensor:
        gradient = self.subgradient(x, closure)
        tracker = gradient + self.memory.get("correction", 0)
        mixed, mixed_tracker = self.mix(x=x, y=tracker)
        self.memory["correction"] = mixed_tracker - gradient
        return add_scaled(mixed, tracker, -self.step_size())
