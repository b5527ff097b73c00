"""Agents that see everything, and may tell each recipient something different."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from dptorch.errors import require_choice

ATTACKS = ("none", "flip", "ipm", "alie", "dissensus", "huge")


@dataclass(frozen=True)
class Byzantine:
    """The bad agents of a ``Network``.

    Let μ and σ be the mean and deviation of the values v of a recipient i and its honest neighbours, and x_i its
    iterate before its step. To a coordinator, the values are the honest updates, and x is 0.

    Args:
        agents: Their numbers.
        attack: What they send. ``none``: v_i, or μ to a coordinator. ``flip``: −μ. ``ipm``: x_i − 10(μ − x_i).
            ``alie``: μ − 1.5σ. ``dissensus``: what cancels the honest neighbours' pull. ``huge``: 1e6 everywhere.
    """

    agents: Sequence[int]
    attack: str = "flip"

    def __post_init__(self) -> None:
        require_choice("byzantine.attack", self.attack, ATTACKS)

    def forge(self, values: Tensor, honest: Tensor, bad: Tensor, own: Tensor | None, origin: Tensor) -> Tensor:
        """``values`` is (recipients, senders, trials, size), and the other arguments broadcast to it."""
        count = honest.sum(1, keepdim=True).clamp(min=1)
        mean = values.where(honest, 0.0).sum(1, keepdim=True) / count
        own = mean if own is None else own
        match self.attack:
            case "flip":
                forged = -mean
            case "ipm":
                forged = origin - 10 * (mean - origin)
            case "alie":
                squares = (values - mean).where(honest, 0.0).square().sum(1, keepdim=True)
                forged = mean - 1.5 * (squares / (count - 1).clamp(min=1)).sqrt()
            case "dissensus":
                forged = own - count * (mean - own) / bad.sum(1, keepdim=True).clamp(min=1)
            case "huge":
                forged = own.new_full((), 1e6)
            case _:
                forged = own
        return forged.where(bad, values)
