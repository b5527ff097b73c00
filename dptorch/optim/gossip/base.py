"""This module holds what the gradient methods on a graph share."""

import math
from typing import ClassVar, Unpack

from torch import Tensor

from dptorch._utils.key import Key
from dptorch.comm.network import Network
from dptorch.errors import InputError, require_count
from dptorch.optim.base.defaults import FALLING_STEP, Defaults, Situation
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.options import GradientOptions, Params, ScheduleOptions
from dptorch.optim.base.spectrum import usable_gap
from dptorch.optim.base.traits import TraitView
from dptorch.optim.gossip.chebyshev import chebyshev_mix

STABILITY_MARGIN = 0.9  # a default step is this share of the longest that is stable
TRACKING_SHARE = 0.4  # gradient tracking is stable below half the squared mixing room, and this leaves a margin

_MIXING_TIMES = 2.5  # this many times 1/gap steps of gossip leave under a tenth of a disagreement
_MOST_GOSSIP_STEPS = 50  # bounds the traffic on a graph that mixes slowly


class GradientMethod(AgentOptimizer):
    """This takes one gradient a round, at the current iterate, so ``loss.backward(); optimizer.step()`` works too.

    A method with no ``proximal`` form uses subgradients of the ℓ1 term. These reach the optimum only as
    the step vanishes, so ``decay`` then defaults to 0.6 and may not be 0.
    """

    proximal: ClassVar[bool] = TraitView(lambda traits: traits.l1 == "proximal")  # type: ignore[assignment]
    needs_symmetry: ClassVar[bool] = TraitView(lambda traits: traits.links == "undirected")  # type: ignore[assignment]
    default_decay: ClassVar[float] = 0.0

    def __init__(
        self,
        params: Params,
        network: Network,
        lr: float = 0.1,
        *,
        decay: float | None = None,
        **options: Unpack[ScheduleOptions],
    ) -> None:
        if self.needs_symmetry:
            network.topology.require_undirected(type(self).__name__)
        super().__init__(params, network, lr, decay=self.default_decay if decay is None else decay, **options)
        if self.has_l1 and not self.proximal and not self.decay:
            if decay is not None:
                raise InputError(
                    f"{type(self).__name__} handles l1 by subgradients, which need a vanishing step. Set decay "
                    "above 0, or use extra or aug_dgm, which take a proximal step."
                )
            self.decay = FALLING_STEP


class GossipMethod(GradientMethod):
    """This is a gradient method that mixes with the graph's symmetric, doubly stochastic weights W.

    Args:
        gossip_steps: How often it mixes wherever its rule has one W.
        chebyshev: Combine those steps by Chebyshev's polynomial. On a perfect network, that takes about the square
            root of the steps for the same agreement.
    """

    config_keys = {
        "gossip_steps": Key(int, "Mixing steps for each W in the rule", 1, least=1, tuned=True),
        "chebyshev": Key(bool, "Accelerate those steps by Chebyshev's polynomial"),
    }

    def __init__(
        self,
        params: Params,
        network: Network,
        lr: float = 0.1,
        *,
        gossip_steps: int = 1,
        chebyshev: bool = False,
        **options: Unpack[GradientOptions],
    ) -> None:
        require_count(gossip_steps=gossip_steps)
        super().__init__(params, network, lr, **options)
        if chebyshev and not network.is_perfect:
            raise InputError("Chebyshev gossip is tuned to one fixed W, so it needs a perfect network. Leave it out.")
        self.gossip_steps = gossip_steps
        self.chebyshev = chebyshev

    @classmethod
    def choose_defaults(cls, situation: Situation) -> Defaults:
        """Gossip more under correlated noise, which cancels only as far as gossip has summed it."""
        defaults = super().choose_defaults(situation)
        has_correlated_noise = situation.budget is not None and situation.budget.noise == "cancelling"
        if has_correlated_noise and situation.is_tuned and situation.topology is not None:
            steps = math.ceil(_MIXING_TIMES / usable_gap(situation.topology))
            defaults.settings["gossip_steps"] = min(steps, _MOST_GOSSIP_STEPS)
        return defaults

    def mix(self, **values: Tensor) -> list[Tensor]:
        """Return each value after ``gossip_steps`` exchanges. They travel together, each under its keyword's name."""
        if self.chebyshev:

            def mix_once(current: list[Tensor]) -> list[Tensor]:
                return self.network.mix(**dict(zip(values, current, strict=True)))

            return chebyshev_mix(mix_once, list(values.values()), self.network.topology, self.gossip_steps)
        mixed = self.network.mix(**values)
        for _ in range(self.gossip_steps - 1):
            mixed = self.network.mix(**dict(zip(values, mixed, strict=True)))
        return mixed
