"""DIGing, by Nedić, Olshevsky and Shi."""

from torch import Tensor

from dptorch.comm.topology import Topology
from dptorch.optim.base.defaults import Settings, mixing_room
from dptorch.optim.base.optimizer import add_scaled
from dptorch.optim.base.options import Closure
from dptorch.optim.base.traits import CHANGES, Traits
from dptorch.optim.gossip.base import GossipMethod


class DIGing(GossipMethod):
    """Gradient tracking: y follows the agents' mean gradient. x and y travel in one exchange.

        x⁺ = Wx − λy,    y⁺ = Wy + g⁺ − g,    y⁰ = g⁰

    A lost message takes a part of y with it, and the agents then settle on a wrong point.
    """

    traits = Traits(messages="2", exact=True, message_form="state", survives=(*CHANGES, "compression"))

    @classmethod
    def stable_step(cls, topology: Topology, settings: Settings) -> float:
        return 0.4 * mixing_room(topology, settings) ** 2

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        gradient = self.subgradient(x, closure)
        tracker = gradient + self.memory.get("correction", 0)
        mixed, mixed_tracker = self.mix(x=x, y=tracker)
        self.memory["correction"] = mixed_tracker - gradient
        return add_scaled(mixed, tracker, -self.step_size())
