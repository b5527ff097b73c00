"""This module holds DIGing, the plain form of gradient tracking."""

from torch import Tensor

from dptorch.optim.base.defaults import Defaults, Situation
from dptorch.optim.base.optimizer import add_scaled
from dptorch.optim.base.options import Closure
from dptorch.optim.base.state import State
from dptorch.optim.base.traits import CHANGES, Traits
from dptorch.optim.gossip.base import TRACKING_SHARE, GossipMethod


class DIGing(GossipMethod):
    """Each agent steps along a tracker y, which follows the agents' mean gradient. x and y travel in one exchange.

        x⁺ = Wx − λy,    y⁺ = Wy + g⁺ − g,    y⁰ = g⁰

    A lost message takes a part of y with it, and the agents then settle on a wrong point.

    Reference: Nedić, Olshevsky and Shi, "Achieving Geometric Convergence for Distributed Optimization over Time-Varying
    Graphs", 2017.
    """

    traits = Traits(messages="2", exact=True, message_form="state", survives=(*CHANGES, "compression"))
    state_spec = {"correction": State("Wy − g, to which the next gradient is added", tracks_gradients=True)}

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        gradient = self.subgradient(x, closure)
        tracker = gradient + self.memory.get("correction", 0)
        mixed, mixed_tracker = self.mix(x=x, y=tracker)
        self.memory["correction"] = mixed_tracker - gradient
        return add_scaled(mixed, tracker, -self.step_size())

    @classmethod
    def choose_defaults(cls, situation: Situation) -> Defaults:
        defaults = super().choose_defaults(situation)
        defaults.stable_step = TRACKING_SHARE * situation.mixing_room**2
        return defaults
