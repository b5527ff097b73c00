"""Decentralized gradient descent."""

from typing import Unpack

from torch import Tensor

from dptorch._utils.key import Key
from dptorch.comm.network import Network
from dptorch.comm.topology import Topology
from dptorch.errors import InputError
from dptorch.optim.base.defaults import FALLING_STEP, Settings, Situation, mixing_room
from dptorch.optim.base.fault_tolerance import ROBUST_KEYS, robust_rule, unequal_waking
from dptorch.optim.base.momentum import ACCELERATION_KEYS, direction
from dptorch.optim.base.optimizer import add_scaled, is_zero
from dptorch.optim.base.options import (
    Closure,
    GossipOptions,
    Params,
)
from dptorch.optim.base.traits import CHANGES, Traits
from dptorch.optim.gossip.base import GossipMethod


class DGD(GossipMethod):
    """Mix, and step along the local gradient.

        x ← prox(Wx − λ_k g),    or with ``adapt_first``    x ← prox(W(x − λ_k g))

    A constant step (``decay=0``) ends in a neighbourhood of the optimum, whose size grows with the step.

    ``momentum`` β is quasi-global (Lin and others, 2021): it follows the moves after mixing, which suits unlike data.

        g ← g + βm,    and after the step    m ← βm + (1 − β)(x − x⁺)/λ_k

    With ``adam``, each agent scales its own gradient. On unlike data that stalls short of the optimum.

    Where a message is lost or late it mixes the last value heard; its own in that place would bias it. Agents that
    wake more often weigh more.

    Args:
        adapt_first: Step, and then mix. This is stable at a longer step.
        momentum: The β above.
        adam: Scale each coordinate's step as Adam does.
        robust: ``clip``, ``trim``, ``median`` or ``nnm``, in place of W. It needs ``adapt_first``.
        tolerates: The most bad neighbours that this rule must withstand.
    """

    traits = Traits(
        l1="proximal", message_form="state", survives=(*CHANGES, "loss", "delay", "compression", "byzantine")
    )
    config_keys = {
        "adapt_first": Key(bool, "Adapt, then combine", False, tuned=True),
        **ACCELERATION_KEYS,
        **ROBUST_KEYS,
    }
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
        if adam and network.agents > 1:
            self.warnings.append("each agent's own Adam is biased on unlike data; fedavg's is not")
        self.adapt_first = adapt_first
        self.rule, warnings = robust_rule(network, robust, tolerates, on_a_graph=True)
        self.warnings += warnings + unequal_waking(network)
        if self.rule and (self.chebyshev or not adapt_first):
            raise InputError("A robust rule needs adapt_first, and takes no Chebyshev gossip.")

    @classmethod
    def stable_step(cls, topology: Topology, settings: Settings) -> float:
        return 1.0 if settings.get("adapt_first") else 0.9 * mixing_room(topology, settings)

    @classmethod
    def default_settings(cls, situation: Situation) -> dict[str, float]:
        defaults = super().default_settings(situation)
        if situation.private:
            defaults["decay"] = 0.0  # the average does the work of a falling step
        if situation.settings.get("adapt_first", False) is None and (situation.is_tuned or _is_guarded(situation)):
            defaults["adapt_first"] = True  # stable at a longer step, and the noise is mixed at once
        return defaults

    def update(self, x: Tensor, closure: Closure) -> Tensor:
        gradient, memory, momentum = self.gradient(x, closure), self.memory, self.setting("momentum")
        if self.adam or is_zero(momentum):
            return self._mix_and_step(x, direction(gradient, memory, momentum, bool(self.adam)))
        kept, before = momentum * memory.get("velocity", 0), x.clone()
        x = self._mix_and_step(x, gradient + kept)
        memory["velocity"] = kept + (1 - momentum) * (before - x) / self.step_size()
        return x

    def _mix_and_step(self, x: Tensor, gradient: Tensor) -> Tensor:
        step = self.step_size()
        if self.adapt_first and (self.rule or self.network.conditions.byzantine):
            stepped = add_scaled(x, gradient, -step)
            for _ in range(self.gossip_steps):
                stepped = self.network.mix_robustly("x", stepped, x, self.rule)
            return self.prox(stepped, step)
        if self.adapt_first:
            return self.prox(self.mix(x=add_scaled(x, gradient, -step))[0], step)
        return self.prox(add_scaled(self.mix(x=x)[0], gradient, -step), step)


def _is_guarded(situation: Situation) -> bool:
    return "byzantine" in situation.conditions or any(situation.settings.get(name) is not None for name in ROBUST_KEYS)
