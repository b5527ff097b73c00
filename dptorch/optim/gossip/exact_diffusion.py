"""Exact diffusion, by Yuan, Ying, Zhao and Sayed. Without ℓ1 it is NIDS."""

from torch import Tensor

from dptorch.comm.topology import Topology
from dptorch.optim.base.defaults import Settings
from dptorch.optim.base.optimizer import add_scaled
from dptorch.optim.base.options import Closure
from dptorch.optim.base.traits import Traits
from dptorch.optim.gossip.base import GossipMethod


class ExactDiffusion(GossipMethod):
    """Adapt, correct and combine, in one exchange.

        y = x − λ(g + c),    z = (y + Wy)/2,    c⁺ = c + (y − z)/λ,    x⁺ = prox(z)

    Any λ < 2/L is stable on any graph. It diverges on some changing graphs, so it takes no faults.
    """

    traits = Traits(l1="proximal", exact=True)

    @classmethod
    def stable_step(cls, topology: Topology, settings: Settings) -> float:
        return 1.0

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        step, correction = self.step_size(), self.memory.get("correction", 0)
        y = add_scaled(x, self.gradient(x, closure) + correction, -step)
        z = (y + self.mix(x=y)[0]) / 2
        self.memory["correction"] = correction + (y - z) / step
        return self.prox(z, step)
