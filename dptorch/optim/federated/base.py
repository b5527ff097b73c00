"""This module holds what the methods with local steps and a coordinator share."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypedDict, Unpack

import numpy as np
from torch import Tensor

from dptorch._utils.key import Key
from dptorch.comm.faults import AgentPattern
from dptorch.comm.network import Network
from dptorch.comm.robust_aggregation import RobustAggregator
from dptorch.errors import InputError, require_count
from dptorch.optim.base.defaults import FALLING_STEP, Defaults, Situation
from dptorch.optim.base.keys import keys_of
from dptorch.optim.base.optimizer import AgentOptimizer, add_scaled
from dptorch.optim.base.options import Closure, Options, Params
from dptorch.optim.base.traits import Traits
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.problems.objective import Objective

LOCAL_STEPS = Key(int, "Gradient steps between averages", 5, least=1)
LOCAL_TRAINING = {
    "local_epochs": Key(int, "Instead of `local_steps`: a client's passes over its records", least=1),
    "local_momentum": Key(float, "The momentum of a client's own SGD, from rest in each round", least=0, below=1),
}


class _RoundOptions(TypedDict, total=False):
    local_steps: int
    clients: int | AgentPattern | None
    local_epochs: int | None
    local_momentum: float


class FederatedOptions(Options, _RoundOptions, total=False):
    """These are the keyword arguments of ``Federated``."""


class LocalResult(NamedTuple):
    """Where the clients' local steps have ended, and the sum of their directions."""

    end: Tensor
    direction: Tensor


class Federated(AgentOptimizer):
    """The coordinator sends x to its clients. Each takes steps from there, and it averages the replies that it hears.

    With no reply, nothing changes. Every row holds the coordinator's model, and every local step is one release. The
    adversary sees who replies, so sampling clients amplifies no privacy.

    Args:
        local_steps: The gradient steps of a client in a round.
        clients: How many agents are drawn in a round, without replacement, or a pattern as in ``Faults``. By default
            all.
        local_epochs: In place of ``local_steps``, a client's passes over its records, each in a fresh order. A private
            run takes as many Poisson samples as hold that many passes on average.
        local_momentum: The momentum of a client's own SGD, which starts from rest in each round.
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
    local_epochs: int | None = None
    local_momentum = 0.0

    def __init__(
        self,
        params: Params,
        network: Network,
        lr: float = 0.1,
        *,
        local_steps: int = 5,
        clients: int | AgentPattern | None = None,
        local_epochs: int | None = None,
        local_momentum: float = 0.0,
        **options: Unpack[Options],
    ) -> None:
        require_count(local_steps=local_steps)
        self.clients = clients
        self._take_local_training(local_steps, local_epochs, local_momentum)
        super().__init__(params, network, lr, **options)
        self.releases_per_round = local_steps

    def _take_local_training(self, local_steps: int, local_epochs: int | None, local_momentum: float) -> None:
        if local_epochs is None and not local_momentum:
            return
        keys = keys_of(type(self))
        if not LOCAL_TRAINING.keys() <= keys.keys():
            raise InputError(f"{type(self).__name__} takes plain local steps. Give local_steps, or use FedAvg.")
        keys["local_epochs"].check("local_epochs", local_epochs)
        keys["local_momentum"].check("local_momentum", local_momentum)
        if local_epochs is not None and local_steps != (keys["local_steps"].default or local_steps):
            raise InputError("Give only one of local_steps and local_epochs.")
        self.local_epochs = local_epochs
        self.local_momentum = local_momentum

    def plan_releases(self, objective: Objective, unit: str) -> None:
        if self.local_epochs is not None:
            self.releases_per_round = objective.batches_in(self.local_epochs, unit)

    @property
    def _takes_epochs(self) -> bool:
        """Whether the clients pass over their records, and so differ in their numbers of steps."""
        return self.local_epochs is not None and self.mechanism is None

    @property
    def _sums_directions(self) -> bool:
        return not isinstance(self.mechanism, GaussianMechanism) or self.mechanism.rules.sums_local_directions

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
        return self._local_steps(x, closure, shares, drift, proximal, sums_directions=False).end

    def _local_steps(
        self,
        x: Tensor,
        closure: Closure,
        shares: np.ndarray | None,
        drift: Callable[[Tensor], Tensor] | None,
        proximal: bool,
        sums_directions: bool,
    ) -> LocalResult:
        """Take the steps of ``descend``. A short step loses its direction in rounding, so that can be summed apart."""
        step = self.step_size()
        to_own_mean = None
        if shares is not None:
            to_own_mean = self.network.per_row(1 / np.where(shares > 0, shares, 1), x.dtype)
        total = velocity = x.new_zeros(())
        for has_a_batch in self._batches(closure):
            direction = self.loss_gradient(x, closure)
            if to_own_mean is not None:
                direction = to_own_mean * direction
            direction = add_scaled(direction, x, self.setting("l2"))
            if drift is not None:
                direction = direction + drift(x)
            if self.local_momentum:
                velocity = _where(has_a_batch, add_scaled(direction, velocity, self.local_momentum), velocity)
                direction = velocity
            stepped = add_scaled(x, direction, -step)
            if proximal:
                stepped = self.prox(stepped, step)
            x = _where(has_a_batch, stepped, x)
            if sums_directions:
                total = _where(has_a_batch, total + direction, total)
        return LocalResult(x, total)

    def _batches(self, closure: Closure) -> Iterable[Tensor | None]:
        """Return for each local step which rows take it, (rows, 1), or None if all do."""
        if self.local_epochs is not None and self._takes_epochs:
            if not isinstance(closure, Objective):
                raise InputError("local_epochs needs the records of an objective. With a closure, give local_steps.")
            return closure.epochs(self.local_epochs)
        if self.releases_per_round > 1:
            self.require_closure(closure)
        return [None] * self.releases_per_round

    def average(self, start: Tensor, end: Tensor, closure: Closure, weights: np.ndarray | None) -> Tensor:
        """Return the coordinator's average of the clients' results ``end``, and average their buffers too."""
        if isinstance(closure, Objective):
            buffers = closure.statistics()
            if buffers is not None:
                closure.set_statistics(self.network.average("buffers", buffers, self.shares(closure)))
        return self.network.average("x", end, weights, origin=start, rule=self.rule)


def _where(is_new: Tensor | None, new: Tensor, old: Tensor) -> Tensor:
    return new if is_new is None else new.where(is_new, old)
