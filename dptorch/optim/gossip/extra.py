"""EXTRA and PG-EXTRA, by Shi, Ling, Wu and Yin."""

from torch import Tensor

from dptorch.comm.topology import Topology
from dptorch.optim.base.defaults import Settings, mixing_room
from dptorch.optim.base.optimizer import add_scaled
from dptorch.optim.base.options import Closure
from dptorch.optim.base.traits import Traits
from dptorch.optim.gossip.base import GossipMethod


class EXTRA(GossipMethod):
    """x⁺⁺ = (I + W)x⁺ − ½(I + W)x − λ(g⁺ − g), with x¹ = Wx⁰ − λg⁰. Summed over the rounds, that is

        x⁺ = prox(Wx − λg + c),    c⁺ = c + ½(Wx − x),    c⁰ = 0

    which needs one exchange, and with the proximal step for ℓ1 is PG-EXTRA.
    """

    traits = Traits(l1="proximal", exact=True, message_form="state")

    @classmethod
    def stable_step(cls, topology: Topology, settings: Settings) -> float:
        return 0.9 * mixing_room(topology, settings)

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        gradient, step = self.gradient(x, closure), self.step_size()
        (mixed,) = self.mix(x=x)
        correction = self.memory.get("correction", 0)
        self.memory["correction"] = correction + (mixed - x) / 2
        return self.prox(add_scaled(mixed + correction, gradient, -step), step)
