"""Aug-DGM, by Xu, Zhu, Soh and Xie."""

from functools import cached_property

from torch import Tensor

from dptorch.comm.topology import Topology
from dptorch.optim.base.defaults import Settings, mixing_room
from dptorch.optim.base.optimizer import add_scaled
from dptorch.optim.base.options import (
    Closure,
    Setting,
)
from dptorch.optim.base.traits import CHANGES, Traits
from dptorch.optim.gossip.base import GossipMethod


class AugDGM(GossipMethod):
    """Gradient tracking that adapts and then combines, in two exchanges.

        x⁺ = W(x − λy),    y⁺ = W(y + g⁺ − g),    y⁰ = g⁰

    With ℓ1 the rule runs on z, where x = prox(z), and g becomes g(x) + (z − x)/λ. Its mean is zero exactly
    at the optimum. That form is stable for λ_min(W) > 1 − √2; below −0.4 it mixes with (I + W)/2.
    """

    traits = Traits(messages="2, in turn", l1="proximal", exact=True, message_form="stepped state", survives=CHANGES)

    @classmethod
    def stable_step(cls, topology: Topology, settings: Settings) -> float:
        room = mixing_room(topology, settings)  # stable below (1 + λ_min)² / 2λ_min²
        return 0.9 if room > 0.6 else 0.4 * (room / (1 - room)) ** 2

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        memory, step = self.memory, self.step_size()
        gradient, z = self.gradient(x, closure), memory.get("z", x)
        if "z" in memory:
            gradient = gradient + (z - x) / step
        tracker = self._combine("y", gradient + memory["correction"]) if "correction" in memory else gradient
        memory["correction"] = tracker - gradient
        z = self._combine("x", add_scaled(z, tracker, -step))
        x = self.prox(z, step)
        if x is not z:
            memory["z"] = z
        return x

    def first_memory(self, name: str, x: Tensor) -> Setting:
        return x if name == "z" else 0.0

    @cached_property
    def _lazy(self) -> bool:
        return self.has_l1 and mixing_room(self.network.topology, vars(self)) < 0.6

    def _combine(self, name: str, value: Tensor) -> Tensor:
        (mixed,) = self.mix(**{name: value})
        return (mixed + value) / 2 if self._lazy else mixed
