"""What the methods with local steps and a coordinator share."""

from collections.abc import Callable
from typing import TypedDict, Unpack

import numpy as np
from torch import Tensor

from dptorch._utils.key import Key
from dptorch.comm.faults import AgentPattern
from dptorch.comm.network import Network
from dptorch.comm.robust_aggregation import RobustAggregator
from dptorch.errors import require_count
from dptorch.optim.base.defaults import FALLING_STEP, Situation
from dptorch.optim.base.optimizer import AgentOptimizer, add_scaled
from dptorch.optim.base.options import Closure, Options, Params
from dptorch.optim.base.traits import Traits
from dptorch.problems.objective import Objective

LOCAL_STEPS = Key(int, "Gradient steps between averages", 5, least=1)


class _Sampling(TypedDict, total=False):
    local_steps: int
    clients: int | AgentPattern | None


class FederatedOptions(Options, _Sampling, total=False):
    """The keyword arguments of ``Federated``."""


class Federated(AgentOptimizer):
    """The coordinator sends x to its clients. Each takes steps from there, and it averages the replies that it hears.

    With no reply, nothing changes. Every row holds the coordinator's model, and every local step is one release. The
    adversary sees who replies, so sampling clients amplifies no privacy.

    Args:
        local_steps: The gradient steps of a client in a round.
        clients: How many agents are drawn in a round, without replacement, or a pattern as in ``Faults``. By default
            all.
    """

    traits = Traits(
        links="coordinator",
        messages="1 each way",
        l1="proximal",
        releases="local_steps",
        survives=("links", "sleep", "loss", "clients"),
    )
    config_keys = {"local_steps": LOCAL_STEPS, "clients": Key(int, "Agents drawn in a round; all if null", least=1)}
    rule: RobustAggregator | None = None

    def __init__(
        self,
        params: Params,
        network: Network,
        lr: float = 0.1,
        *,
        local_steps: int = 5,
        clients: int | AgentPattern | None = None,
        **options: Unpack[Options],
    ) -> None:
        require_count(local_steps=local_steps)
        self.clients = clients
        super().__init__(params, network, lr, **options)
        self.releases_per_round = local_steps

    @classmethod
    def default_settings(cls, situation: Situation) -> dict[str, float]:
        defaults = super().default_settings(situation)
        is_partial = bool(situation.conditions or situation.settings.get("clients"))
        biased = situation.has_l1 or is_partial or cls.traits.count_releases(situation.settings) > 1
        if biased and situation.seeks_the_optimum and not cls.traits.exact:
            defaults["decay"] = FALLING_STEP
        return defaults

    def shares(self, closure: Closure) -> np.ndarray | None:
        """Each agent's records over the mean count, by which an objective weighs its loss. None if all weigh alike."""
        is_unweighted = getattr(self.mechanism, "unit", None) == "agent" or getattr(self.mechanism, "edition", 2) == 1
        if not isinstance(closure, Objective) or is_unweighted:
            return None
        counts = closure.records.counts
        return None if counts.min() == counts.max() else counts / counts.mean()

    def descend(
        self,
        x: Tensor,
        closure: Closure,
        shares: np.ndarray | None,
        drift: Callable[[Tensor], Tensor] | None = None,
        proximal: bool = True,
    ) -> Tensor:
        """The local steps y ← prox(y − λ(g + drift(y))). With ``shares``, g is of each agent's own mean loss."""
        if self.releases_per_round > 1:
            self.require_closure(closure)
        step = self.step_size()
        own = None if shares is None else self.network.per_row(1 / np.where(shares > 0, shares, 1), x.dtype)
        for _ in range(self.releases_per_round):
            gradient = self.loss_gradient(x, closure) if own is None else own * self.loss_gradient(x, closure)
            gradient = add_scaled(gradient, x, self.setting("l2"))
            x = add_scaled(x, gradient if drift is None else gradient + drift(x), -step)
            x = self.prox(x, step) if proximal else x
        return x

    def average(self, start: Tensor, end: Tensor, closure: Closure, weights: np.ndarray | None) -> Tensor:
        """Of the clients' results, and of their buffers."""
        if isinstance(closure, Objective) and (statistics := closure.statistics()) is not None:
            closure.set_statistics(self.network.average("buffers", statistics, self.shares(closure)))
        return self.network.average("x", end, weights, origin=start, rule=self.rule)
