"""These are the sources of Gaussian noise for local DP and for central DP.

Every source, ``correlated_noise`` included, is scaled so that its adversary faces a noise multiplier of 1.
"""

import math
from typing import Any, NoReturn, Protocol

from torch import Tensor

from dptorch.comm.network import Network
from dptorch.errors import InputError


def refuse_copy(what: str) -> NoReturn:
    """Raise the error that says why ``what``, which holds noise keys, cannot be copied."""
    raise InputError(
        f"{what} cannot be copied or pickled: the copy would replay the same noise, which two releases then "
        "cancel, and keep a ledger of its own. To continue a run later, save state_dict() and load it into a new one."
    )


class Noise(Protocol):
    """A source of noise draws for all of a process's agents. ``adversary`` says in words whom it protects against."""

    adversary: str

    @property
    def description(self) -> str:
        """Return the kind of noise and its parameters. A stored state must have the same text to load."""

    @property
    def average_deviation(self) -> float:
        """Return the standard deviation of the noise's mean over all agents."""

    def draw(self, size: int) -> Tensor:
        """Return fresh noise of shape (rows, size), in float64."""

    def state_dict(self) -> dict[str, Any]:
        """Return the secret keys, and how far their streams have been read."""

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue the streams of ``state``."""


class IndependentNoise:
    """This noise gives local DP at each agent: each adds standard normal noise of its own, and relies on no other."""

    description = "independent"
    adversary = "an eavesdropper on every link, together with any set of other agents and the coordinator"

    def __init__(self, network: Network, seed: int | None = None) -> None:
        self._stream = network.stream("noise", seed)
        self.average_deviation = 1 / math.sqrt(network.agents)

    def draw(self, size: int) -> Tensor:
        return self._stream.normal(size)

    def state_dict(self) -> dict[str, Any]:
        return self._stream.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._stream.load_state_dict(state)


class CuratorNoise(IndependentNoise):
    """This noise gives central DP: it is a trusted curator's noise, drawn as n shares of variance 1/n.

    Only the sum over the n agents is protected.
    """

    description = "curator"
    adversary = "anyone who sees only what the trusted curator sends; not an agent, nor a tap on its uplink"

    def __init__(self, network: Network, seed: int | None = None) -> None:
        super().__init__(network, seed)
        self._share_std = 1 / math.sqrt(network.agents)
        self.average_deviation = 1 / network.agents

    def draw(self, size: int) -> Tensor:
        return super().draw(size) * self._share_std
