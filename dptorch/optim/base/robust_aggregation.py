"""Robust aggregation is a part that an algorithm uses in place of a mean, to withstand Byzantine agents.

An algorithm that uses it adds the part's ``config_keys`` to its own, and keeps the aggregator in its attribute
``rule``. The aggregators themselves are in ``comm/robust_aggregation.py``.
"""

from typing import ClassVar, Protocol

import numpy as np
from scipy.sparse import csgraph
from torch import Tensor

from dptorch._utils.key import Key
from dptorch.comm.network import Network
from dptorch.comm.robust_aggregation import AGGREGATORS, RobustAggregator
from dptorch.errors import InputError
from dptorch.optim.base.defaults import Settings
from dptorch.optim.base.fault_tolerance import CONDITIONS
from dptorch.optim.base.optimizer import AgentOptimizer

_MOST_AGENTS_FOR_EIGENVALUES = 1500  # above this, a dense eigendecomposition takes too long
_CONNECTIVITY_PER_BYZANTINE = 4  # the λ₂ that each tolerated neighbour needs, for the damage to be bounded
_ROUNDING = 1e-9  # in a computed eigenvalue


class RobustAggregation:
    """This part chooses a robust aggregator for a network, and checks that it can work there.

    Args:
        network: The network.
        robust: The aggregator's name. With neither this nor ``tolerates``, there is no aggregator.
        tolerates: The most Byzantine values that it must withstand. By default it is as many as an honest recipient
            hears on this network, and at least 1.

    Attributes:
        aggregator: The aggregator, or None for a plain mean.
        warnings: The reasons why it may not be enough.
    """

    config_keys: ClassVar[dict[str, Key]] = {
        "robust": Key(
            str,
            "Robust aggregation against Byzantine agents; `clip`, or `nnm` at a coordinator, if only `tolerates` is "
            "given",
            choices=AGGREGATORS,
        ),
        "tolerates": Key(int, "The most Byzantine neighbours, or clients, that the rule must withstand", least=0),
    }
    _default_aggregator: ClassVar[str]
    _too_few_senders: ClassVar[str]

    def __init__(self, network: Network, robust: str | None, tolerates: int | None) -> None:
        self.network = network
        self.aggregator: RobustAggregator | None = None
        self.warnings: list[str] = []
        if robust is None and tolerates is None:
            if network.conditions.byzantine:
                self.warnings.append(
                    "no robust rule is set, so Byzantine agents decide the result; set algorithm.robust"
                )
            return
        self._require_reliable_network()
        byzantine = self._most_byzantine_senders()
        if tolerates is None:
            tolerates = max(int(byzantine), 1)
        self.aggregator = RobustAggregator(robust or self._default_aggregator, tolerates)
        self._require_honest_majority(tolerates)
        if byzantine > tolerates:
            self.warnings.append(f"the rule tolerates {tolerates}, and some agent hears {byzantine:g} bad ones")
        if self.aggregator.name == "median":
            self.warnings.append("on non-IID data the median can end worse than it began")

    @classmethod
    def is_requested(cls, settings: Settings) -> bool:
        """Return whether one of this part's keys has a value."""
        return any(settings.get(name) is not None for name in cls.config_keys)

    def aggregator_for(self, optimizer: AgentOptimizer) -> RobustAggregator | None:
        """Return the aggregator, and pass the warnings on to the optimizer that will use it."""
        optimizer.warnings += self.warnings
        return self.aggregator

    def _require_reliable_network(self) -> None:
        others = self.network.conditions.names - {"byzantine", "clients"}
        if others:
            description, _ = CONDITIONS[min(others)]
            raise InputError(f"A robust rule counts on hearing everyone as they are, so it takes no {description}.")

    def _require_honest_majority(self, tolerates: int) -> None:
        needed = 2 * tolerates + 1
        senders = self._fewest_senders()
        if tolerates < 0 or senders < needed:
            raise InputError(self._too_few_senders.format(tolerates=tolerates, needed=needed, senders=senders))

    def _most_byzantine_senders(self) -> float:
        """Return the largest number of Byzantine agents that an honest recipient hears."""
        raise NotImplementedError

    def _fewest_senders(self) -> int:
        """Return the smallest number of agents that a recipient hears in a round."""
        raise NotImplementedError


class _Gossiper(Protocol):
    network: Network
    rule: RobustAggregator | None
    gossip_steps: int

    def mix(self, **values: Tensor) -> list[Tensor]: ...


class RobustGossip(RobustAggregation):
    """This is robust aggregation of each agent's neighbours, in place of the mixing matrix W."""

    _default_aggregator = "clip"
    _too_few_senders = (
        "To tolerate {tolerates} bad, every agent needs at least {needed} neighbours, and there are only {senders}. "
        "Lower algorithm.tolerates, or use a denser topology."
    )

    def __init__(self, network: Network, robust: str | None, tolerates: int | None) -> None:
        super().__init__(network, robust, tolerates)
        if self.aggregator is None:
            return
        if self._honest_connectivity() < _CONNECTIVITY_PER_BYZANTINE * self.aggregator.tolerates - _ROUNDING:
            self.warnings.append(
                "the honest agents are too thinly connected (λ₂ < 4b) to bound the damage; add agents or edges"
            )

    @staticmethod
    def mix(optimizer: _Gossiper, stepped: Tensor, origin: Tensor) -> Tensor:
        """Return the iterates that have ``stepped`` from ``origin``, mixed by the optimizer's aggregator or else by W.

        Byzantine agents forge their messages from the steps, so they need the ``origin`` even without an aggregator.
        """
        network = optimizer.network
        if not (optimizer.rule or network.conditions.byzantine):
            return optimizer.mix(x=stepped)[0]
        for _ in range(optimizer.gossip_steps):
            stepped = network.mix_robustly("x", stepped, origin, optimizer.rule)
        return stepped

    def _most_byzantine_senders(self) -> float:
        is_byzantine = self.network.conditions.bad
        byzantine_neighbours = self.network.topology.adjacency @ is_byzantine
        return byzantine_neighbours[~is_byzantine].max()

    def _fewest_senders(self) -> int:
        return int(self.network.topology.degrees.min())

    def _honest_connectivity(self) -> float:
        """Return λ₂ of the honest agents' Laplacian. On a large graph, return their least degree, which bounds it."""
        honest = np.flatnonzero(~self.network.conditions.bad)
        links = self.network.topology.adjacency[honest][:, honest]
        if not 1 < len(honest) <= _MOST_AGENTS_FOR_EIGENVALUES:
            return float(links.sum(axis=1).min())
        return float(np.linalg.eigvalsh(csgraph.laplacian(links.toarray()))[1])


class RobustAverage(RobustAggregation):
    """This is robust aggregation of the clients' replies at a coordinator."""

    _default_aggregator = "nnm"
    _too_few_senders = (
        "To tolerate {tolerates} bad, a round needs at least {needed} clients, and there are only {senders}. "
        "Lower algorithm.tolerates, or use more clients."
    )

    def __init__(self, network: Network, robust: str | None, tolerates: int | None) -> None:
        byzantine = network.conditions.byzantine
        if byzantine and byzantine.attack == "dissensus":
            raise InputError("The dissensus attack parts neighbours, so it needs a graph. Choose another, or use dgd.")
        super().__init__(network, robust, tolerates)

    def _most_byzantine_senders(self) -> float:
        return self.network.conditions.bad.sum()

    def _fewest_senders(self) -> int:
        clients = self.network.conditions.clients
        return clients if isinstance(clients, int) else self.network.agents
