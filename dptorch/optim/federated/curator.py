"""The baseline with a trusted party."""

from torch import Tensor

from dptorch.comm.network import Network
from dptorch.optim.base.momentum import ACCELERATION_KEYS, direction
from dptorch.optim.base.optimizer import AgentOptimizer, add_scaled
from dptorch.optim.base.options import Closure, Options, Params, Setting
from dptorch.optim.base.traits import Traits


class Curator(AgentOptimizer):
    """Proximal gradient descent on the pooled data: x ← prox(x − λ_k mean(g_i)).

    After ``make_private`` the mean carries the noise that one holder of all the data would add. Only what
    the curator sends is protected: it sees each agent's gradient almost bare.

    Args:
        momentum: As in torch's SGD.
        adam: Scale each coordinate's step as Adam does.
    """

    traits = Traits(links="trusted coordinator", messages="1 each way", l1="proximal", exact=True)
    config_keys = ACCELERATION_KEYS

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
        schedule: Options = {"decay": decay, "decay_after": decay_after, "average_after": average_after}
        super().__init__(
            params, network, lr, **schedule | {"l1": l1, "l2": l2, "weight_decay": weight_decay, "seed": seed}
        )

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        mean, step = self.network.average("g", self.gradient(x, closure)), self.step_size()
        return self.prox(
            add_scaled(x, direction(mean, self.memory, self.setting("momentum"), bool(self.adam)), -step), step
        )
