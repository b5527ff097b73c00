"""This module holds EXTRA, and its proximal form PG-EXTRA."""

from torch import Tensor

from dptorch.optim.base.defaults import Defaults, Situation
from dptorch.optim.base.optimizer import add_scaled
from dptorch.optim.base.options import Closure
from dptorch.optim.base.state import State
from dptorch.optim.base.traits import Traits
from dptorch.optim.gossip.base import STABILITY_MARGIN, GossipMethod


class EXTRA(GossipMethod):
    """EXTRA corrects decentralized gradient descent, so that a constant step reaches the optimum.

        x⁺⁺ = (I + W)x⁺ − ½(I + W)x − λ(g⁺ − g),    x¹ = Wx⁰ − λg⁰

    Summed over the rounds, that is

        x⁺ = prox(Wx − λg + c),    c⁺ = c + ½(Wx − x),    c⁰ = 0

    which needs one exchange, and with the proximal step for ℓ1 is PG-EXTRA.

    Reference: Shi, Ling, Wu and Yin, "EXTRA: An Exact First-Order Algorithm for Decentralized Consensus Optimization",
    2015.
    """

    traits = Traits(l1="proximal", exact=True, message_form="state")
    state_spec = {"correction": State("The sum c of the past disagreements", tracks_gradients=True)}

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        gradient = self.gradient(x, closure)
        step = self.step_size()
        (mixed,) = self.mix(x=x)
        correction = self.memory.get("correction", 0)
        self.memory["correction"] = correction + (mixed - x) / 2
        return self.prox(add_scaled(mixed + correction, gradient, -step), step)

    @classmethod
    def choose_defaults(cls, situation: Situation) -> Defaults:
        defaults = super().choose_defaults(situation)
        defaults.stable_step = STABILITY_MARGIN * situation.mixing_room
        return defaults
