"""This module holds exact diffusion, which without an ℓ1 term is also known as NIDS."""

from torch import Tensor

from dptorch.optim.base.defaults import Defaults, Situation
from dptorch.optim.base.optimizer import add_scaled, per_step
from dptorch.optim.base.options import Closure
from dptorch.optim.base.state import State
from dptorch.optim.base.traits import Traits
from dptorch.optim.gossip.base import GossipMethod


class ExactDiffusion(GossipMethod):
    """Each agent adapts, corrects and combines, in one exchange.

        y = x − λ(g + c),    z = (y + Wy)/2,    c⁺ = c + (y − z)/λ,    x⁺ = prox(z)

    Any λ < 2/L is stable on any graph. It diverges on some time-varying graphs, so it takes no faults.

    Reference: Yuan, Ying, Zhao and Sayed, "Exact Diffusion for Distributed Optimization and Learning", 2019.
    """

    traits = Traits(l1="proximal", exact=True)
    state_spec = {"correction": State("The correction c to the local gradient", tracks_gradients=True)}

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        step = self.step_size()
        correction = self.memory.get("correction", 0)
        y = add_scaled(x, self.gradient(x, closure) + correction, -step)
        z = (y + self.mix(x=y)[0]) / 2
        self.memory["correction"] = correction + per_step(y - z, step)
        return self.prox(z, step)

    @classmethod
    def choose_defaults(cls, situation: Situation) -> Defaults:
        defaults = super().choose_defaults(situation)
        defaults.stable_step = 1.0
        return defaults
