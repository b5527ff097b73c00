"""This module holds what the methods on an all-reduce share."""

from collections.abc import Callable
from typing import Unpack

import torch
from torch import Tensor

from dptorch._utils.digests import tensor_digest
from dptorch._utils.key import Key
from dptorch.comm.network import Network
from dptorch.errors import InputError
from dptorch.optim.base.defaults import Defaults, Situation
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.base.options import Closure, Params, SolverOptions
from dptorch.problems.linear.objective import LinearObjective


class SummingMethod(AgentOptimizer):
    """Every agent gets the same sums, over a spanning tree or from a ``coordinator``, and so takes the same step.

    Args:
        coordinator: Sum through a coordinator, and not over a spanning tree.
    """

    config_keys = {"coordinator": Key(bool, "Sum through a coordinator, and not over a spanning tree", False)}
    _uses_all_reduce = True

    def __init__(
        self, params: Params, network: Network, *, coordinator: bool = False, **options: Unpack[SolverOptions]
    ) -> None:
        super().__init__(params, network, **options)
        self.coordinator = coordinator

    @classmethod
    def can_be_forced(cls) -> bool:
        return False

    @classmethod
    def choose_defaults(cls, situation: Situation) -> Defaults:
        return Defaults(after_construction=cls._require_suitable)

    def _require_suitable(self, situation: Situation) -> None:
        """Raise an error, before the first round, unless the problem is one that this method can solve."""
        if situation.curvature is None or situation.rough:
            raise self._unsuited()

    def _unsuited(self) -> InputError:
        return InputError(
            f"{type(self).__name__} needs a linear model with a squared, logistic or multinomial loss, or another "
            "smooth one, on all the records. For others, use dgd or dp_dzoa."
        )

    def linear(self, closure: Closure) -> LinearObjective:
        """Return ``closure``, or raise an error unless it is a smooth linear model on all its records."""
        if not isinstance(closure, LinearObjective) or not closure.loss.smooth or closure.batch_size:
            raise self._unsuited()
        return closure

    def require_one_start(self, x: Tensor) -> None:
        """Raise an error unless every agent, on every rank, has the same ``x``."""
        by_agent = self.network.by_agent(x)
        if not (by_agent == by_agent[:1]).all():
            raise InputError(f"{type(self).__name__} needs every agent to start from the same point.")
        self.network.require_agreement(start=tensor_digest(by_agent[0]))

    def mean(self, name: str, value: Tensor) -> Tensor:
        """Return the agents' mean of ``value`` in every row, by an all-reduce of messages called ``name``."""
        return self.network.sum(name, value, self.coordinator) / self.network.agents

    def once(self, compute: Callable[..., Tensor], *by_row: Tensor) -> Tensor:
        """Return ``compute`` on each row. Unless a hook has changed a message, one agent's rows stand for all."""
        by_agent = [self.network.by_agent(value) for value in by_row]
        if not all(torch.equal(value, value[:1].expand_as(value)) for value in by_agent):
            return compute(*by_row)
        of_first_agent = [value[0] for value in by_agent]
        return compute(*of_first_agent).repeat(len(by_agent[0]), 1)
