"""This module holds the baseline with a trusted party: central DP, or DP-SGD on the pooled data."""

from torch import Tensor

from dptorch.comm.network import Network
from dptorch.optim.base.defaults import Defaults, Situation
from dptorch.optim.base.momentum import Momentum
from dptorch.optim.base.optimizer import AgentOptimizer, add_scaled
from dptorch.optim.base.options import Closure, Params, Setting
from dptorch.optim.base.traits import Traits


class Curator(AgentOptimizer):
    """A trusted curator runs proximal gradient descent on the pooled data.

        x ← prox(x − λ_k mean(g_i))

    After ``make_private`` the mean carries the noise that one holder of all the data would add. Only what
    the curator sends is protected: it sees each agent's gradient almost bare.

    Reference: Abadi and others, "Deep Learning with Differential Privacy", 2016.

    Args:
        momentum: The momentum, as in torch's SGD.
        adam: Scale each coordinate's step as Adam does.
    """

    traits = Traits(links="trusted coordinator", messages="1 each way", l1="proximal", exact=True)
    config_keys = Momentum.config_keys
    state_spec = Momentum.state_spec

    def __init__(
        self,
        params: Params,
        network: Network,
        lr: float = 0.1,
        *,
        l1: Setting = 0.0,
        l2: Setting = 0.0,
        decay: float = 0.0,
        decay_after: float = 100.0,
        average_after: int | None = None,
        seed: int | None = None,
        weight_decay: float = 0.0,
        momentum: float = 0.0,
        adam: bool = False,
    ) -> None:
        self.accelerate(momentum, adam)
        super().__init__(
            params,
            network,
            lr,
            l1=l1,
            l2=l2,
            weight_decay=weight_decay,
            decay=decay,
            decay_after=decay_after,
            average_after=average_after,
            seed=seed,
        )

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        mean_gradient = self.network.average("g", self.gradient(x, closure))
        direction = Momentum(self).direction(mean_gradient)
        step = self.step_size()
        return self.prox(add_scaled(x, direction, -step), step)

    @classmethod
    def choose_defaults(cls, situation: Situation) -> Defaults:
        return Defaults(uses_momentum=True)
