"""This module holds Aug-DGM, the adapt-then-combine form of gradient tracking."""

from functools import cached_property

from torch import Tensor

from dptorch.optim.base.defaults import Defaults, Situation
from dptorch.optim.base.optimizer import add_scaled, per_step
from dptorch.optim.base.options import Closure
from dptorch.optim.base.spectrum import mixing_room
from dptorch.optim.base.state import State, same_as_iterate
from dptorch.optim.base.traits import CHANGES, Traits
from dptorch.optim.gossip.base import STABILITY_MARGIN, TRACKING_SHARE, GossipMethod

_AMPLE_ROOM = 0.6  # 1 + λ_min(W), a little above the 2 − √2 below which the graph limits the step


class AugDGM(GossipMethod):
    """This gradient tracking adapts and then combines, in two exchanges.

        x⁺ = W(x − λy),    y⁺ = W(y + g⁺ − g),    y⁰ = g⁰

    With ℓ1 the rule runs on z, where x = prox(z), and g becomes g(x) + (z − x)/λ. Its mean is zero exactly
    at the optimum. That form is stable for λ_min(W) > 1 − √2; below −0.4 it mixes with (I + W)/2.

    Reference: Xu, Zhu, Soh and Xie, "Augmented Distributed Gradient Methods for Multi-Agent Optimization under
    Uncoordinated Constant Stepsizes", 2015.
    """

    traits = Traits(messages="2, in turn", l1="proximal", exact=True, message_form="stepped state", survives=CHANGES)
    state_spec = {
        "correction": State("y − g, to which the next gradient is added", tracks_gradients=True),
        "z": State("The iterate before its proximal step, if there is an ℓ1 term", initial=same_as_iterate),
    }

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        memory = self.memory
        step = self.step_size()
        gradient = self.gradient(x, closure)
        z = memory.get("z", x)
        if "z" in memory:
            gradient = gradient + per_step(z - x, step)
        tracker = gradient
        if "correction" in memory:
            tracker = self._combine("y", gradient + memory["correction"])
        memory["correction"] = tracker - gradient
        z = self._combine("x", add_scaled(z, tracker, -step))
        x = self.prox(z, step)
        if x is not z:  # without an ℓ1 term, prox returns its argument
            memory["z"] = z
        return x

    def _combine(self, name: str, value: Tensor) -> Tensor:
        (mixed,) = self.mix(**{name: value})
        return (mixed + value) / 2 if self._lazy else mixed

    @cached_property
    def _lazy(self) -> bool:
        """Return whether it must mix with (I + W)/2 to be stable."""
        return self.has_l1 and mixing_room(self.network.topology, vars(self)) < _AMPLE_ROOM

    @classmethod
    def choose_defaults(cls, situation: Situation) -> Defaults:
        defaults = super().choose_defaults(situation)
        room = situation.mixing_room
        if room > _AMPLE_ROOM:
            defaults.stable_step = STABILITY_MARGIN
        else:  # it is stable below (1 + λ_min)² / 2λ_min²
            defaults.stable_step = TRACKING_SHARE * (room / (1 - room)) ** 2
        return defaults
