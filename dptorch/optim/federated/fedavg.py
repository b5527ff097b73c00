"""This module holds federated averaging."""

from dataclasses import replace
from typing import Unpack

import numpy as np
import torch
from torch import Tensor

from dptorch.comm.faults import AgentPattern
from dptorch.comm.network import Network
from dptorch.optim.base.defaults import Defaults, Situation
from dptorch.optim.base.momentum import Momentum
from dptorch.optim.base.optimizer import add_scaled
from dptorch.optim.base.options import Closure, Options, Params
from dptorch.optim.base.robust_aggregation import RobustAverage
from dptorch.optim.federated.base import LOCAL_STEPS, LOCAL_TRAINING, Federated
from dptorch.privacy.correlated_noise.cancelling import CancellingNoise
from dptorch.problems.objective import Objective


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
        momentum: The coordinator's momentum. It acts on the mean of the clients' summed gradients, so with one local
            step this is torch's SGD on the pooled data. A client's own is ``local_momentum``.
        adam: The same for torch's Adam.
        robust: ``nnm``, ``trim``, ``median`` or ``clip``, in place of the average.
        tolerates: The most Byzantine clients that this robust aggregation must withstand.
    """

    traits = replace(Federated.traits, sums_exactly=True, survives=(*Federated.traits.survives, "byzantine"))
    config_keys = {
        "local_steps": replace(LOCAL_STEPS, default=1),
        **LOCAL_TRAINING,
        **Momentum.config_keys,
        **RobustAverage.config_keys,
    }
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
        local_epochs: int | None = None,
        local_momentum: float = 0.0,
        **options: Unpack[Options],
    ) -> None:
        self.accelerate(momentum, adam)
        super().__init__(
            params,
            network,
            lr,
            local_steps=local_steps,
            clients=clients,
            local_epochs=local_epochs,
            local_momentum=local_momentum,
            **options,
        )
        self.rule = RobustAverage(network, robust, tolerates).aggregator_for(self)

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        step = self.step_size()
        x = x.clone()
        if self.is_accelerated:
            direction = Momentum(self).direction(self._pseudo_gradient(x, closure))
            return self.prox(add_scaled(x, direction, -step), step * self._steps_in_a_round(closure))
        if isinstance(getattr(self.mechanism, "noise", None), CancellingNoise):
            return self.prox(self._federated_round(x, closure, proximal=False), step)
        return self._federated_round(x, closure, proximal=True)

    def _federated_round(self, x: Tensor, closure: Closure, proximal: bool) -> Tensor:
        """Return the average of the clients' local steps from ``x``."""
        shares = self._shares_if_needed(closure, proximal)
        return self.average(x, self.descend(x, closure, shares, proximal=proximal), closure, shares)

    def _pseudo_gradient(self, x: Tensor, closure: Closure) -> Tensor:
        """Return the average of the clients' moves over the step size. Each sends the sum of its gradients."""
        if not self._sums_directions:
            return (x - self._federated_round(x, closure, proximal=False)) / self.step_size()
        shares = self._shares_if_needed(closure, proximal=False)
        direction = self._local_steps(x, closure, shares, None, proximal=False, sums_directions=True).direction
        return -self.average(torch.zeros_like(x), -direction, closure, shares)

    def _shares_if_needed(self, closure: Closure, proximal: bool) -> np.ndarray | None:
        """One linear step of all needs no weights, and then even an agent with no records passes its noise on."""
        is_linear = self.releases_per_round == 1 and not self._takes_epochs and not (proximal and self.has_l1)
        is_plain_mean = is_linear and self.network.is_perfect and not self.rule
        return None if is_plain_mean else self.shares(closure)

    def _steps_in_a_round(self, closure: Closure) -> int:
        if self.local_epochs is not None and self._takes_epochs and isinstance(closure, Objective):
            return closure.batches_in(self.local_epochs, "record")
        return self.releases_per_round

    @classmethod
    def choose_defaults(cls, situation: Situation) -> Defaults:
        defaults = super().choose_defaults(situation)
        defaults.uses_momentum = True
        return defaults
