"""This module holds what the methods with local steps and a coordinator share."""

from collections.abc import Callable
from typing import TypedDict, Unpack

import numpy as np
from torch import Tensor

from dptorch._utils.key import Key
from dptorch.comm.faults import AgentPattern
from dptorch.comm.network import Network
from dptorch.comm.robust_aggregation import RobustAggregator
from dptorch.errors import require_count
from dptorch.optim.base.defaults import FALLING_STEP, Defaults, Situation
from dptorch.optim.base.optimizer import AgentOptimizer, add_scaled
from dptorch.optim.base.options import Closure, Options, Params
from dptorch.optim.base.traits import Traits
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.problems.objective import Objective

LOCAL_STEPS = Key(int, "Gradient steps between averages", 5, least=1)


class _RoundOptions(TypedDict, total=False):
    local_steps: int
    clients: int | AgentPattern | None


class FederatedOptions(Options, _RoundOptions, total=False):
    """These are the keyword arguments of ``Federated``."""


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
    def choose_defaults(cls, situation: Situation) -> Defaults:
        """Let the step fall wherever a constant one would stop short of the optimum."""
        defaults = super().choose_defaults(situation)
        has_partial_participation = bool(situation.conditions or situation.settings.get("clients"))
        has_client_drift = cls.traits.count_releases(situation.settings) > 1
        is_biased = situation.has_l1 or has_partial_participation or has_client_drift
        if is_biased and situation.seeks_the_optimum and not cls.traits.exact:
            defaults.settings["decay"] = FALLING_STEP
        return defaults

    def shares(self, closure: Closure) -> np.ndarray | None:
        """Return each agent's records, or persons, over the mean count, by which an objective weighs its loss.

        The result is None if all agents weigh the same, as they do under client-level DP.
        """
        if not isinstance(closure, Objective) or self._weighs_clients_equally:
            return None
        counts = closure.public_counts
        return None if counts.min() == counts.max() else counts / counts.mean()

    @property
    def _weighs_clients_equally(self) -> bool:
        if not isinstance(self.mechanism, GaussianMechanism):
            return False
        return self.mechanism.unit == "agent" or not self.mechanism.rules.weighs_clients_by_records

    def descend(
        self,
        x: Tensor,
        closure: Closure,
        shares: np.ndarray | None,
        drift: Callable[[Tensor], Tensor] | None = None,
        proximal: bool = True,
    ) -> Tensor:
        """Return each client's result of the local steps y ← prox(y − λ(g + drift(y))), from y = x.

        With ``shares``, g is the gradient of each agent's own mean loss. Without ``proximal``, the prox is left out.
        """
        if self.releases_per_round > 1:
            self.require_closure(closure)
        step = self.step_size()
        to_own_mean = None
        if shares is not None:
            to_own_mean = self.network.per_row(1 / np.where(shares > 0, shares, 1), x.dtype)
        for _ in range(self.releases_per_round):
            gradient = self.loss_gradient(x, closure)
            if to_own_mean is not None:
                gradient = to_own_mean * gradient
            gradient = add_scaled(gradient, x, self.setting("l2"))
            x = add_scaled(x, gradient if drift is None else gradient + drift(x), -step)
            if proximal:
                x = self.prox(x, step)
        return x

    def average(self, start: Tensor, end: Tensor, closure: Closure, weights: np.ndarray | None) -> Tensor:
        """Return the coordinator's average of the clients' results ``end``, and average their buffers too."""
        if isinstance(closure, Objective):
            buffers = closure.statistics()
            if buffers is not None:
                closure.set_statistics(self.network.average("buffers", buffers, self.shares(closure)))
        return self.network.average("x", end, weights, origin=start, rule=self.rule)
