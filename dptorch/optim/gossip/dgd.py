"""This module holds decentralized gradient descent, which with a budget is decentralized DP-SGD."""

from typing import Unpack

from torch import Tensor

from dptorch._utils.key import Key
from dptorch.comm.network import Network
from dptorch.errors import InputError
from dptorch.optim.base.defaults import FALLING_STEP, Defaults, Situation
from dptorch.optim.base.fault_tolerance import wakes_unequally
from dptorch.optim.base.momentum import QuasiGlobalMomentum
from dptorch.optim.base.optimizer import add_scaled
from dptorch.optim.base.options import Closure, GossipOptions, Params
from dptorch.optim.base.robust_aggregation import RobustGossip
from dptorch.optim.base.traits import CHANGES, Traits
from dptorch.optim.gossip.base import STABILITY_MARGIN, GossipMethod


class DGD(GossipMethod):
    """Each agent mixes its iterate with its neighbours', and steps along its local gradient.

        x ← prox(Wx − λ_k g),    or with ``adapt_first``    x ← prox(W(x − λ_k g))

    A constant step (``decay=0``) ends in a neighbourhood of the optimum, whose size grows with the step. Where a
    message is lost or late it mixes the last value heard; its own in that place would bias it.

    Reference: Nedić and Ozdaglar, "Distributed Subgradient Methods for Multi-Agent Optimization", 2009.

    Args:
        adapt_first: Step, and then mix. This is stable at a longer step.
        momentum: The β of quasi-global momentum (Lin and others, 2021), which suits non-IID data: g ← g + βm, and
            after the step m ← βm + (1 − β)(x − x⁺)/λ_k.
        adam: Let each agent scale its own gradient as Adam does. On non-IID data that stalls short of the optimum.
        robust: ``clip``, ``trim``, ``median`` or ``nnm``, in place of W. It needs ``adapt_first``.
        tolerates: The most Byzantine neighbours that this robust aggregation must withstand.
    """

    traits = Traits(
        l1="proximal", message_form="state", survives=(*CHANGES, "loss", "delay", "compression", "byzantine")
    )
    config_keys = {
        "adapt_first": Key(bool, "Adapt, then combine", False, tuned=True),
        **QuasiGlobalMomentum.config_keys,
        **RobustGossip.config_keys,
    }
    state_spec = QuasiGlobalMomentum.state_spec
    default_decay = FALLING_STEP

    def __init__(
        self,
        params: Params,
        network: Network,
        lr: float = 0.1,
        *,
        adapt_first: bool = False,
        momentum: float = 0.0,
        adam: bool = False,
        robust: str | None = None,
        tolerates: int | None = None,
        **options: Unpack[GossipOptions],
    ) -> None:
        self.accelerate(momentum, adam)
        super().__init__(params, network, lr, **options)
        self.adapt_first = adapt_first
        if adam and network.agents > 1:
            self.warnings.append("each agent's own Adam is biased on non-IID data; fedavg's is not")
        self.rule = RobustGossip(network, robust, tolerates).aggregator_for(self)
        if self.rule and (self.chebyshev or not adapt_first):
            raise InputError("A robust rule needs adapt_first, and takes no Chebyshev gossip.")
        if wakes_unequally(network):
            self.warnings.append(
                "some agents wake more often, and dgd weighs their data more; diging and aug_dgm stay exact"
            )

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        step = self.step_size()
        momentum = QuasiGlobalMomentum(self, x)
        direction = momentum.direction(self.gradient(x, closure))
        if self.adapt_first:
            x_next = RobustGossip.mix(self, add_scaled(x, direction, -step), origin=x)
        else:
            x_next = add_scaled(self.mix(x=x)[0], direction, -step)
        x_next = self.prox(x_next, step)
        momentum.record_move(x_next)
        return x_next

    @classmethod
    def choose_defaults(cls, situation: Situation) -> Defaults:
        defaults = super().choose_defaults(situation)
        adapt_first = situation.settings.get("adapt_first", False)
        defaults.stable_step = 1.0 if adapt_first else STABILITY_MARGIN * situation.mixing_room
        defaults.uses_momentum = True
        if situation.private:
            defaults.settings["decay"] = 0.0  # the average does the work of a falling step
        is_robust = "byzantine" in situation.conditions or RobustGossip.is_requested(situation.settings)
        if adapt_first is None and (situation.is_tuned or is_robust):
            defaults.settings["adapt_first"] = True  # it is stable at a longer step, and mixes the noise at once
        return defaults
