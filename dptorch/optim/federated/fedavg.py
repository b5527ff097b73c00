"""Federated averaging, by McMahan and others."""

from dataclasses import replace
from typing import Unpack

from torch import Tensor

from dptorch.comm.faults import AgentPattern
from dptorch.comm.network import Network
from dptorch.optim.base.fault_tolerance import ROBUST_KEYS, robust_rule
from dptorch.optim.base.momentum import ACCELERATION_KEYS, direction
from dptorch.optim.base.optimizer import add_scaled
from dptorch.optim.base.options import Closure, Options, Params
from dptorch.optim.federated.base import LOCAL_STEPS, Federated
from dptorch.privacy.correlated_noise.cancelling import CancellingNoise


class FedAvg(Federated):
    """Each client takes steps x ← prox(x − λ_k g) on its own mean loss. A coordinator averages the results, weighted by
    the clients' records, and so their buffers too.

    With several local steps or with ℓ1, a constant step ends near the optimum, not at it.

    With one local step it takes cancelling noise, which hides each agent's message from the coordinator. The proximal
    step then follows the average, since the noise must reach the sum as it is.

    Args:
        local_steps: The gradient steps of a client in a round.
        momentum: It acts on the average's move, so with one local step this is torch's SGD on the pooled data.
        adam: The same for torch's Adam.
        robust: ``nnm``, ``trim``, ``median`` or ``clip``, in place of the average.
        tolerates: The most bad clients that this rule must withstand.
    """

    traits = replace(Federated.traits, sums_exactly=True, survives=(*Federated.traits.survives, "byzantine"))
    config_keys = {"local_steps": replace(LOCAL_STEPS, default=1), **ACCELERATION_KEYS, **ROBUST_KEYS}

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
        self.rule, warnings = robust_rule(network, robust, tolerates, on_a_graph=False)
        self.warnings += warnings

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        step, x = self.step_size(), x.clone()
        if self.is_accelerated:
            move = (x - self._averaged(x, closure, proximal=False)) / step
            pull = direction(move, self.memory, self.setting("momentum"), bool(self.adam))
            return self.prox(add_scaled(x, pull, -step), step * self.releases_per_round)
        if isinstance(getattr(self.mechanism, "noise", None), CancellingNoise):
            return self.prox(self._averaged(x, closure, proximal=False), step)
        return self._averaged(x, closure, proximal=True)

    def _averaged(self, x: Tensor, closure: Closure, proximal: bool) -> Tensor:
        # One linear step of all needs no weights, and then even an agent with no records passes its noise on.
        is_linear = self.releases_per_round == 1 and not (proximal and self.has_l1)
        shares = None if is_linear and self.network.is_perfect and not self.rule else self.shares(closure)
        return self.average(x, self.descend(x, closure, shares, proximal=proximal), closure, shares)
