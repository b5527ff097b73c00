"""Byzantine agents and their attacks. Such an agent sees everything, and may tell each recipient something else."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from dptorch.errors import require_choice

ATTACKS = ("none", "flip", "ipm", "alie", "dissensus", "huge")

_IPM_FACTOR = 10  # large enough for a small minority to reverse the mean step
_ALIE_STANDARD_DEVIATIONS = 1.5  # small enough to pass for an honest value
_HUGE_VALUE = 1e6


@dataclass(frozen=True)
class Byzantine:
    """The Byzantine agents of a ``Network``, and their attack.

    Let μ and σ be the mean and standard deviation of the values v of a recipient i and its honest neighbours, and x_i
    its iterate before its step. To a coordinator, the values are the honest updates, and x is 0. The attacks send:

        none         v_i, or μ to a coordinator
        flip         −μ
        ipm          x_i − 10(μ − x_i)
        alie         μ − 1.5σ
        dissensus    what cancels the pull of the honest neighbours
        huge         1e6 in every coordinate

    ``ipm`` is the inner product manipulation of Xie, Koyejo and Gupta, "Fall of Empires" (2019). ``alie`` is from
    Baruch, Baruch and Goldberg, "A Little Is Enough" (2019), and ``dissensus`` from He, Karimireddy and Jaggi,
    "Byzantine-Robust Decentralized Learning via ClippedGossip" (2022).

    Args:
        agents: Their numbers.
        attack: What they send: ``none``, ``flip``, ``ipm``, ``alie``, ``dissensus`` or ``huge``.
    """

    agents: Sequence[int]
    attack: str = "flip"

    def __post_init__(self) -> None:
        require_choice("byzantine.attack", self.attack, ATTACKS)

    def forge(self, values: Tensor, honest: Tensor, bad: Tensor, own: Tensor | None, origin: Tensor) -> Tensor:
        """Return ``values``, which is (recipients, senders, trials, size), with the attack in place of the ``bad``.

        ``honest`` and ``bad`` are masks of the senders. ``own`` is v_i, or None at a coordinator, and ``origin`` is
        x_i. All of them broadcast to ``values``.
        """
        honest_count = honest.sum(1, keepdim=True).clamp(min=1)
        mean = values.where(honest, 0.0).sum(1, keepdim=True) / honest_count
        if own is None:
            own = mean
        match self.attack:
            case "flip":
                forged = -mean
            case "ipm":
                forged = origin - _IPM_FACTOR * (mean - origin)
            case "alie":
                squares = (values - mean).where(honest, 0.0).square().sum(1, keepdim=True)
                standard_deviation = (squares / (honest_count - 1).clamp(min=1)).sqrt()
                forged = mean - _ALIE_STANDARD_DEVIATIONS * standard_deviation
            case "dissensus":
                byzantine_count = bad.sum(1, keepdim=True).clamp(min=1)
                forged = own - honest_count * (mean - own) / byzantine_count
            case "huge":
                forged = own.new_full((), _HUGE_VALUE)
            case _:
                forged = own
        return forged.where(bad, values)
