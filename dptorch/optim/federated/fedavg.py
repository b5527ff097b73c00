"""This module holds federated averaging."""

from dataclasses import replace
from typing import Unpack

from torch import Tensor

from dptorch.comm.faults import AgentPattern
from dptorch.comm.network import Network
from dptorch.optim.base.defaults import Defaults, Situation
from dptorch.optim.base.momentum import Momentum
from dptorch.optim.base.optimizer import add_scaled
from dptorch.optim.base.options import Closure, Options, Params
from dptorch.optim.base.robust_aggregation import RobustAverage
from dptorch.optim.federated.base import LOCAL_STEPS, Federated
from dptorch.privacy.correlated_noise.cancelling import CancellingNoise


class FedAvg(Federated):
    """Each client takes gradient steps on its own mean loss, and a coordinator averages the results.

        y ← prox(y − λ_k g), from y = x;    x ← the mean of y

    The mean is weighted by the clients' records, and covers their buffers too.

    With several local steps or with ℓ1, a constant step ends near the optimum, not at it.

    With one local step it takes correlated noise, which hides each agent's message from the coordinator. The proximal
    step then follows the average, since the noise must reach the sum as it is.

    Reference: McMahan, Moore, Ramage, Hampson and Agüera y Arcas, "Communication-Efficient Learning of Deep Networks
    from Decentralized Data", 2017.

    Args:
        local_steps: The gradient steps of a client in a round.
        momentum: It acts on the average's move, so with one local step this is torch's SGD on the pooled data.
        adam: The same for torch's Adam.
        robust: ``nnm``, ``trim``, ``median`` or ``clip``, in place of the average.
        tolerates: The most Byzantine clients that this robust aggregation must withstand.
    """

    traits = replace(Federated.traits, sums_exactly=True, survives=(*Federated.traits.survives, "byzantine"))
    config_keys = {"local_steps": replace(LOCAL_STEPS, default=1), **Momentum.config_keys, **RobustAverage.config_keys}
    state_spec = Momentum.state_spec

    def __init__(
        self,
        params: Params,
        network: Network,
        lr: float = 0.1,
        *,
        local_steps: int = 1,
        clients: int | AgentPattern | None = None,
        momentum: float = 0.0,
        adam: bool = False,
        robust: str | None = None,
        tolerates: int | None = None,
        **options: Unpack[Options],
    ) -> None:
        self.accelerate(momentum, adam)
        super().__init__(params, network, lr, local_steps=local_steps, clients=clients, **options)
        self.rule = RobustAverage(network, robust, tolerates).aggregator_for(self)

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        step = self.step_size()
        x = x.clone()
        if self.is_accelerated:
            pseudo_gradient = (x - self._federated_round(x, closure, proximal=False)) / step
            direction = Momentum(self).direction(pseudo_gradient)
            return self.prox(add_scaled(x, direction, -step), step * self.releases_per_round)
        if isinstance(getattr(self.mechanism, "noise", None), CancellingNoise):
            return self.prox(self._federated_round(x, closure, proximal=False), step)
        return self._federated_round(x, closure, proximal=True)

    def _federated_round(self, x: Tensor, closure: Closure, proximal: bool) -> Tensor:
        """Return the average of the clients' local steps from ``x``."""
        # One linear step of all needs no weights, and then even an agent with no records passes its noise on.
        is_linear = self.releases_per_round == 1 and not (proximal and self.has_l1)
        is_plain_mean = is_linear and self.network.is_perfect and not self.rule
        shares = None if is_plain_mean else self.shares(closure)
        return self.average(x, self.descend(x, closure, shares, proximal=proximal), closure, shares)

    @classmethod
    def choose_defaults(cls, situation: Situation) -> Defaults:
        defaults = super().choose_defaults(situation)
        defaults.uses_momentum = True
        return defaults
